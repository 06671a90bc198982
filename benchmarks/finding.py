"""Finding the right point: a look at its files, and a search."""

import os
import shlex
import subprocess
import time
from unittest import mock

from benchmarks import protecting
from benchmarks.instant import libvirtd_in
from benchmarks.measuring import seconds_of
from benchmarks.results import Effort, Results, Row
from tests.functional import rig
from tests.functional.test_bisect import bisect, ends, in_the_clone
from tests.guest import debian
from tests.guest.vm import CONSNAP, Disk, appliance_variables

_FOLDERS = "/etc", "/usr/bin", "/var/log", "/usr/share", "/var/lib/postgresql"


def run_files(effort: Effort) -> Results:
    store = effort.folder / "store"
    with debian.machine(effort.folder / "vm") as vm:
        protecting.first_point(vm.boot(debian.BOOT_PATIENCE), store)

    def listing(folder: str) -> float:
        return seconds_of(lambda: rig.consnap("files", "list", "--store", store, 1, folder))

    with mock.patch.dict(os.environ, appliance_variables(), TMPDIR=str(effort.folder)):
        first, later = listing("/"), list(map(listing, _FOLDERS))
    return [
        Row("The first folder of a point, s", first),
        Row("Each later one, s", later, 1),
        Row("The slowest of those, s", max(later)),
    ]


def run_bisect(effort: Effort) -> Results:
    count, folder = effort.choose(10_000, 500), effort.folder / "run"
    store, log = folder / "store", folder / "times"
    with libvirtd_in(folder) as daemon:
        daemon.start("vm", Disk.create(folder, "root", "1G", "qcow2"), memory=512)
        with daemon.guest() as guest, rig.Protect("vm", store, "--interval", "10ms") as protect:
            guest.run("workload ram 256 500 && workload disk /dev/vda 64 20 && touch /tmp/table")
            good = protect.wait_for_points()
            for share in (0.37, 1):
                while rig.newest_id(store) < good + share * count:
                    time.sleep(0.5)
                guest.run("rm -f /tmp/table")
            protect.stop()
        daemon.virsh("destroy", "vm")

        ask = shlex.join(in_the_clone("[ -e /tmp/table ]; echo $?"))
        now = f"date +%s.%N >>{log}"
        script = f"{now}; {ask}; status=$?; {now}; exit $status"
        words = bisect(store, folder, good, good + count - 1, "--", "sh", "-c", script)
        started = time.perf_counter()
        last_good, first_bad = ends(subprocess.check_output([CONSNAP, *map(str, words)], text=True))
        seconds = time.perf_counter() - started
        assert good + 0.36 * count < last_good == first_bad - 1 < good + 0.6 * count
        times = list(map(float, log.read_text().split()))
    return [
        Row(f"Bisecting {count:,} points, s", seconds),
        Row("Clones", len(times) // 2),
        Row("Less the command's own time, s", seconds - sum(times[1::2]) + sum(times[::2]), 60),
    ]
