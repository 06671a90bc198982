"""A new server's ports, with a real Neutron."""

import pytest

from tests.cloud import rig


def make(user, kind, **values):
    path = f"/v2.0/{kind.replace('_', '-')}s"
    return user.call("network", "POST", path, {kind: values})[kind]["id"]


def ports(user, query):
    return user.call("network", "GET", f"/v2.0/ports?{query}")["ports"]


def change(user, port_id, **values):
    user.call("network", "PUT", f"/v2.0/ports/{port_id}", {"port": values})


def security(user, server):
    """Return, in the guest's order, each port's groups, or None if it has no port security."""
    by_mac = {port["mac_address"]: port for port in ports(user, f"device_id={server.id}")}
    macs = [mac.get("address") for mac in server.definition().iterfind("devices/interface/mac")]
    return [
        by_mac[mac]["security_groups"] if by_mac[mac]["port_security_enabled"] else None
        for mac in macs
    ]


@pytest.fixture(scope="module")
def groups(alice):
    """Two of one name, so that only an id tells them apart."""
    return [make(alice, "security_group", name=name) for name in ("open", "strict", "strict")]


def protected_with_two_ports(alice, group, tenancy):
    server = tenancy.server(
        networks=[{"uuid": alice.network}] * 2, security_groups=[{"name": group}]
    ).wait()
    policy = tenancy.policy()["id"]
    protection = alice.api.protections.create(server_id=server.id, policy_id=policy)
    tenancy.stack.callback(tenancy.forget, protection)
    with server.shell():
        point = alice.point_now(protection, pinned=True)
    by_mac = {port["mac_address"]: port["id"] for port in ports(alice, f"device_id={server.id}")}
    macs = server.definition().iterfind("devices/interface/mac")
    return server, protection, point, [by_mac[mac.get("address")] for mac in macs]


@pytest.fixture(scope="module")
def two_ports(alice, groups, module_tenancy):
    return protected_with_two_ports(alice, groups[0], module_tenancy)


def copied(alice, tenancy, two_ports, *options):
    """Return the new server's security, and what its owner was told of that."""
    _, protection, point, _ = two_ports
    order = "create", protection["id"], "--point", point["id"], "--new-server", "copy", "--wait"
    done = alice.json("consnap", "restore", *order, *options)
    copy = tenancy.adopt(done["server_id"]).wait()
    # A NIC with a new address is plugged in again.
    found = sorted(security(alice, copy), key=str)
    made = [port["id"] for port in ports(alice, f"device_id={copy.id}")]
    copy.delete()
    rig.wait_for(lambda: not any(ports(alice, f"id={id}") for id in made), "the ports to go too")
    return found, done["reason"]


def test_each_port_gets_the_groups_that_the_old_one_has_now(alice, tenancy, groups, two_ports):
    first, second = two_ports[3]
    change(alice, first, security_groups=[groups[2]])
    change(alice, second, security_groups=[], port_security_enabled=False)
    found, told = copied(alice, tenancy, two_ports)
    assert found == [None, [groups[2]]]
    assert "port 1 is in 'strict', like the old port; port 2 has no port security" in told


def test_other_groups_can_be_chosen(alice, bob, tenancy, groups, two_ports):
    found, _ = copied(alice, tenancy, two_ports, "--security-group", groups[1])
    assert found == [[groups[1]]] * 2

    _, protection, point, _ = two_ports
    order = {"protection_id": protection["id"], "point_id": point["id"]}
    wishes = {"name": "n", "security_groups": [make(bob, "security_group", name="bob's")]}
    assert "not exist" in rig.refusal(400, alice.api.restores.create, **order, new_server=wishes)


def test_a_refused_server_leaves_no_port(alice, two_ports):
    _, protection, point, _ = two_ports
    order = {"protection_id": protection["id"], "point_id": point["id"]}
    wishes = {"name": "n", "security_groups": [], "image_id": protection["id"]}
    assert "Nova" in rig.refusal(400, alice.api.restores.create, **order, new_server=wishes)
    assert not ports(alice, "name=consnap-restored")


def test_the_ports_of_a_deleted_server_come_back_closed(alice, tenancy, groups):
    # The other tests change their server's groups, which the controller may or may not have seen.
    two_ports = protected_with_two_ports(alice, groups[0], tenancy)
    server, protection, _, _ = two_ports
    server.delete()
    alice.wait_for_status(protection, "ended")
    found, told = copied(alice, tenancy, two_ports)
    assert found == [[], []]
    assert "closed until you give it a security group" in told and "once had 'open'" in told
