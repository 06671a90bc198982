"""What a QEMU binary was built from, and whether the system's own has moved on since."""

import dataclasses
import os
import re
import subprocess

from consnap_agent.errors import Unsupported

_SYSTEM_PATHS = ("/usr/bin/qemu-system-x86_64", "/usr/libexec/qemu-kvm")
_PATIENCE_SECONDS = 30


@dataclasses.dataclass(frozen=True)
class Origin:
    release: str
    # The version of Debian's source package, if kvm_patches/build.sh took that
    debian: str | None

    @property
    def numbers(self) -> tuple[int, ...]:
        return tuple(map(int, self.release.split(".")))


def _output(*command: str) -> str | None:
    try:
        result = subprocess.run(
            command, capture_output=True, errors="replace", timeout=_PATIENCE_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    return None if result.returncode else result.stdout


def of(binary: str) -> Origin:
    line = _output(binary, "--version") or ""
    if not (match := re.search(r"version (\d+\.\d+\.\d+)(?: \(ConSnap on Debian (\S+)\))?", line)):
        raise Unsupported(f"{binary!r} does not tell its version; build it again")
    return Origin(*match.groups())


def missed_update(binary: str) -> str | None:
    """Say what the system's QEMU has that this one seems to lack."""
    own = of(binary)
    query = ("dpkg-query", "--show", "--showformat", "${source:Version}", "qemu-system-x86")
    if own.debian and (installed := _output(*query)):
        is_older = _output("dpkg", "--compare-versions", own.debian, "lt", installed) is not None
        return f"Debian's is at {installed}, and it has only {own.debian}" if is_older else None

    if not (path := next(filter(os.path.exists, _SYSTEM_PATHS), None)):
        return None
    try:
        system = of(path)
    except Unsupported:
        return None
    if system.numbers > own.numbers:
        return f"the system's is at {system.release}"
    # Distributions add fixes without raising the version. A package keeps its files' dates.
    if os.stat(path).st_mtime > os.stat(binary).st_mtime:
        return "the system's was built after it"
    return None
