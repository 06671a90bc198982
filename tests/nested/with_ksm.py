"""Tests that turn on KSM, a setting of the whole host. test_nested_kvm.py runs them."""

import os
from pathlib import Path
from unittest import mock

from consnap_agent.engines.stock.engine import StockEngine
from tests.functional import oracle, rig
from tests.guest.vm import MIB, wait_for

KSM = Path("/sys/kernel/mm/ksm")
# It drops the write protection of a page that it merges.
FAULTY_KERNEL = "6.1.0-47-cloud-amd64"
START, SIZE, PAGES = 8 * MIB, MIB, 256


def ksm(name):
    return int((KSM / name).read_text())


def let_ksm_merge():
    """A page must look the same in two scans, and the first may be under way."""
    wanted = ksm("full_scans") + 3
    for name, value in (("pages_to_scan", 5000), ("sleep_millisecs", 0), ("run", 1)):
        (KSM / name).write_text(str(value))
    wait_for(lambda: ksm("full_scans") >= wanted, "KSM's scans")
    (KSM / "run").write_text("0")


def mergeable(vm):
    """Whether all the mappings of the guest's main RAM are."""
    address, size = oracle.ram_blocks(vm)["pc.ram"]
    inside, flags = False, []
    for line in Path(f"/proc/{vm.process.pid}/smaps").read_text().splitlines():
        first, *rest = line.split()
        if not first.endswith(":"):
            inside = address <= int(first.split("-")[0], 16) < address + size
        elif inside and first == "VmFlags:":
            flags.append("mg" in rest)
    assert flags
    return all(flags)


def move_and_collapse_pages():
    huge = Path("/sys/kernel/mm/transparent_hugepage")
    wanted = int((huge / "khugepaged/full_scans").read_text()) + 2
    (huge / "enabled").write_text("always")
    (huge / "khugepaged/scan_sleep_millisecs").write_text("0")
    wait_for(lambda: int((huge / "khugepaged/full_scans").read_text()) >= wanted, "khugepaged")
    (huge / "enabled").write_text("never")
    Path("/proc/sys/vm/compact_memory").write_text("1")


def test_pages_that_the_kernel_replaces_are_exact_and_stay_mergeable(new_vm, folder, store):
    """No guest runs: QEMU's test protocol writes to its RAM, as a device would."""
    vm = new_vm(memory="16M", extra=["-qtest", f"unix:{folder}/vm/qtest,server=on,wait=off"])
    vm.launch("-qtest-log", "/dev/null")
    qtest = vm.connect("qtest")

    def fill(byte):
        qtest.sendall(f"memset {START} {SIZE} {byte}\n".encode())
        assert qtest.recv(64) == b"OK\n"

    def epoch_with(replace_pages, session, byte):
        fill(byte)
        dump = oracle.dump(vm)
        epoch = session.epoch(lambda: (replace_pages(), fill(byte + 1)))
        if epoch.point:
            assert rig.differences(store, epoch.point.id, dump) == {}
        return epoch

    with rig.Session(vm, store, copy_ahead="0B") as session:
        assert epoch_with(move_and_collapse_pages, session, 7).point
        first = epoch_with(let_ksm_merge, session, 1)
        if os.uname().release == FAULTY_KERNEL:
            assert "KSM" in first.end.reason
        # Points keep coming, however hard KSM works.
        assert epoch_with(let_ksm_merge, session, 3).point
        assert epoch_with(let_ksm_merge, session, 5).point

    # With room to copy ahead, nothing is protected.
    with rig.Session(vm, store) as session:
        session.point(2)
        assert mergeable(vm)
        let_ksm_merge()
        assert ksm("pages_sharing") >= PAGES - 1

    # The stock engine cannot check its pages, so it does without write protection.
    (KSM / "sleep_millisecs").write_text("200")
    (KSM / "run").write_text("1")
    vm.qmp("cont")
    with rig.Session(vm, store, StockEngine, spool="/mnt") as session:
        with mock.patch.object(session.monitor, "execute", wraps=session.monitor.execute) as spy:
            session.point()
        assert "migrate-continue" in [call.args[0] for call in spy.call_args_list]
