"""`consnap copy` and its readers, against radosgw's S3 and Swift."""

import itertools
import os
import random
import secrets
import shutil
import signal
import subprocess
import time
from pathlib import Path

import boto3
import pytest
import yaml

from consnap_agent.copies import opening
from tests.ceph import buckets
from tests.ceph.bad_network import BUSY, CUT, LOSE_REPLY, PASS, SHORT, Proxy
from tests.functional import markers, rig
from tests.functional.test_copy import ids
from tests.functional.test_libvirt_restore import daemon, libvirtd, take_point  # noqa: F401
from tests.functional.test_rewind import mark, marked, protect_once
from tests.guest.vm import CONSNAP, MIB, Disk, wait_for

pytestmark = pytest.mark.usefixtures("admin")


@pytest.fixture
def proxy(folder, monkeypatch):
    clouds = yaml.safe_load(Path(os.environ["OS_CLIENT_CONFIG_FILE"]).read_text())["clouds"]
    with Proxy() as running:
        proxied = clouds["admin"] | {"object_store_endpoint_override": f"{running.url}/swift/v1"}
        wrong = proxied | {"auth": proxied["auth"] | {"password": "wrong"}}
        (folder / "clouds.yaml").write_text(
            yaml.safe_dump({"clouds": {"proxied": proxied, "wrong": wrong}})
        )
        monkeypatch.setenv("OS_CLIENT_CONFIG_FILE", str(folder / "clouds.yaml"))
        monkeypatch.setenv("OS_CLOUD", "proxied")
        monkeypatch.setenv("AWS_ENDPOINT_URL", running.url)
        yield running


@pytest.fixture(params=["s3://copies", "swift://containers"], ids=["s3", "swift"])
def copy(request, proxy):
    return f"{request.param}/{secrets.token_hex(4)}/wëb 1+2"


def test_a_guest_runs_again_from_a_copy_made_and_read_over_a_bad_network(
    busy_vm, store, key, copy, proxy
):
    faults = random.Random(0)
    proxy.rule = lambda method, path: faults.choice([PASS] * 6 + [BUSY, SHORT, CUT, LOSE_REPLY])
    with rig.Session(busy_vm, store) as session:
        session.point(2)
        point, dump = session.witnessed_point()
    rig.consnap("copy", "--store", store, "--to", copy)
    mark(busy_vm, "later")
    protect_once(busy_vm, store)
    assert "copied 1 point " in rig.consnap("copy", "--store", store, "--to", copy).stdout

    assert ids(copy) == ids(store)
    rig.consnap("verify", "--store", copy)
    assert rig.differences(copy, point.id, dump) == {}
    with rig.restored(busy_vm, copy) as restored:
        assert marked(restored) == "later"


def test_a_domain_is_restored_straight_from_the_copy(libvirtd, folder, store, key, copy):  # noqa: F811
    libvirtd.start("web1", Disk.create(folder, "root"))
    with libvirtd.guest() as guest:
        guest.run("workload ram 4 100 && workload disk /dev/vda 1 20")
        pids = [load.pid for load in guest.check()]
    take_point(store)
    rig.consnap("copy", "--store", store, "--to", copy, "--io-limit", "50 MB/s")
    libvirtd.virsh("destroy", "web1")
    shutil.rmtree(store)
    (folder / "root.raw").unlink()

    rig.consnap("restore", "--domain", "web1", "--store", copy, "latest")
    with libvirtd.guest() as guest:
        assert [load.pid for load in guest.check()] == pids


def test_killed_at_each_change_it_is_a_whole_history(new_vm, folder, store, key, copy, proxy):
    """The second round adds points, drops some, moves data and deletes objects."""
    disk = Disk.create(folder, "disk", "64M")
    vm = new_vm(memory="16M", disks=[disk]).launch()
    vm.qmp("stop")
    (settings := folder / "consnap.conf").write_text("[copy]\ncopy_grace = 0s\n")
    order = ["copy", "--config-file", settings, "--store", store, "--to", copy]

    def change():
        disk.path.write_bytes(os.urandom(12 * MIB) + bytes(52 * MIB))
        rig.consnap("protect", "--qmp", vm.qmp_path, "--store", store, "--count", 1, "--linger=0s")

    for _ in range(3):
        change()
    rig.consnap(*order)
    before = ids(copy)
    change()
    order += ["--retain", "all:1ms"]

    def killed_at(fatal):
        def kill(method, path):
            if method == "GET" or next(changes) != fatal:
                return PASS
            process.kill()
            return LOSE_REPLY

        changes, proxy.rule, process = itertools.count(1), kill, rig.start(*order)
        return process.wait()

    for fatal in itertools.count(1):
        status = killed_at(fatal)
        proxy.heal()
        rig.consnap("verify", "--store", copy)
        assert ids(copy) in (before, [*before, 4], [4])
        if status != -signal.SIGKILL:
            break
    assert (status, ids(copy)) == (0, [4]) and fatal > 3

    rig.consnap(*order)
    target = opening.open_copy(copy, rig.open_store(store).keyring).backend.target
    assert sum(each.size for each in target.list("objects")) < 30 * MIB


def test_the_guest_and_its_points_go_on_while_the_network_is_cut(busy_vm, store, copy, proxy):
    protect_once(busy_vm, store)
    command = [CONSNAP, "copy", "--store", store, "--to", copy, "--follow", "--period", "200ms"]
    with (
        rig.Protect(busy_vm, store, "--retain", "all:1s") as protect,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as follower,
    ):
        try:
            assert follower.stdout.readline().startswith("copied")
            proxy.rule, asked = lambda method, path: CUT, len(proxy.requests)
            wait_for(lambda: len(proxy.requests) > asked + 4, "several tries")
            missed = protect.wait_for_points(5)
            wait_for(lambda: missed not in ids(store), "reclamation")
            busy_vm.wait_for_progress(100)
            proxy.heal()
            wait_for(lambda: rig.newest_id(copy) > missed, "the copy to catch up")
        finally:
            follower.kill()
    busy_vm.check()
    rig.consnap("verify", "--store", copy)


def test_files_come_by_ranges(new_vm, folder, store, key, copy, proxy, appliances):
    (tree := folder / "tree").mkdir()
    (tree / "letter").write_text("Dear reader\n")
    (tree / "bulk").write_bytes(os.urandom(100 * MIB))
    disk = Disk.create(folder, "root", "200M")
    subprocess.run(["/sbin/mke2fs", "-q", "-t", "ext4", "-d", tree, disk.path], check=True)
    protect_once(new_vm(memory="16M", disks=[disk]).launch(), store)
    rig.consnap("copy", "--store", store, "--to", copy)

    get = ["files", "get", "--store", copy, "latest", "/letter", "--output", folder / "out"]
    rig.consnap(*get, timeout=600)
    assert (folder / "out/letter").read_text() == "Dear reader\n"
    assert 0 < proxy.received < 25 * MIB


def test_a_locked_copy_outlives_someone_with_its_credentials(busy_vm, folder, store, key, proxy):
    copy, pieces = f"s3://locked/{secrets.token_hex(4)}", markers.plant(busy_vm)
    order = ["copy", "--store", store, "--to", copy]
    with rig.Session(busy_vm, store) as session:
        point, dump = session.witnessed_point()
    rig.consnap(*order, "--lock", "1H")
    mark(busy_vm, "last")
    protect_once(busy_vm, store)
    rig.consnap(*order)
    assert not markers.found(pieces, buckets.contents(copy))
    listed = ids(copy)

    # With the key too, a thinning can be asked for. It waits for the locks.
    rig.consnap(*order, "--retain", "all:1ms")
    assert buckets.wreck(copy) == 0
    assert "Contents" not in boto3.client("s3").list_objects_v2(Bucket="locked", Prefix=copy[12:])
    forged = {"Bucket": "locked", "Key": f"{copy[12:]}/heads/{'0' * 15}-{'0' * 16}"}
    boto3.client("s3").put_object(**forged, Body=b"{}")

    assert ids(copy) == listed
    assert "passed over" in rig.consnap("verify", "--store", copy).stderr
    assert rig.differences(copy, point.id, dump) == {}
    with rig.restored(busy_vm, copy) as restored:
        assert marked(restored) == "last"
    protect_once(busy_vm, store)
    rig.consnap(*order)
    assert len(ids(copy)) == len(listed) + 1


def test_a_thinning_by_someone_with_the_key_is_got_round_by_its_time(new_vm, store, key, proxy):
    copy, vm = f"s3://locked/{secrets.token_hex(4)}", new_vm(memory="16M").launch()
    rig.consnap("protect", "--qmp", vm.qmp_path, "--store", store, "--count", 3)
    rig.consnap("copy", "--store", store, "--to", copy, "--lock", "1h")
    before = buckets.a_time_between_uploads()
    buckets.forge_a_thinning(copy, rig.open_store(store).keyring)

    earlier = f"{copy}?before={before}"
    assert (ids(copy), ids(earlier)) == ([3], [1, 2, 3])
    rig.consnap("verify", "--store", earlier)


def test_thinning_goes_on_once_the_locks_have_lapsed(busy_vm, folder, store, proxy):
    copy = f"s3://locked/{secrets.token_hex(4)}"
    (settings := folder / "consnap.conf").write_text("[copy]\ncopy_grace = 0s\n")
    order = ["copy", "--config-file", settings, "--store", store, "--to", copy]
    rig.consnap("protect", "--qmp", busy_vm.qmp_path, "--store", store, "--count", 3)
    rig.consnap(*order, "--lock", "8s")
    first_head = next(each for each in buckets.versions(copy) if "/heads/" in each["Key"])

    def is_thinned():
        time.sleep(1)
        rig.consnap(*order, "--retain", "all:1ms")
        return len(ids(copy)) == 1 and first_head not in buckets.versions(copy)

    wait_for(is_thinned, "the thinning")
    rig.consnap("verify", "--store", copy)


def test_wrong_buckets_and_credentials_get_one_line_and_change_nothing(
    new_vm, folder, store, key, proxy
):
    protect_once(new_vm(memory="16M").launch(), store)
    name, login = secrets.token_hex(4), {"AWS_ACCESS_KEY_ID": "consnap"}
    for target, more, variables, words in (
        ("s3://none", [], {}, "there is no bucket 'none'"),
        ("s3://copies", ["--lock", "1d"], {}, "has no Object Lock"),
        ("s3://copies", [], login | {"AWS_SECRET_ACCESS_KEY": "x"}, "check the credentials"),
        ("s3://copies", [], {"AWS_PROFILE": "none"}, "none"),
        ("swift://none", [], {}, "there is no container 'none'"),
        ("swift://containers", ["--lock", "1d"], {}, "cannot lock"),
        ("swift://containers", [], {"OS_CLOUD": "wrong"}, "cannot log in"),
    ):
        order = ["copy", "--store", store, "--to", f"{target}/{name}", *more]
        assert words in rig.refusal(*order, env=os.environ | variables)
    assert "no copy" in rig.refusal("points", "--store", f"s3://copies/{name}")
    assert {method for method, _, _ in proxy.requests} == {"GET"}

    rig.consnap("copy", "--store", store, "--to", copy := f"s3://copies/{name}")
    rig.consnap("key", "create", folder / "other")
    for given, words in (("", "is encrypted"), (folder / "other", "holds key")):
        assert words in rig.refusal("points", "--store", copy, f"--key-file={given}")
    proxy.rule = lambda method, path: CUT
    assert "does not answer" in rig.refusal("points", "--store", copy)
