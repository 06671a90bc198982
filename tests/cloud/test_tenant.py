"""What a tenant does, with the real `openstack` command."""

import json
import os
import re
import time
from datetime import datetime

import pytest
from keystoneauth1.exceptions import Forbidden

from tests.cloud import rig

NOVA_LOGS = ("nova-api", "nova-conductor", "nova-compute1", "nova-compute2")
# sync_power_state_interval is 10 s.
TWO_POWER_SYNCS = 22


@pytest.fixture(scope="module")
def web(alice, module_tenancy):
    created = alice.json(
        *("server", "create", "--image", "guest", "--flavor", "small", "--network", "private"),
        *("--use-config-drive", "web1"),
    )
    server = module_tenancy.adopt(created["id"]).wait()
    server.pids = server.start_work()
    server.protection = alice.json("consnap", "protection", "create", "web1", "--wait")
    module_tenancy.stack.callback(module_tenancy.forget, server.protection)
    server.good = alice.json("consnap", "point", "create", "web1", "--name", "<b>good</b> one")
    return server


def restore(user, *arguments):
    result = user.openstack("consnap", "restore", *arguments, "--wait", "-f", "json")
    assert "100%  done" in result.stderr
    return json.loads(result.stdout)


def what_nova_logs_in(seconds):
    starts = {name: len(rig.log(name)) for name in NOVA_LOGS}
    time.sleep(seconds)
    print(said := "".join(rig.log(name)[start:] for name, start in starts.items()))
    return said


def generation_id(server):
    question = json.dumps({"execute": "query-vm-generation-id"})
    return json.loads(rig.virsh(server.host, "qemu-monitor-command", server.id, question))["return"]


def test_the_short_path_rewinds_in_place_and_can_be_undone(alice, web):
    assert (web.protection["status"], web.protection["policy_name"]) == ("protecting", "default")
    assert web.protection["engine"] == "cow"
    before = web.port, generation_id(web), web.definition().get("id")
    alice.point_now(web.protection)
    before_the_damage = datetime.now().astimezone().strftime("%Y-%m-%d %H:%M:%S.%f")
    web.damage()

    done = restore(alice, "create", "web1", "--at", before_the_damage)
    assert (done["method"], done["server_id"]) == ("rewind", web.id)
    web.assert_at_work(web.pids)
    assert (web.port, web.definition().get("id")) == (before[0], before[2])
    assert generation_id(web) != before[1]

    assert restore(alice, "undo", "web1")["undoes"] == done["id"]
    assert web.is_damaged()
    again = alice.openstack("consnap", "restore", "undo", "web1", status=1)
    assert "is undone already" in again.stderr and web.is_damaged()
    restore(alice, "create", "web1", "--point", "<b>good</b> one")
    web.assert_at_work(web.pids)


def test_a_stopped_server_is_restored_cold_and_stays_active_in_silence(alice, web):
    port = web.port
    web.damage()
    with web.shell() as guest:
        guest.run("echo last words | dd of=/dev/vda bs=1M seek=5 conv=fsync")
    web.act("os-stop", then="SHUTOFF")
    alice.wait_for_status(web.protection, "idle")

    done = restore(alice, "create", web.id, "--point", web.good["id"])
    assert done["method"] == "cold"
    web.assert_at_work(web.pids)
    assert web.port == port

    # The undo has the disk as it was left, and boots from it.
    assert restore(alice, "undo", done["id"])["method"] == "rewind"
    with web.shell() as guest:
        assert guest.run("dd if=/dev/vda bs=1 skip=5M count=10 status=none") == "last words"
    alice.restore(web.protection, web.good)

    alice.wait_for_status(web.protection, "protecting")
    newest = rig.stored_points(web.protection)[-1]
    # Nova has rare periodic tasks of its own, which may fall into one stretch.
    assert any(not what_nova_logs_in(TWO_POWER_SYNCS) for _ in range(3))
    assert rig.stored_points(web.protection)[-1].id > newest.id + 5
    assert (web.show()["status"], web.show()["OS-EXT-STS:power_state"]) == ("ACTIVE", 1)
    web.assert_at_work(web.pids)


def test_a_server_in_error_is_restored(alice, admin, web):
    web.act("os-resetState", {"state": "error"}, then="ERROR", by=admin)
    rig.virsh(web.host, "destroy", web.id)
    rig.virsh(web.host, "undefine", web.id)
    assert alice.restore(web.protection, web.good)["method"] == "cold"
    web.wait("ACTIVE").assert_at_work(web.pids)


def test_a_new_server_runs_the_same_processes_at_its_own_address(alice, web, tenancy):
    done = restore(alice, "create", "web1", "--point", web.good["id"], "--new-server", "copy & <1>")
    copy = tenancy.adopt(done["server_id"]).wait()
    assert (copy.show()["name"], copy.show()["tenant_id"]) == ("copy & <1>", alice.project_id)
    copy.assert_at_work(web.pids)
    assert generation_id(copy) != generation_id(web)

    mac, address = copy.port
    with copy.shell() as guest:
        rig.wait_for(lambda: mac in guest.run("cat /sys/class/net/*/address"), "the new NIC")
        guest.run(f"ip address add {address}/24 dev eth0 && ip link set eth0 up")
        guest.run(
            f"for n in $(seq 30); do ping -c 1 -W 1 {web.port[1]} >/dev/null && exit; done; false"
        )
    web.assert_at_work(web.pids)
    assert "delete that" in rig.refusal(409, alice.api.undo, done["id"])


def test_tables_are_for_people_and_the_other_formats_stay(alice, web, monkeypatch):
    def rows(*arguments):
        lines = alice.openstack("consnap", *arguments).stdout.splitlines()
        titles, *rest = ([c.strip() for c in s.split("|")[1:-1]] for s in lines if s[0] == "|")
        return [dict(zip(titles, cells, strict=True)) for cells in rest]

    monkeypatch.setenv("TZ", "Asia/Tokyo")
    listed = rows("restore", "list", "--protection", "web1")
    assert {row["User"] for row in listed} == {"alice"}
    assert {"new server copy & <1>", "undo", "restore, undone"} <= {row["Action"] for row in listed}
    assert re.fullmatch(r"[\d-]{10} [\d:]{8} JST", listed[0]["Created At"])
    (plain,) = alice.json("consnap", "restore", "list", "--limit", "1")
    assert list(plain) == [
        *("ID", "Name", "Server ID", "Point Taken At", "Status", "Progress", "Method", "Disks"),
        "Reason",
    ]
    assert plain["Point Taken At"].endswith("+00:00")

    (shown,) = rows("point", "list", "web1", "--since", "yesterday", "--pinned", "--limit", "1")
    typed = alice.json("consnap", "point", "list", "web1", "--until", shown["Taken At"])
    assert typed[-1]["ID"] == int(shown["ID"])
    (protection,) = (row for row in rows("protection", "list") if row["ID"] == web.protection["id"])
    assert re.fullmatch(r"(\d+ min ?)?(\d+ s)?", protection["Goes Back"])
    counts = [int(row["Points"]) for row in rows("point", "timeline", "web1", "--since", "1d ago")]
    assert counts[0] and counts[-1] and sum(map(bool, counts)) > 5

    for typed, words in (("03/04/2026", "4 March 2026 or 3 April"), ("2199-01-01 1pm", "future")):
        refused = alice.openstack("consnap", "restore", "create", "web1", "--at", typed, status=2)
        (line,) = refused.stderr.splitlines()
        assert words in line and "zone" not in line


def test_a_point_that_the_driver_cannot_start_leaves_no_server_behind(alice, web):
    plain = {"name": "no kernel", "disk_format": "raw", "container_format": "bare"}
    image = alice.call("image", "POST", "/v2/images", plain)
    upload = {"data": bytes(512), "headers": {"Content-Type": "application/octet-stream"}}
    alice.session.put(image["file"], endpoint_filter={"service_type": "image"}, **upload)
    order = {"protection_id": web.protection["id"], "point_id": web.good["id"]}
    restore = alice.api.restores.create(**order, new_server={"name": "n", "image_id": image["id"]})
    assert "boots in another way" in alice.wait_for_restore(restore)["reason"]
    rig.wait_for(lambda: not rig.Server(alice, restore["server_id"]).exists(), "its deletion")


def test_nothing_that_a_tenant_sets_makes_nova_restore(alice, bob, web):
    claims = {"consnap": web.protection["id"], "consnap:restore": str(web.good["id"])}
    forged = '<consnap:restore xmlns:consnap="urn:consnap:restore:1" id="1"/>'
    server = rig.Server.create(bob, forged, metadata=claims).wait()
    try:
        assert server.definition().find("metadata/{urn:consnap:restore:1}restore") is None
        assert server.is_damaged()
    finally:
        server.delete()
    # The rule that lets ConSnap choose a host gives a tenant nothing.
    with pytest.raises(Forbidden):
        rig.Server.create(bob, "placed", host="compute1")


def test_policies_points_and_quotas_on_the_command_line(alice, admin, web):
    policy = alice.json(
        *("consnap", "policy", "create", " quick  one ", "--interval", "0.2 s"),
        *("--retention", "all:1H, 1s:2h", "--max-size", "3 GB", "--io-limit", "60MB/s"),
    )
    assert (policy["name"], policy["interval"], policy["io_limit"]) == ("quick one", "200ms", 6e7)
    alice.openstack("consnap", "protection", "set", "web1", "--policy", "quick one")
    rig.wait_for(
        lambda: (
            (alice.api.protections.get(web.protection["id"])["achieved_interval_ms"] or 1e3) < 700
        ),
        "the new interval",
    )
    (pinned,) = alice.json("consnap", "point", "list", "web1", "--pinned", "--limit", "1")
    assert (pinned["ID"], pinned["Name"]) == (web.good["id"], "<b>good</b> one")
    buckets = alice.json("consnap", "point", "timeline", "web1", "--since", "1h ago")
    assert len(buckets) == 20 and buckets[-1]["Points"] and not buckets[0]["Points"]
    assert "3.0 GB" in alice.openstack("consnap", "quota", "show").stdout
    assert [s["State"] for s in admin.json("consnap", "service", "list")] == ["up", "up"]

    for arguments, cause in (
        (("policy", "set", "quick one", "--interval", "1M"), "minutes or months"),
        (("restore", "create", "web1", "--at", "3 days ago"), "the oldest is from"),
        (("protection", "show", "nobody"), "there is no protection for 'nobody'"),
    ):
        (line,) = alice.openstack("consnap", *arguments, status=1).stderr.splitlines()
        assert cause in line


def test_the_other_commands(alice, admin, web):
    def session(user, *lines):
        """One process for all, as each start of `openstack` takes seconds."""
        script = "".join(f"consnap {line}\n" for line in lines)
        # Its prompt always ends with 1, so a failure shows only on standard error.
        result = rig.run(
            "openstack", status=1, input=script, env=os.environ | {"OS_CLOUD": user.name}
        )
        assert result.stderr == ""
        return result.stdout

    point, done = alice.point_now(web.protection)["id"], next(alice.api.restores.list())["id"]
    said = session(
        alice,
        "policy preview --interval 1s --retain all:1m -f value -c Points",
        "policy create spare --interval 1h --retain 1d:1w --io-limit 1MB",
        "policy set spare --no-io-limit --name extra",
        "policy show extra -f shell -c io_limit -c interval",
        "policy delete extra",
        "policy list -f csv -c Name",
        "protection suspend web1",
        "protection list --long -f csv -c Name -c Status -c Engine",
        "protection resume web1",
        f"point pin web1 {point} --name kept",
        "point show web1 kept -f shell -c id",
        "point unpin web1 kept",
        f"restore show {done} -f shell -c status",
        "restore list --protection web1 -f csv -c Method",
    )
    expected = ("60\n", 'io_limit="None"', 'interval="1h"', '"default"', '"web1","suspended",""')
    for text in (*expected, f'id="{point}"', 'status="failed"', '"rewind"'):
        assert text in said
    assert '"extra"' not in said and not alice.api.points(web.protection["id"]).get(point)["pinned"]

    show = "quota show alpha -f value -c protections -c bytes -c min_interval_ms"
    change = "quota set alpha --protections 3 --bytes 1TB --min-interval 0.05s"
    said = session(admin, change, show, "quota delete alpha", show)
    assert re.findall(r"\d+", said) == ["3", str(10**12), "50", "10", str(5 * 10**11), "100"]
    listings = ("quota list -f value", "reclamation list -f csv", "service list -f value -c State")
    said = session(admin, *listings, "protection list --all-projects --unhealthy -f value")
    assert alice.project_id in said and '"Reclaimed At"' in said and "up\nup\n" in said


def test_the_history_outlives_the_server_until_it_is_deleted(alice, web, tenancy):
    mac, address = web.port
    web.delete()
    alice.wait_for_status(web.protection, "ended")
    in_place = {"protection_id": web.protection["id"], "at": "now"}
    assert "as a new server" in rig.refusal(409, alice.api.restores.create, **in_place)

    # On a port with the old addresses, the guest goes on as it was.
    old = {"network_id": alice.network, "mac_address": mac, "fixed_ips": [{"ip_address": address}]}
    port = alice.call("network", "POST", "/v2.0/ports", {"port": old})["port"]["id"]
    options = "--at", "2 seconds ago", "--new-server", "web1", "--port", port
    again = tenancy.adopt(restore(alice, "create", "web1", *options)["server_id"])
    again.assert_at_work(web.pids)
    with again.shell() as guest:
        assert address in guest.run("ip address show eth0")

    alice.openstack("consnap", "protection", "delete", "web1", "--wait")
    assert not rig.store_path(web.protection).parent.exists()
    again.assert_at_work(web.pids)
