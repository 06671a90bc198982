"""Does this QEMU start a machine, and which engine does it get?"""

import functools
import json
import os
import shutil
import subprocess
from typing import Any

from consnap_agent import patched_qemu
from consnap_agent.distribution import origin
from consnap_agent.doctor.findings import Concern
from consnap_agent.engines.cow import PROTOCOL
from consnap_agent.engines.stock.support import OLDEST_QEMU
from consnap_agent.errors import Unsupported

_REMEDY = "run `consnap build-qemu --install`, or name another with --qemu"
# The guest never runs, but its firmware is loaded.
_MACHINE = "-machine pc -accel tcg -m 16 -S -nodefaults -no-user-config -display none -qmp stdio"
_COMMANDS = ("qmp_capabilities", "query-version", "query-consnap", "quit")
_PATIENCE_SECONDS = 30


def default() -> str:
    patched = patched_qemu.DEFAULT_PATH
    return patched if os.path.exists(patched) else shutil.which("qemu-system-x86_64") or patched


def _ask(binary: str) -> dict[str, Any]:
    """Return the replies by command."""
    script = "".join(json.dumps({"execute": name, "id": name}) + "\n" for name in _COMMANDS)
    try:
        result = subprocess.run(
            [binary, *_MACHINE.split()],
            input=script,
            capture_output=True,
            errors="replace",
            timeout=_PATIENCE_SECONDS,
        )
    except OSError as error:
        raise Unsupported(f"cannot run {binary!r}: {error.strerror}; {_REMEDY}") from None
    except subprocess.TimeoutExpired:
        raise Unsupported(f"{binary!r} does not answer; {_REMEDY}") from None
    if result.returncode:
        cause = result.stderr.strip().partition("\n")[0][:200] or f"status {result.returncode}"
        raise Unsupported(
            f"{binary!r} cannot start a machine ({cause}); install Debian's qemu-system-x86 for "
            f"its libraries and firmware, then {_REMEDY}"
        )
    return {reply.get("id"): reply for reply in map(json.loads, result.stdout.splitlines())}


@functools.cache
def _examine(binary: str) -> tuple[tuple[int, ...], Any]:
    """Return its version, and what it says of its engine."""
    try:
        replies = _ask(binary)
        version = replies["query-version"]["return"]["qemu"]
        numbers = tuple(version[part] for part in ("major", "minor", "micro"))
        return numbers, replies["query-consnap"].get("return")
    except (AttributeError, KeyError, ValueError):
        raise Unsupported(f"{binary!r} is not a QEMU; {_REMEDY}") from None


def is_unpatched(binary: str) -> bool:
    try:
        return not _examine(binary)[1]
    except Unsupported:
        return False


def check(binary: str) -> str:
    numbers, engine = _examine(binary)
    version = ".".join(map(str, numbers))
    if not engine and numbers < OLDEST_QEMU:
        raise Unsupported(f"{binary!r} is QEMU {version}, too old for the stock engine; {_REMEDY}")
    if not engine:
        raise Concern(
            f"{binary!r} is an unpatched QEMU {version}, so its VMs get the stock engine, with a "
            f"point every 10 s at best; for more, {_REMEDY}"
        )
    if engine["protocol"] != PROTOCOL:
        raise Unsupported(
            f"the engine of {binary!r} speaks protocol {engine['protocol']!r}, not {PROTOCOL}; "
            f"{_REMEDY}"
        )
    found = f"{binary!r} is QEMU {version} with the engine"
    if update := origin.missed_update(binary):
        raise Concern(
            f"{found}, but {update}, so it may lack security fixes; build it again from the "
            "newest source with `consnap build-qemu`, and install that"
        )
    return found
