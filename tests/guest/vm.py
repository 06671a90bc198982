"""Running the test guest. The tests, the benchmark and the demo all use this."""

import contextlib
import dataclasses
import functools
import itertools
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

from qemu.qmp.legacy import QEMUMonitorProtocol

ROOT = Path(__file__).resolve().parents[2]
STOCK_QEMU = "/usr/bin/qemu-system-x86_64"
CONSNAP = str(Path(sys.executable).with_name("consnap"))
ACCEL = os.environ.get("CONSNAP_ACCEL", "tcg")
# Every wait is for a condition; this only bounds a hang.
PATIENCE = float(os.environ.get("CONSNAP_PATIENCE", "90"))
MIB = 2**20
# With init_on_alloc the guest would write to each page just before its balloon discards it.
KERNEL_ARGUMENTS = "console=ttyS0 quiet mitigations=off no_timer_check init_on_alloc=0"


@functools.cache
def _built(script, *arguments):
    return subprocess.check_output([ROOT / script, *arguments], text=True).splitlines()[-1]


def patched_qemu(version=None):
    if version:
        return _built("kvm_patches/build.sh", version)
    return os.environ.get("CONSNAP_QEMU") or _built("kvm_patches/build.sh")


def guest_files(age=None):
    if age:
        return Path(_built("tests/guest/build.sh", age))
    return Path(os.environ.get("CONSNAP_GUEST") or _built("tests/guest/build.sh"))


@functools.cache
def appliance_variables():
    lines = subprocess.check_output([ROOT / "tests/guest/appliance.sh"], text=True).splitlines()
    # Not below TMPDIR, so that it is built only once.
    return dict(line.split("=", 1) for line in lines) | {"LIBGUESTFS_CACHEDIR": "/var/tmp"}


@functools.cache
def version_of(qemu):
    return re.search(r"\d+\.\d+", subprocess.check_output([qemu, "--version"], text=True))[0]


@functools.cache
def qemu_versions():
    """Those that can be built here: the system's own, then the later ones."""
    return subprocess.check_output([ROOT / "kvm_patches/build.sh", "--list"], text=True).split()


def wait_for(condition, what, patience=PATIENCE):
    deadline, used = time.monotonic() + patience, time.thread_time()
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        # On a slow machine, asking must not take the CPU from what is awaited.
        time.sleep(max(0.02, 3 * (time.thread_time() - used)))
        used = time.thread_time()
    return result


def qemu_img(*arguments):
    return subprocess.check_output(["qemu-img", *map(str, arguments)], text=True)


@dataclasses.dataclass(frozen=True)
class Disk:
    id: str
    path: Path
    format: str = "raw"
    drive: str = "discard=unmap"
    device: str = "virtio-blk-pci"

    @classmethod
    def create(cls, folder, id, size="32M", format="raw", **options):
        path = Path(folder) / f"{id}.{format}"
        qemu_img("create", "-q", "-f", format, path, size)
        return cls(id, path, format, **options)

    def arguments(self):
        drive = f"if=none,id=drive-{self.id},file={self.path},format={self.format},{self.drive}"
        return ["-drive", drive, "-device", f"{self.device},drive=drive-{self.id},id={self.id}"]


class Flash(Disk):
    def arguments(self):
        drive = f"if=pflash,id={self.id},file={self.path},format={self.format},{self.drive}"
        return ["-drive", drive]


# Two NICs wired to each other inside QEMU, so that no frame leaves it
NICS = [
    *("-netdev", "hubport,id=net0,hubid=0", "-device", "virtio-net-pci,netdev=net0,id=nic0"),
    *("-netdev", "hubport,id=net1,hubid=0", "-device", "virtio-net-pci,netdev=net1,id=nic1"),
]


@dataclasses.dataclass(frozen=True)
class Load:
    kind: str
    pid: int
    operations: int
    errors: int


class Guest:
    """The guest's shell, on a connected socket."""

    def __init__(self, shell, logs):
        self._shell = shell
        self._logs = logs
        self._tags = itertools.count(time.monotonic_ns() // 1000)

    def log(self):
        return "".join(path.read_text(errors="replace") for path in self._logs if path.exists())

    def hang_up(self):
        self._shell.close()

    def wait_for_boot(self, patience=PATIENCE):
        self._read_until(rb"@ready", patience)
        return self

    def _read_until(self, pattern, patience=PATIENCE):
        self._shell.settimeout(patience)
        text = b""
        while not (match := re.search(pattern, text, re.DOTALL)):
            try:
                chunk = self._shell.recv(65536)
            except TimeoutError:
                chunk = b""
            if not chunk:
                raise RuntimeError(f"the guest does not answer: {text!r} {self.log()}")
            text += chunk
        return match

    def send(self, command):
        """Start a shell command in the guest, and return the tag of its reply."""
        tag = next(self._tags)
        # The first newline ends a line that a restore may have cut short.
        self._shell.sendall(f"\n{tag} {command}\n".encode())
        return tag

    def run(self, command, patience=PATIENCE):
        """Run a shell command in the guest, and return its output."""
        return self.reply(self.send(command), command, patience)

    def reply(self, tag, command="a command", patience=PATIENCE):
        match = self._read_until(rb"@begin %d\n(.*)\n@end %d (\d+)\n" % (tag, tag), patience)
        output = match[1].decode(errors="replace").strip()
        assert match[2] == b"0", f"{command!r} failed in the guest: {output} {self.log()}"
        return output

    def clock_offset(self):
        """Return the guest's clock less the host's. A reply can only be late, so take the best."""
        offsets = []
        for _ in range(20):
            # Straight to the port, for the shell takes its time over a reply.
            self.send("workload clock >/dev/ttyS1")
            reading = float(self._read_until(rb"(\d+\.\d{6})\n")[1])
            offsets.append(reading - time.monotonic())
        self.run("true")
        return max(offsets)

    def start_network_load(self, rate=0):
        self.run(f"ip link set eth0 up && ip link set eth1 up && workload net eth0 eth1 {rate}")

    def loads(self, command="status"):
        lines = (line.split() for line in self.run(f"workload {command}").splitlines())
        return [Load(kind, *map(int, numbers)) for kind, *numbers in lines]

    def wait_for_progress(self, operations=1):
        """Wait until each load has done that much more."""
        before = self.loads()
        wait_for(
            lambda: all(
                now.operations >= then.operations + operations
                for now, then in zip(self.loads(), before, strict=True)
            ),
            f"progress from {before}",
        )

    def check(self):
        """Fail unless every load gets on and finds all its data intact. Return the loads."""
        self.wait_for_progress()
        loads = self.loads("check")
        assert loads
        assert not re.search(r"BUG:|Oops|I/O error|Kernel panic", self.log())
        return loads


class Vm(Guest):
    """One QEMU. `qmp_path` is left free for ConSnap; this class has a monitor of its own."""

    kernel_age = accel = None

    def __init__(self, folder, *, memory="192M", cpus=1, disks=(), extra=(), qemu=None, **popen):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        self.options = {"memory": memory, "cpus": cpus, "disks": list(disks), "extra": list(extra)}
        self.qmp_path = self.folder / "qmp"
        self.events = []
        self.qemu = qemu or patched_qemu()
        self._popen = popen
        super().__init__(None, [self.folder / "qemu.log", self.folder / "console.log"])
        self._resources = contextlib.ExitStack()

    def boot_arguments(self):
        files = guest_files(self.kernel_age)
        return [
            *("-kernel", f"{files}/vmlinuz", "-initrd", f"{files}/initramfs"),
            *("-append", KERNEL_ARGUMENTS),
        ]

    def arguments(self):
        options, folder = self.options, self.folder
        return [
            *("-nodefaults", "-display", "none", "-accel", self.accel or ACCEL),
            *("-m", options["memory"], "-smp", str(options["cpus"])),
            *self.boot_arguments(),
            *("-serial", f"file:{folder}/console.log"),
            *("-serial", f"unix:{folder}/shell,server=on,wait=off"),
            *("-qmp", f"unix:{folder}/qmp,server=on,wait=off"),
            *("-qmp", f"unix:{folder}/qmp-own,server=on,wait=off"),
            *options["extra"],
            *(word for disk in options["disks"] for word in disk.arguments()),
        ]

    def launch(self, *more):
        """Start QEMU with the guest paused."""
        for name in ("shell", "qmp-own"):
            (self.folder / name).unlink(missing_ok=True)
        with open(self.folder / "qemu.log", "w") as log:
            command = [self.qemu, *self.arguments(), "-S", *more]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **self._popen)
        self._resources.callback(self.process.wait)
        self._resources.callback(self.process.kill)
        self._shell = self.connect("shell")
        self._monitor = QEMUMonitorProtocol(self.connect("qmp-own"))
        self._resources.callback(self._close_monitor)
        try:
            self._monitor.connect()
        except Exception as error:
            raise RuntimeError(f"QEMU did not start: {self.log()}") from error
        self._monitor.settimeout(PATIENCE)
        return self

    def connect(self, name):
        sock = self._resources.enter_context(socket.socket(socket.AF_UNIX))

        def connected():
            assert self.process.poll() is None, f"QEMU ended: {self.log()}"
            return sock.connect_ex(str(self.folder / name)) == 0

        wait_for(connected, f"QEMU's socket {name}")
        return sock

    def _close_monitor(self):
        with contextlib.suppress(Exception):
            self._monitor.close()

    def boot(self, patience=PATIENCE):
        self.launch().qmp("cont")
        return self.wait_for_boot(patience)

    def load(self, stream):
        """Start from a migration stream, and leave the guest paused."""
        with open(stream, "rb") as file:
            self._popen["pass_fds"] = [file.fileno()]
            self.launch("-incoming", f"fd:{file.fileno()}")
            del self._popen["pass_fds"]
        try:
            wait_for(lambda: self.status() != "inmigrate", "the stream to load")
        except Exception as error:
            raise RuntimeError(f"the stream did not load: {self.log()}") from error
        return self

    def restored(self, exported, folder, qemu=None):
        """Return the same machine, not yet started, on an export's disks.

        By default that is Debian's QEMU, unless it is too old to have the machine type.
        """
        is_as_old = version_of(self.qemu) == version_of(STOCK_QEMU)
        qemu = qemu or (STOCK_QEMU if is_as_old else self.qemu)
        disks = [
            dataclasses.replace(disk, path=Path(exported, f"{disk.id}.qcow2"), format="qcow2")
            for disk in self.options["disks"]
        ]
        return Vm(folder, qemu=qemu, **self.options | {"disks": disks})

    def kill(self):
        self._resources.close()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()

    def qmp(self, command, **arguments):
        result = self._monitor.cmd(
            command, **{name.replace("_", "-"): value for name, value in arguments.items()}
        )
        self.events += self._monitor.get_events()
        return result

    def pass_fd(self, name, fd):
        self._monitor.send_fd_scm(fd)
        self.qmp("getfd", fdname=name)

    def hmp(self, line):
        return self.qmp("human-monitor-command", command_line=line)

    def status(self):
        return self.qmp("query-status")["status"]

    def event_names(self):
        self.status()
        return [event["event"] for event in self.events]
