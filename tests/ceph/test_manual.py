"""The manual's examples that need Cinder or Barbican."""

import pytest

from tests import examples
from tests.ceph.volumes import Volume, listed
from tests.cloud.test_manual import run_examples


@pytest.mark.timeout(900)
@pytest.mark.parametrize("page", examples.pages("ceph"))
def test_its_examples_run(page, alice, tenancy, tmp_path):
    run_examples(page, "ceph", tenancy, tmp_path)
    for made in listed(alice).values():
        if made["name"] == "web1-data":
            Volume(alice, made["id"]).delete()
