"""These tests need the cloud of `tools/cloud.sh up --ceph`."""

import pytest

pytest.register_assert_rewrite("tests.ceph.volumes")

from tests.cloud.conftest import admin, alice, bob, module_tenancy, tenancy  # noqa: E402, F401
