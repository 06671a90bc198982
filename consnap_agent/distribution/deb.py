"""A Debian package of the patched QEMU, with its AppArmor rules."""

import os
import shutil
import subprocess
import tempfile
from importlib import metadata
from pathlib import Path

from consnap_agent import patched_qemu
from consnap_agent.distribution import origin
from consnap_agent.errors import ConSnapError

NAME = "consnap-qemu"
_RULES = {
    f"/etc/apparmor.d/abstractions/{name}": f"etc/apparmor/{name}"
    for name in ("consnap-qemu", "consnap-libvirtd")
}
_CONTROL = """\
Package: {name}
Version: {version}
Architecture: amd64
Maintainer: The ConSnap developers
Section: otherosfs
Priority: optional
Installed-Size: {kibibytes}
Depends: qemu-system-x86, ipxe-qemu, seabios, {libraries}
Description: QEMU with the ConSnap engine
 It lies beside the system's own QEMU, and uses that one's firmware. Guests
 that are running keep the binary with which they started.
"""


def check_tools() -> None:
    if not all(map(shutil.which, ("dpkg-deb", "dpkg-shlibdeps"))):
        raise ConSnapError("a package takes Debian's dpkg-dev; install that, or use --install")


def _run(*command: str | Path, folder: Path) -> str:
    result = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
    if result.returncode:
        cause = result.stderr.strip().rpartition("\n")[2]
        raise ConSnapError(f"the package was not made ({cause}); mend that, or use --install")
    return result.stdout


def _libraries(binary: Path, scratch: Path) -> str:
    (scratch / "debian").mkdir()
    (scratch / "debian/control").touch()
    return _run("dpkg-shlibdeps", "-O", binary, folder=scratch).strip().partition("=")[2]


def _version(binary: Path) -> str:
    """It rises with each update of QEMU's source, and of ConSnap."""
    built_from = origin.of(str(binary))
    qemu = (built_from.debian or built_from.release).rpartition(":")[2]
    return f"{qemu}+consnap{metadata.version('consnap').replace('.dev', '~dev')}"


def _lay_out(root: Path, binary: Path, version: str, libraries: str) -> None:
    shipped = patched_qemu.shipped
    files = {
        patched_qemu.DEFAULT_PATH: (binary, 0o755),
        f"/usr/share/doc/{NAME}/copyright": (shipped("kvm_patches/COPYING"), 0o644),
        "/DEBIAN/postinst": (shipped("kvm_patches/debian/postinst"), 0o755),
        "/DEBIAN/postrm": (shipped("kvm_patches/debian/postrm"), 0o755),
    } | {path: (shipped(name), 0o644) for path, name in _RULES.items()}
    for name, (source, mode) in files.items():
        path = root / name.lstrip("/")
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, path)
        path.chmod(mode)
    (root / "DEBIAN/conffiles").write_text("".join(f"{path}\n" for path in _RULES))
    (root / "DEBIAN/control").write_text(
        _CONTROL.format(
            name=NAME, version=version, kibibytes=binary.stat().st_size // 1024, libraries=libraries
        )
    )


def make(binary: Path, folder: Path) -> Path:
    """Return the package, which replaces one of the same version in the folder."""
    version = _version(binary)
    package = folder / f"{NAME}_{version}_amd64.deb"
    umask = os.umask(0o022)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not in the folder, whose file system may not keep modes, or may add to them.
        with tempfile.TemporaryDirectory(prefix="consnap-") as name:
            scratch = Path(name)
            _lay_out(scratch / "root", binary, version, _libraries(binary, scratch))
            _run("dpkg-deb", "--root-owner-group", "--build", "root", "new.deb", folder=scratch)
            patched_qemu.install(scratch / "new.deb", package, mode=0o644)
    except OSError as error:
        raise ConSnapError(
            f"cannot make a package in {str(folder)!r}: {error.strerror}; give another folder"
        ) from None
    finally:
        os.umask(umask)
    return package
