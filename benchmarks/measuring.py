"""What the parts share: result rows, the standard guest, and reading /proc."""

import dataclasses
import re
from pathlib import Path

from tests.guest.vm import Disk, Vm

MB = 10**6


@dataclasses.dataclass(frozen=True)
class Row:
    name: str
    value: float
    at_most: float | None = None

    @property
    def is_missed(self) -> bool:
        return self.at_most is not None and self.value > self.at_most

    def __str__(self) -> str:
        line = f"  {self.name:<62}{self.value:>10.4g}"
        if self.at_most is None:
            return line
        return f"{line}   at most {self.at_most:g}: {'MISSED' if self.is_missed else 'met'}"


def standard_guest(folder: Path, qemu: str | None = None) -> Vm:
    """2 GiB, of which a process holds 1,200 MiB and rewrites 5,000 random pages a second."""
    folder.mkdir()
    vm = Vm(folder, memory="2G", disks=[Disk.create(folder, "disk0", "1G", "qcow2")], qemu=qemu)
    try:
        vm.boot().run("workload ram 1200 5000")
    except BaseException:
        vm.kill()
        raise
    return vm


def proc_field(pid: int, file: str, name: str) -> int:
    """Return a number of /proc/PID/FILE, with kB as bytes."""
    match = re.search(rf"^{name}:\s+(\d+)( kB)?", Path(f"/proc/{pid}/{file}").read_text(), re.M)
    assert match
    return int(match[1]) * (1024 if match[2] else 1)


def family(pid: int) -> list[int]:
    return [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / 100
