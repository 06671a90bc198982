"""Running the user's command on a clone."""

import contextlib
import os
import signal
import subprocess
from collections.abc import Sequence

from consnap_agent.bisection.clone import Clone
from consnap_agent.bisection.search import Verdict
from consnap_agent.errors import ConSnapError

_SKIP = 125
_LAST_BAD = 127
_POLL_SECONDS = 0.1
_END_SECONDS = 2


def _end(process: subprocess.Popen[bytes]) -> None:
    """With all that it has started."""
    with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
        os.killpg(process.pid, signal.SIGTERM)
        process.wait(_END_SECONDS)
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def judge(clone: Clone, command: Sequence[str]) -> Verdict:
    """The exit codes are those of `git bisect run`."""
    process = subprocess.Popen(
        [*clone.prefix, *command],
        stdin=subprocess.DEVNULL,
        env=os.environ | clone.variables,
        start_new_session=True,
    )
    try:
        while process.returncode is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_POLL_SECONDS)
            clone.check()
    finally:
        _end(process)
    if not 0 <= (code := process.returncode) <= _LAST_BAD:
        how = f"exited with {code}" if code > 0 else f"was ended by signal {-code}"
        raise ConSnapError(f"the command {how}, which gives the search up")
    return Verdict.SKIPPED if code == _SKIP else Verdict.BAD if code else Verdict.GOOD
