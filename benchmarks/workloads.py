"""The paper's six workloads as Debian's programs, a synthetic one, and guests that run them."""

import contextlib
import dataclasses
import functools
import http.server
import os
import shutil
import subprocess
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tests.guest.vm import MIB, ROOT, Disk, Vm, qemu_img, wait_for

COMPILE_JOB = "make -s -B -C /work CC=gcc lzio.o"
DOWNLOAD_SIZE = 256 * MIB


@dataclasses.dataclass(frozen=True)
class Workload:
    """`job` is run over and over, on the programs' disk, once `prepare` has been."""

    job: str = ""
    prepare: str = ""
    # A command that prints something new whenever the workload has got on
    progress: str = "cat /proc/uptime"
    after_restore: str = "true"


WORKLOADS = {
    "idle": Workload(),
    "video": Workload(
        "vpxdec --i420 -o /dev/null /work/video.webm",
        progress="grep '^cpu ' /proc/stat | cut -c-12",
    ),
    "compile": Workload("make -s -B -C /work CC=gcc", progress="grep ^processes /proc/stat"),
    "memcached": Workload(
        # Nine reads to a write, of values of 1 KiB
        "memcaslap -s 127.0.0.1:11211 -T 1 -c 16 -X 1024 -t 1h",
        "memcached -d -u root -m 256 -t 1 -l 127.0.0.1",
        "cat /sys/class/net/lo/statistics/tx_packets",
    ),
    "fio": Workload(
        "fio --name=f --filename=/work/f --size=256M --rw=randrw --bs=64k --end_fsync=1 "
        "--refill_buffers --buffer_compress_percentage=50",
        progress="cat /sys/block/vd*/stat",
    ),
    "download": Workload(
        "wget -q -O /work/file http://10.0.2.2:{port}/ || sleep 0.1",
        "/bin/busybox ln -sf busybox /bin/wget",
        "echo $(($(cat /sys/class/net/eth0/statistics/rx_bytes) >> 20))",
        # Its connection has ended with the old QEMU.
        "killall wget || true",
    ),
    "synthetic": Workload(),
}


class FileServer(http.server.ThreadingHTTPServer):
    """Serves one large file that does not compress, on loopback, and counts what it has sent."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.sent_bytes = 0
        self.content = memoryview(os.urandom(DOWNLOAD_SIZE))
        threading.Thread(target=self.serve_forever, daemon=True).start()


class _Handler(http.server.BaseHTTPRequestHandler):
    server: FileServer

    def do_GET(self) -> None:
        self.send_response(200)
        self.send_header("Content-Length", str(DOWNLOAD_SIZE))
        self.end_headers()
        # Turned, so that no two downloads put the same bytes in the same place
        content, turn, piece = self.server.content, self.client_address[1], 2**16
        with contextlib.suppress(OSError):
            for part in (content[turn:], content[:turn]):
                for start in range(0, len(part), piece):
                    self.server.sent_bytes += self.wfile.write(part[start : start + piece])

    def log_message(self, *arguments: object) -> None:
        pass


file_server = functools.cache(FileServer)


@functools.cache
def _programs_image() -> str:
    return subprocess.check_output([ROOT / "benchmarks/guest/build.sh"], text=True).strip()


def in_programs(command: str) -> str:
    return f"chroot /mnt /bin/sh -c 'export PATH=/usr/bin:/bin; {command}'"


@contextlib.contextmanager
def programs_guest(folder: Path, qemu: str | None = None, *more: Disk) -> Iterator[Vm]:
    """2 GiB and a qcow2 disk on a raw base, as Nova would make it. The programs are in /mnt."""
    folder.mkdir()
    disk = Disk("disk0", folder / "disk0.qcow2", "qcow2", "cache=none")
    qemu_img("create", "-q", "-f", "qcow2", "-F", "raw", "-b", _programs_image(), disk.path)
    network = ["-netdev", "user,id=net,ipv6=off", "-device", "virtio-net-pci,netdev=net"]
    with Vm(folder, memory="2G", disks=[disk, *more], extra=network, qemu=qemu) as vm:
        vm.boot().run("mount /dev/vda /mnt")
        vm.run("for d in dev proc sys; do mount -o bind /$d /mnt/$d || exit; done")
        vm.run("ip link set lo up && ip link set eth0 up && ip addr add 10.0.2.15/24 dev eth0")
        yield vm


@contextlib.contextmanager
def synthetic_guest(
    folder: Path,
    qemu: str | None = None,
    *,
    memory: str = "2G",
    disk: str = "1G",
    load: str = "1200 5000",
) -> Iterator[Vm]:
    """By default a process holds 1,200 MiB, and rewrites 5,000 random pages of it a second."""
    folder.mkdir()
    disks = [Disk.create(folder, "disk0", disk, "qcow2")]
    with Vm(folder, memory=memory, disks=disks, qemu=qemu) as vm:
        vm.boot().run(f"workload ram {load}")
        yield vm


def full_disk(folder: Path, size: int) -> Disk:
    """Each block is half noise, and no two clusters are alike."""
    blocks = np.zeros((MIB // 4096, 4096), np.uint8)
    with open(folder / "full.raw", "wb") as file:
        for _ in range(size // MIB):
            blocks[:, :2048] = np.frombuffer(os.urandom(MIB // 2), np.uint8).reshape(-1, 2048)
            file.write(blocks.data)
        os.fsync(file.fileno())
    return Disk("disk0", folder / "full.raw", drive="cache=none")


def start(name: str, vm: Vm, job: str = "") -> None:
    workload = WORKLOADS[name]
    if workload.prepare:
        vm.run(in_programs(workload.prepare))
    if job := job or workload.job:
        job = job.format(port=file_server().server_port) if "{port}" in job else job
        loop = in_programs(f"while {job}; do :; done")
        vm.run(f"({loop} >/dev/null 2>/run/errors; touch /run/failed) >/dev/null 2>&1 &")
        time.sleep(2)


@contextlib.contextmanager
def running(name: str, folder: Path, qemu: str | None = None, keep: bool = False) -> Iterator[Vm]:
    """A guest in which a workload has been under way for a moment."""
    with (synthetic_guest if name == "synthetic" else programs_guest)(folder, qemu) as vm:
        start(name, vm)
        yield vm
        check(name, vm)
    if not keep:
        shutil.rmtree(folder)


@contextlib.contextmanager
def without(other: Vm) -> Iterator[None]:
    """Two guests take turns, so that each method meets the same moods of the host."""
    other.qmp("stop")
    time.sleep(0.5)
    yield
    other.qmp("cont")


def check(name: str, vm: Vm, restored: bool = False) -> None:
    """Fail unless the workload gets on, and the guest has met no error."""
    if restored:
        vm.run(WORKLOADS[name].after_restore)
    if name == "synthetic":
        vm.check()
        return
    progress = WORKLOADS[name].progress
    before = vm.run(progress)
    wait_for(lambda: vm.run(progress) != before, f"{name} to get on")
    vm.run("[ ! -e /run/failed ] || ! cat /run/errors")
    vm.run("! dmesg | grep -E 'BUG:|Oops|segfault|I/O error|EXT4-fs error'")
