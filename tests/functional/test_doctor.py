"""`consnap doctor` on this host, with one thing wrong at a time."""

import os
import shutil
import subprocess

from tests.functional import rig
from tests.guest.libvirtd import Libvirtd
from tests.guest.vm import CONSNAP, PATIENCE, STOCK_QEMU, patched_qemu, version_of

# Its one capability lets it read a checkout that is in someone's home.
AS_NOBODY = (
    *("setpriv", "--reuid", "nobody", "--regid", "nogroup", "--clear-groups"),
    *("--inh-caps", "+dac_read_search", "--ambient-caps", "+dac_read_search"),
)


def read_findings(result):
    """Return the verdict and the text of each check, once the exit status agrees with them."""
    lines = [line.split(None, 2) for line in result.stdout.splitlines()]
    checks = ["kernel", "userfaultfd", "qemu", "libvirt", "store", "data-path", "files"]
    assert [line[1] for line in lines] == checks
    failed = [name for verdict, name, _ in lines if verdict == "FAILED"]
    assert result.returncode == bool(failed), result
    assert result.stderr.endswith(", ".join(failed) + "\n") if failed else not result.stderr
    assert all("; " in text for verdict, _, text in lines if verdict in ("FAILED", "warning"))
    return {name: f"{verdict}: {text}" for verdict, name, text in lines}


def doctor(*arguments, qemu=None, libvirt=None, within=()):
    command = [*within, CONSNAP, "doctor", "--qemu", qemu or patched_qemu(), *arguments]
    command += [] if libvirt else ["--no-libvirt"]
    environment = os.environ | {"LIBVIRT_DEFAULT_URI": libvirt or ""}
    return read_findings(
        subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, env=environment)
    )


def assert_says(finding, verdict, text):
    assert finding.startswith(verdict) and text in finding, finding


def test_a_sound_host_and_a_qemu_that_libvirt_cannot_reach(folder, store):
    with Libvirtd(folder) as libvirtd:
        binary = folder / "qemu-system-x86_64"
        found = doctor("--store", store, qemu=binary, libvirt=libvirtd.uri)
        assert not [text for text in found.values() if text.startswith(("FAILED", "skipped"))]
        assert_says(found["userfaultfd"], "ok", "through /dev/userfaultfd")
        assert_says(found["qemu"], "ok", f"QEMU {version_of(patched_qemu())}")
        assert_says(found["libvirt"], "ok", "can run that QEMU")
        assert not store.exists() and not list(folder.glob("doctor*"))

        (folder / "private").mkdir(0o700)
        found = doctor(qemu=shutil.copy(binary, folder / "private"), libvirt=libvirtd.uri)
        assert_says(found["qemu"], "ok", "with the engine")
        assert_says(found["libvirt"], "FAILED", "private' is closed to the user")
        found = doctor(qemu="/bin/false", libvirt=libvirtd.uri)
        assert_says(found["libvirt"], "FAILED", "cannot run '/bin/false'")


def test_each_failure_is_told_and_none_hides_another(folder):
    nowhere = f"qemu+unix:///system?socket={folder}/none"
    found = doctor("--store", folder / "s", qemu=folder / "q", libvirt=nowhere, within=AS_NOBODY)
    assert_says(found["userfaultfd"], "FAILED", "run as root, or get access to /dev/userfaultfd")
    assert_says(found["qemu"], "FAILED", "consnap build-qemu --install")
    assert_says(found["libvirt"], "FAILED", "start libvirtd")
    assert_says(found["store"], "FAILED", "Permission denied")


def test_a_host_without_the_device_or_the_firmware():
    hide = """
        mount -t tmpfs none /usr/share/seabios && mount -t tmpfs none /dev &&
        mknod -m 666 /dev/null c 1 3 && exec "$@"
    """
    found = doctor(within=["unshare", "--mount", "sh", "-c", hide, "sh"])
    assert_says(found["kernel"], "warning", "no /dev/kvm")
    assert_says(found["userfaultfd"], "warning", "vm.unprivileged_userfaultfd=1")
    assert_says(found["qemu"], "FAILED", "could not load PC BIOS")


def test_another_program_than_the_patched_qemu():
    assert_says(doctor(qemu="/bin/echo")["qemu"], "FAILED", "is not a QEMU")
    found = doctor(qemu=STOCK_QEMU, within=AS_NOBODY)
    assert_says(found["qemu"], "warning", "its VMs get the stock engine")
    assert_says(found["userfaultfd"], "skipped", "the stock engine does without")


def test_folders_that_are_unfit(folder):
    with rig.tmpfs(folder / "small", "size=8M") as small:
        assert_says(doctor("--store", small / "s")["store"], "warning", "is in memory")
        (small / "filler").write_bytes(bytes(15 * 2**19))
        assert_says(doctor("--store", small / "s")["store"], "FAILED", "make room")
        assert_says(doctor("--store", small)["store"], "FAILED", "holds other files")


def test_a_store_in_use_is_fit(new_vm, store):
    with rig.Protect(new_vm().launch(), store) as protect:
        protect.wait_for_points(1)
        assert not doctor("--store", store)["store"].startswith("FAILED")
        protect.wait_for_points(1)
        protect.stop()
