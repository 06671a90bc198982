"""Does this QEMU start a machine, and has it this release's engine?"""

import json
import subprocess
from typing import Any

from consnap_agent.engines.cow import PROTOCOL
from consnap_agent.errors import Unsupported

_REMEDY = "run `consnap build-qemu --install`, or name another with --qemu"
# The guest never runs, but its firmware is loaded.
_MACHINE = "-machine pc -accel tcg -m 16 -S -nodefaults -no-user-config -display none -qmp stdio"
_COMMANDS = ("qmp_capabilities", "query-version", "query-consnap", "quit")
_PATIENCE_SECONDS = 30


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


def check(binary: str) -> str:
    try:
        replies = _ask(binary)
        version = "{major}.{minor}.{micro}".format(**replies["query-version"]["return"]["qemu"])
        engine = replies["query-consnap"].get("return")
    except (AttributeError, KeyError, ValueError):
        raise Unsupported(f"{binary!r} is not a QEMU; {_REMEDY}") from None
    if not engine:
        raise Unsupported(f"{binary!r} has no ConSnap engine; {_REMEDY}")
    if engine["protocol"] != PROTOCOL:
        raise Unsupported(
            f"the engine of {binary!r} speaks protocol {engine['protocol']!r}, not {PROTOCOL}; "
            f"{_REMEDY}"
        )
    return f"{binary!r} is QEMU {version} with the engine"
