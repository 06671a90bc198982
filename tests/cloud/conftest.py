import contextlib
import dataclasses
import secrets

import pytest

pytest.register_assert_rewrite("tests.cloud.rig")

from nova_consnap.osc.client import ApiError  # noqa: E402
from tests.cloud import rig  # noqa: E402


@pytest.fixture(scope="session")
def admin():
    assert (rig.STATE / "ready").exists(), "these tests need a cloud: tools/test.sh tests/cloud"
    user = rig.admin()

    def agents_are_up():
        with contextlib.suppress(ApiError):
            return [each["state"] for each in user.api.services.list()] == ["up", "up"]

    rig.wait_for(agents_are_up, "both agents")
    return user


@pytest.fixture(scope="session")
def alice(admin):
    return rig.User("alice")


@pytest.fixture(scope="session")
def bob(admin):
    return rig.User("bob")


@dataclasses.dataclass
class Protected:
    server: rig.Server
    protection: dict
    pids: list


class Tenancy:
    """Makes things for a user, and removes them afterwards."""

    def __init__(self, user):
        self.user = user
        self.stack = contextlib.ExitStack()

    def adopt(self, server_id):
        server = rig.Server(self.user, server_id)
        self.stack.callback(server.delete)
        return server

    def server(self, name=None, **options):
        return self.adopt(rig.Server.create(self.user, name or secrets.token_hex(4), **options).id)

    def policy(self, **values):
        defaults = {"interval": "500ms", "retention": "all:1h", "max_size": "2GB"}
        return self.user.api.policies.create(name=secrets.token_hex(4), **defaults | values)

    def forget(self, protection):
        with contextlib.suppress(ApiError):
            self.user.api.protections.delete(protection["id"])

    def protected(self, server=None, disk="vda", status="protecting", **policy):
        """A server at work, with its first point."""
        server = (server or self.server()).wait()
        pids, policy_id = server.start_work(disk), self.policy(**policy)["id"]
        protection = self.user.api.protections.create(server_id=server.id, policy_id=policy_id)
        self.stack.callback(self.forget, protection)
        return Protected(server, self.user.wait_for_status(protection, status), pids)


@pytest.fixture
def tenancy(alice):
    made = Tenancy(alice)
    with made.stack:
        yield made


@pytest.fixture(scope="module")
def module_tenancy(alice):
    made = Tenancy(alice)
    with made.stack:
        yield made
