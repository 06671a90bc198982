"""The patched QEMU beyond the build host: from an archive, as a package, and out of date."""

import os
import re
import shutil
import tarfile
from pathlib import Path

import pytest

from consnap_agent.distribution import origin
from consnap_agent.patched_qemu import DEFAULT_PATH
from tests.functional import rig
from tests.functional.test_command import on_a_terminal
from tests.functional.test_doctor import assert_says, doctor
from tests.functional.test_wheel import run
from tests.guest.vm import CONSNAP, ROOT, STOCK_QEMU, Disk, patched_qemu, version_of


def script(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def source_of(folder, release):
    (folder / "qemu").mkdir(exist_ok=True)
    (folder / "qemu/VERSION").write_text(f"{release}\n")
    with tarfile.open(folder / "qemu.tar.gz", "w:gz") as archive:
        archive.add(folder / "qemu", f"qemu-{release}")
    return folder / "qemu", folder / "qemu.tar.gz"


@pytest.mark.timeout(1800)
def test_an_archive_is_built_without_apt_and_protects_a_guest(folder, new_vm, store):
    """The archive is upstream's less its firmware, and has none of Debian's patches."""
    fetch = """
        . "$0/kvm_patches/private-apt.sh" && cd "$1" && private_apt_init "$PWD/apt" deb-src &&
        apt-get "${PRIVATE_APT[@]}" -qq source --download-only qemu
    """
    run("bash", "-c", fetch, ROOT, folder)
    (archive,) = folder.glob("qemu_*.orig.tar.xz")
    archive = archive.rename(folder / "the source.tar.xz")
    for name in ("apt", "apt-get", "dpkg", "dpkg-query"):
        script(folder / "bin" / name, f"touch '{folder}/used'; exit 1")

    command = [CONSNAP, "build-qemu", "--source", archive, "--without", "Spice, libiscsi"]
    qemu = run(*command, PATH=f"{folder}/bin:{os.environ['PATH']}").stdout.strip()
    assert not (folder / "used").exists()
    libraries = run("readelf", "--dynamic", qemu).stdout
    assert "librbd" in libraries and "spice" not in libraries and "iscsi" not in libraries
    # It may well be older than the system's, and be warned of.
    assert "with the engine" in doctor(qemu=qemu)["qemu"]

    vm = new_vm(qemu=qemu, disks=[Disk.create(folder, "disk0")]).boot()
    vm.run("workload ram 4 0 && workload disk /dev/vda 2 0")
    with rig.Session(vm, store) as session:
        point = session.assert_exact()
    rig.consnap("rewind", "--qmp", vm.qmp_path, "--store", store, point.id)
    vm.check()


@pytest.mark.parametrize(
    ("release", "cause"),
    [
        ("9.1.0", "no patches for QEMU '9.1'; there are some for: 10.0 7.2"),
        ("7.2.50", "not a release"),
        ("a wheel", "is not QEMU's source"),
    ],
)
def test_a_source_that_does_not_fit_is_refused_before_any_work(folder, release, cause):
    for source in source_of(folder, release):
        result = run(
            CONSNAP, "build-qemu", "--source", source, status=1, CONSNAP_CACHE=f"{folder}/cache"
        )
        assert cause in result.stderr
    assert not (folder / "cache").exists()


def test_a_tree_that_the_patches_do_not_fit_is_left_as_it_was(folder):
    tree, _ = source_of(folder, "7.2.1")
    (tree / "pc-bios").mkdir()
    (tree / "pc-bios/meson.build").write_text("if unpack_edk2_blobs\n")
    before = {path: path.is_file() and path.read_text() for path in tree.rglob("*")}
    result = run(CONSNAP, "build-qemu", "--source", tree, status=1, CONSNAP_CACHE=f"{folder}/cache")
    assert "the hook 0001-consnap-build-the-engine.patch does not fit" in result.stderr
    assert {path: path.is_file() and path.read_text() for path in tree.rglob("*")} == before


def test_a_terminal_shows_how_far_the_build_is(folder, monkeypatch):
    tree, _ = source_of(folder, "7.2.1")
    script(folder / "bin/rsync", "echo '[30/120] Compiling'; exit 1")
    monkeypatch.setenv("PATH", f"{folder}/bin:{os.environ['PATH']}")
    monkeypatch.setenv("CONSNAP_CACHE", f"{folder}/cache")
    _, drawn, failure = on_a_terminal("build-qemu", "--source", tree, status=1)
    assert re.fullmatch(r" +25% of 120 steps, \d+ s", drawn)
    assert failure.startswith("[30/120] Compiling")


def test_arguments_that_cannot_work(folder):
    (folder / "file").write_text("no archive")
    assert "give the folder" in rig.refusal("build-qemu", "--deb", folder / "file")
    assert "give another folder" in rig.refusal("build-qemu", "--deb", folder / "file/below")
    assert "goes with --source" in rig.refusal("build-qemu", "--without", "spice")
    for name, cause in (("none", "there is no"), ("file", "is not QEMU's source")):
        assert cause in run(CONSNAP, "build-qemu", "--source", folder / name, status=1).stderr
    assert "list of features" in rig.refusal("build-qemu", "--without", "a;b")


def test_the_package_installs_twice_and_is_purged_beside_the_operators_own_rules(folder):
    package = rig.consnap("build-qemu", "--deb", folder / "new folder").stdout.strip()
    depends = run("dpkg-deb", "--field", package, "Depends").stdout
    assert "librbd1" in depends and "qemu-system-x86" in depends
    run("apt-get", "--simulate", "install", package)

    root = folder / "root"
    rules = root / "etc/apparmor.d"
    (rules / "local").mkdir(parents=True)
    (rules / "local/usr.sbin.libvirtd").write_text("/srv/own r,")
    dpkg = ["dpkg", f"--root={root}", f"--log={folder}/log", "--force-script-chrootless"]
    for _ in range(2):
        run(*dpkg, "--force-depends", "--install", package)

    binary = root / DEFAULT_PATH.lstrip("/")
    assert binary.read_bytes() == Path(patched_qemu()).read_bytes()
    assert_says(doctor(qemu=binary)["qemu"], "ok", "with the engine")
    assert {path.stat().st_mode & 0o777 for path in (binary, binary.parent)} == {0o755}
    for name, profile, own in (
        ("consnap-qemu", "abstractions/libvirt-qemu", []),
        ("consnap-libvirtd", "usr.sbin.libvirtd", ["/srv/own r,"]),
    ):
        assert DEFAULT_PATH in (rules / "abstractions" / name).read_text()
        lines = (rules / "local" / profile).read_text().splitlines()
        assert lines == [*own, f"include if exists <abstractions/{name}>"]

    run(*dpkg, "--purge", "consnap-qemu")
    left = "".join(path.read_text() for path in rules.rglob("*") if path.is_file())
    assert left == "/srv/own r,\n" and not binary.exists()


def test_doctor_warns_once_debians_qemu_has_had_an_update(folder):
    built_from = origin.of(patched_qemu()).debian
    assert_says(doctor()["qemu"], "ok", "with the engine")
    for installed, verdict in ((f"{built_from}.1", "warning"), (f"{built_from}~1", "ok")):
        (folder / "status").write_text(
            "Package: qemu-system-x86\nStatus: install ok installed\nArchitecture: amd64\n"
            f"Maintainer: none\nDescription: none\nVersion: {installed}\n"
        )
        found = doctor(within=["env", f"DPKG_ADMINDIR={folder}"])["qemu"]
        assert_says(found, verdict, installed if verdict == "warning" else "with the engine")


def test_without_debians_package_doctor_goes_by_the_systems_version_and_date(folder):
    binary = shutil.copy(patched_qemu(), folder / "qemu")
    release = origin.of(patched_qemu()).release

    def beside(system_release, seconds_later):
        system = script(folder / "system", f"echo 'QEMU emulator version {system_release} (el9)'")
        os.utime(system, (0, os.stat(binary).st_mtime + seconds_later))
        swap = f'mount --bind {system} {STOCK_QEMU} && DPKG_ADMINDIR={folder} exec "$@"'
        return doctor(qemu=binary, within=["unshare", "--mount", "sh", "-c", swap, "sh"])["qemu"]

    later = f"{version_of(binary)}.49"
    assert_says(beside(release, -60), "ok", "with the engine")
    assert_says(beside(later, -60), "warning", f"the system's is at {later}")
    assert_says(beside(release, 60), "warning", "was built after it")
