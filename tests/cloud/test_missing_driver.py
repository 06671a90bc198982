"""A host whose nova-compute cannot take part in restores."""

import contextlib

import pytest

from tests.cloud import rig


@pytest.fixture(scope="module")
def one(alice, module_tenancy):
    protected = module_tenancy.protected()
    protected.good = alice.point_now(protected.protection, pinned=True)
    return protected


@contextlib.contextmanager
def nova_with(host, options):
    file, service = rig.STATE / "etc/nova.conf.d/zz-test.conf", f"nova-{host}"
    file.write_text(options)
    try:
        rig.services("kill", service)
        rig.services("start", service)
        yield
    finally:
        file.unlink()
        rig.services("kill", service)
        rig.services("start", service)


@pytest.mark.parametrize(
    "options",
    [
        "[DEFAULT]\ncompute_driver = libvirt.LibvirtDriver\n",
        "[consnap]\nhandover_dir = /run/elsewhere\n",
    ],
    ids=["missing", "without the folder"],
)
def test_the_status_says_so_and_a_restore_is_refused_before_any_reboot(alice, one, options):
    server, protection = one.server, one.protection
    order = {"protection_id": protection["id"], "point_id": one.good["id"]}
    domain = server.definition().get("id")

    def complaint():
        shown = alice.api.protections.get(protection["id"])
        return "ConSnap's driver" in shown["reason"] and shown

    with nova_with(server.host, options):
        assert rig.wait_for(complaint, "the complaint")["status"] != "protecting"
        assert "ConSnap's driver" in rig.refusal(409, alice.api.restores.create, **order)
        assert server.definition().get("id") == domain
    alice.wait_for_status(protection, "protecting")
    alice.restore(protection, one.good)
