"""Reading a process's use of the host, and timing."""

import mmap
import os
import re
import time
from collections.abc import Callable
from pathlib import Path


def proc_field(pid: int, file: str, name: str) -> int:
    """Return a number of /proc/PID/FILE, with kB as bytes."""
    match = re.search(rf"^{name}:\s+(\d+)( kB)?", Path(f"/proc/{pid}/{file}").read_text(), re.M)
    assert match
    return int(match[1]) * (1024 if match[2] else 1)


def family(pid: int) -> list[int]:
    return [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]


def cpu_shares(seconds: float, *pids: int) -> list[float]:
    """Sleep, and return the share of a core that each process has used meanwhile."""
    # What clock_getcpuclockid(3) returns
    clocks = [~pid << 3 | 2 for pid in pids]
    before = list(map(time.clock_gettime, clocks))
    time.sleep(seconds)
    return [
        (time.clock_gettime(c) - used) / seconds for c, used in zip(clocks, before, strict=True)
    ]


def seconds_of(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def drop_cached(top: Path) -> None:
    for path in filter(Path.is_file, (top, *top.rglob("*"))):
        with open(path, "rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def warm_memory(size: int = 2 * 2**30) -> None:
    """A host that is itself a VM hands free memory back, and touching it again is slow.

    That would triple the time of whichever method happened to come first.
    """
    # Small pages for the page cache, and huge ones for a guest's RAM
    with (
        mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_POPULATE),
        mmap.mmap(-1, size, mmap.MAP_PRIVATE) as huge,
    ):
        huge.madvise(mmap.MADV_HUGEPAGE)
        huge[:: mmap.PAGESIZE] = bytes(size // mmap.PAGESIZE)


def stolen_seconds() -> float:
    """CPU time that the host's own hypervisor has given to others, for each core."""
    ticks = int(Path("/proc/stat").read_text().split()[8])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)
