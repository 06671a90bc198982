"""Runs tests/nested under real KVM, inside an emulated machine that has AMD-V.

That machine is the test guest. It sees this one's files read-only, and has a kernel of its own
in which the tests may add swap, huge pages and tap devices.
"""

import contextlib
import os
import shlex
import subprocess
import sys
import tempfile
from concurrent import futures
from pathlib import Path

import pytest

from tests.guest.vm import ROOT, STOCK_QEMU, Disk, Vm, guest_files, patched_qemu, wait_for
from tests.nested import on_kvm, with_ksm

_PATIENCE = 1800
_SHARE = """
    mount --rbind / "$1" && mount -o remount,bind,ro "$1" &&
    exec /usr/lib/qemu/virtiofsd --socket-path="$2" -o source="$1",cache=always,sandbox=chroot
"""


@pytest.fixture
def host(request):
    """A new one each time, for the tests leave their taps and swap in it."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="consnap-")))
        (folder / "root").mkdir()
        command = ["unshare", "--mount", "sh", "-c", _SHARE, "sh", folder / "root", folder / "fs"]
        daemon = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        stack.callback(daemon.wait)
        stack.callback(daemon.kill)
        wait_for((folder / "fs").exists, "virtiofsd")

        extra = [
            # QEMU 7.2 emulates AVX2 wrongly enough to break NumPy's sorting.
            *("-cpu", "max,avx2=off", "-M", "memory-backend=ram"),
            *("-object", "memory-backend-memfd,id=ram,size=3G,share=on"),
            *("-chardev", f"socket,id=fs,path={folder}/fs"),
            *("-device", "vhost-user-fs-pci,chardev=fs,tag=root"),
        ]
        swap = Disk.create(folder, "swap", "512M", drive="cache=unsafe")
        # With two emulated CPUs, any busy KVM guest soon dies of a triple fault.
        vm = Vm(folder, memory="3G", cpus=1, disks=[swap], extra=extra, qemu=STOCK_QEMU)
        vm.kernel_age = getattr(request, "param", None)
        stack.enter_context(vm).boot()
        vm.run("for m in virtiofs kvm_amd vhost_net tun bridge; do modprobe $m || exit; done")
        vm.run("mount -t virtiofs -o ro root /mnt && mount -t tmpfs -o size=90% t /mnt/mnt")
        vm.run("for d in dev proc sys; do mount --rbind /$d /mnt/$d || exit; done")
        yield vm


def run_while_pressing_a_key(host, command):
    """Emulated AMD-V now and then loses an interrupt, and the next one makes up for it.

    QEMU's svm_helper.c changes the CPU's pending requests without their lock. If that loses the
    one-shot timer's, no other comes, and the KVM guest keeps the CPU for ever.
    """
    with futures.ThreadPoolExecutor() as pool:
        output = pool.submit(host.run, command, _PATIENCE)
        while futures.wait([output], 0.25).not_done:
            host.hmp("sendkey shift")
    return output.result()


def _tests_in(module):
    return [name for name in vars(module) if name.startswith("test_")]


@pytest.mark.timeout(_PATIENCE + 120)
@pytest.mark.parametrize("name", _tests_in(on_kvm))
def test_under_kvm(host, each_qemu, name):
    _run_inside(host, f"on_kvm.py::{name}")


@pytest.mark.timeout(_PATIENCE + 120)
@pytest.mark.parametrize("host", ["oldest"], indirect=True)
@pytest.mark.parametrize("name", _tests_in(with_ksm))
def test_on_an_older_kernel(host, name):
    _run_inside(host, f"with_ksm.py::{name}")


def _run_inside(host, test):
    environment = {
        "CONSNAP_ACCEL": "kvm",
        "CONSNAP_PATIENCE": "300",
        "CONSNAP_QEMU": patched_qemu(),
        "CONSNAP_GUEST": guest_files(),
        "HOME": "/mnt",
        "PATH": os.defpath + ":/usr/sbin",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "PYTHONUNBUFFERED": "1",
        "TMPDIR": "/mnt",
    }
    command = ["chroot", "/mnt", "/usr/bin/env", "-C", ROOT]
    command += [f"{key}={value}" for key, value in environment.items()]
    command += [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"]
    command += ["-W", "ignore::pytest.PytestConfigWarning", "-s", f"tests/nested/{test}"]
    # The console's log is shown if the test never ends.
    output = run_while_pressing_a_key(
        host, f"{shlex.join(map(str, command))} 2>&1 | tee /dev/ttyS0"
    )
    print(output)
    assert "1 passed" in output
