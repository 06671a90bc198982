"""The manual's examples for a cloud."""

import contextlib

import pytest

from nova_consnap.osc.client import ApiError
from tests import examples
from tests.cloud import rig

_STAND_INS = {
    "5 minutes ago": "2 seconds ago",
    "offsite": "folder",
    "consnap-manage": " ".join(["consnap-manage", *rig.CONFIGURATION]),
    "consnap-status": " ".join(["consnap-status", *rig.CONFIGURATION]),
    "/mnt/safe/": "",
}


def _remove_what_it_has_made(user):
    for protection in user.api.protections.list(name="web1"):
        user.api.protections.delete(protection["id"])
    for server in user.call("compute", "GET", "/servers?name=^web1")["servers"]:
        (made := rig.Server(user, server["id"])).delete()
        rig.wait_for(lambda made=made: not made.exists(), "the server's end")
    rig.wait_for(lambda: not list(user.api.protections.list(name="web1")), "the protection's end")
    for policy in list(user.api.policies.list(name="fine")):
        with contextlib.suppress(ApiError):
            user.api.policies.delete(policy["id"])


def run_examples(page, place, tenancy, folder):
    user = tenancy.user
    tenancy.stack.callback(_remove_what_it_has_made, user)
    if page != "README.md":
        server = tenancy.server("web1").wait()
        with server.shell() as guest:
            guest.run("mke2fs -q /dev/vda 65536 && mount /dev/vda /mnt && mkdir /mnt/etc")
            guest.run("echo port=80 >/mnt/etc/app.conf && sync")
        if (page, place) != ("docs/tenants.md", "cloud"):
            user.api.policies.create(name="fine", interval="1s", retention="all:1h", max_size="2GB")
            protection = user.api.protections.create(server_id=server.id)
            user.wait_for_status(protection, "protecting")
    stand_ins = {} if page == "README.md" else _STAND_INS
    name = "admin" if page == "docs/operators.md" else user.name
    examples.run(page, place, folder, stand_ins, OS_CLOUD=name)


@pytest.mark.timeout(900)
@pytest.mark.parametrize("page", examples.pages("cloud"))
def test_its_examples_run(page, tenancy, tmp_path):
    run_examples(page, "cloud", tenancy, tmp_path)
