"""Building and installing the patched QEMU, from the sources that come with the package."""

import os
import shutil
import subprocess
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from consnap_agent.errors import ConSnapError

# The AppArmor rules in etc/ name it too.
DEFAULT_PATH = "/usr/local/lib/consnap/qemu-system-x86_64"
# What the build runs on any distribution. QEMU's configure names the libraries that it lacks.
_TOOLS = ("bash", "cc", "flock", "make", "ninja", "patch", "pkg-config", "python3", "rsync", "tar")


def shipped(name: str) -> Path:
    """An editable install has a copy too, but only the checkout's is up to date."""
    installed = [Path(f.locate()) for f in metadata.files("consnap") or () if f.match(name)]
    for path in (Path(__file__).parents[1] / name, *installed):
        if path.exists():
            return path.resolve()
    raise ConSnapError(f"share/consnap/{name} is missing; install ConSnap again")


def _check_packages(wanted: list[str]) -> None:
    query = ["dpkg-query", "--show", "--showformat", "${db:Status-Status} ${Package}\n", *wanted]
    try:
        lines = subprocess.run(query, capture_output=True, text=True).stdout.splitlines()
    except FileNotFoundError:
        raise ConSnapError(
            "this is not Debian, whose source is the default; give QEMU's own with --source"
        ) from None
    if missing := [package for package in wanted if f"installed {package}" not in lines]:
        raise ConSnapError(
            f"the build lacks packages; run: apt-get install --no-install-recommends "
            f"{' '.join(missing)}"
        )


def build(source: Path | None = None, configure_options: Sequence[str] = ()) -> Path:
    """Return the binary, which is in the cache. The steps show on standard error.

    `source` is an archive or a tree of QEMU, to be built in place of Debian's.
    """
    script = shipped("kvm_patches/build.sh")
    if not source:
        _check_packages(script.with_name("build-depends.txt").read_text().split())
    elif missing := [tool for tool in _TOOLS if not shutil.which(tool)]:
        raise ConSnapError(f"the build lacks programs; install: {', '.join(missing)}")
    arguments = ["--source", str(source.absolute()), *configure_options] if source else []
    result = subprocess.run(["bash", script, *arguments], stdout=subprocess.PIPE)
    if result.returncode:
        raise ConSnapError("QEMU was not built; the cause is above")
    return Path(os.fsdecode(result.stdout.splitlines()[-1]))


def install(binary: Path, target: Path, *, mode: int = 0o755) -> None:
    """Guests that run the old binary go on with it. QEMU's user must reach the new one."""
    draft = target.parent / f".{target.name}.new"
    umask = os.umask(0o022)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            shutil.copyfile(binary, draft)
            draft.chmod(mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise ConSnapError(
            f"cannot install {str(binary)!r} as {str(target)!r}: {error.strerror}; run this as "
            "root, or give another path"
        ) from None
    finally:
        os.umask(umask)
