"""The story that tools/demo.sh tells."""

import datetime
import shlex
import signal
import subprocess
import tempfile
import time
from pathlib import Path

from tests.guest.vm import CONSNAP, Disk, Vm, wait_for

FILES = "cd /mnt && md5sum *"
VM = ("--qmp", "qmp")


def say(text: str) -> None:
    print(f"\n== {text}", flush=True)


def start(folder: Path, command: str, *arguments: str) -> subprocess.Popen[bytes]:
    words = [command, "--store", "store", *arguments]
    print(f"$ consnap {shlex.join(words)}", flush=True)
    return subprocess.Popen([CONSNAP, *words], cwd=folder)


def finish(process: subprocess.Popen[bytes]) -> None:
    if process.wait():
        raise SystemExit("the demo failed")


def show(vm: Vm, command: str) -> str:
    output: str = vm.run(command)
    print(f"\nguest# {command}\n{output}".rstrip(), flush=True)
    return output


def has_points(folder: Path) -> bool:
    command = [CONSNAP, "points", "--store", "store", "--limit", "1", "-f", "value"]
    return bool(subprocess.run(command, cwd=folder, capture_output=True, check=False).stdout)


def damage(vm: Vm) -> str:
    """Return the time just before the damage."""
    before = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
    show(vm, "killall workload; shred -n 1 -u /mnt/*; sync; ls /mnt | wc -l")
    time.sleep(1)
    return before


def check(vm: Vm, files: str, pid: int) -> None:
    # Dropping the caches makes the guest read the files from its disk.
    vm.run("echo 3 >/proc/sys/vm/drop_caches")
    (load,) = vm.check()
    if show(vm, FILES) != files or load.pid != pid:
        raise SystemExit("the guest did not come back as it was")
    print(f"The files are intact, and the same process ({pid}) runs on with its memory checked.")


def main(folder: Path) -> None:
    say("Booting a guest with three files on its disk and a process that works on 32 MiB")
    with Vm(folder, disks=[Disk.create(folder, "disk0", "64M", "qcow2")]) as vm:
        vm.boot().run("mke2fs -q /dev/vda && mount /dev/vda /mnt && rm -rf /mnt/lost+found")
        vm.run("for f in ledger orders photos; do workload noise 2 >/mnt/$f; done; sync")
        vm.run("workload ram 32 1000")
        files, pid = show(vm, FILES), vm.loads()[0].pid

        say("Protecting it ten times a second")
        protect = start(folder, "protect", *VM, "--interval", "100ms")
        try:
            wait_for(lambda: protect.poll() is not None or has_points(folder), "the first point")
            time.sleep(5)
            say("The guest kills the process and shreds the files")
            before = damage(vm)

            say("Rewinding the running VM to the instant before")
            finish(start(folder, "rewind", *VM, before))
            check(vm, files, pid)
            time.sleep(2)

            say("The guest does it again, and this time QEMU is killed too")
            before = damage(vm)
        finally:
            protect.send_signal(signal.SIGINT)
        finish(protect)

    say("Bringing the instant back cold, on Debian's unpatched QEMU")
    finish(start(folder, "export", before, "restored"))
    with vm.restored(folder / "restored", folder) as copy:
        copy.load(folder / "restored/state.migration").qmp("cont")
        check(copy, files, pid)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="consnap-demo-") as name:
        main(Path(name))
