"""Copies in a folder. tests/ceph has those in S3 and Swift."""

import subprocess

import pytest

from tests.functional import rig
from tests.functional.test_rewind import mark, marked, protect_once, rewind
from tests.guest.vm import CONSNAP, PATIENCE, wait_for


def ids(store):
    return [point["id"] for point in rig.points(store)]


@pytest.mark.parametrize("is_encrypted", [False, True])
def test_beside_capture_reclamation_and_a_rewind_each_copy_is_whole(
    busy_vm, folder, store, is_encrypted, request
):
    if is_encrypted:
        request.getfixturevalue("key")
    copy = folder / "the copy"
    with rig.Session(busy_vm, store) as session:
        session.point()
        early, dump = session.witnessed_point()
    rig.consnap("pin", "--store", store, early.id)
    with rig.Protect(busy_vm, store, "--retain", "all:500ms,1s:4s") as protect:
        for round in range(5):
            mark(busy_vm, f"word{round}")
            protect.wait_for_points(10)
            if round == 2:
                rewind(busy_vm, store, early.id)
            rig.consnap("copy", "--store", store, "--to", copy, "--retain", "2s:1h")
            rig.consnap("verify", "--store", copy)
        protect.stop()
    rig.consnap("reclaim", "--store", store, "--retain", "all:100ms")

    assert set(ids(copy)) - set(ids(store))
    assert len(ids(copy)) < ids(copy)[-1] / 2
    assert rig.differences(copy, early.id, dump) == {}
    with rig.restored(busy_vm, copy) as restored:
        assert marked(restored) == "word4"


def test_it_follows_a_store_and_outlasts_its_target(busy_vm, folder, store):
    protect_once(busy_vm, store)
    with rig.tmpfs(folder / "small", "size=4M") as small, rig.Protect(busy_vm, store) as protect:
        order = ["copy", "--store", store, "--to", small / "copy"]
        command = [CONSNAP, *order, "--follow", "--period", "0.2s", "--retain", "1s:1h"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as follower:
            try:
                assert "No space left" in follower.stderr.readline()
                assert "is being copied" in rig.refusal(*order)
                subprocess.run(["mount", "-o", "remount,size=1G", small], check=True)
                while "going on again" not in (line := follower.stderr.readline()):
                    assert "No space left" in line
                wanted = protect.wait_for_points(15)
                wait_for(lambda: rig.newest_id(small / "copy") > wanted, "the copy")
                assert str(small / "copy") in rig.consnap("status", "--store", store).stdout
                follower.terminate()
                assert follower.wait(PATIENCE) == 0
            finally:
                follower.kill()
        rig.consnap("verify", "--store", small / "copy")


def test_wrong_targets_and_uses_get_one_line_and_change_nothing(busy_vm, new_vm, folder, store):
    protect_once(busy_vm, store)
    protect_once(new_vm("other", memory="16M").launch(), folder / "other-store")
    rig.consnap("copy", "--store", store, "--to", copy := folder / "copy")
    (folder / "full").mkdir()
    (folder / "full/letter").write_text("Dear")
    before = rig.tree(copy, folder / "full")
    for source, options, words in (
        (folder / "other-store", [copy], "another history"),
        (folder / "none", [folder / "new"], "no store"),
        (store, [folder / "full"], "empty"),
        (store, [store / "inside"], "its own store"),
        (store, [copy, "--lock", "1d"], "cannot lock"),
        (store, [copy, "--retain", "often"], "often"),
        (store, ["s3:/bucket"], "s3://bucket/prefix"),
    ):
        assert words in rig.refusal("copy", "--store", source, "--to", *options)
    for command in (["protect", "--qmp", busy_vm.qmp_path], ["pin", "latest"]):
        assert "can only be read" in rig.refusal(*command, "--store", copy)
    assert rig.tree(copy, folder / "full") == before and not (folder / "new").exists()
