"""Whether and when to attach again, after QEMU has gone or the VM has become unfit."""

import time

from consnap_agent.errors import IntervalTooShort, MonitorError, NoEngine, Unsupported
from consnap_agent.monitors.address import Address
from consnap_agent.protecting.trouble import Trouble
from consnap_agent.units import DAY, MILLISECOND, SECOND

_PAUSE = 200 * MILLISECOND
_PAUSE_IF_UNFIT = 2 * SECOND
# A domain is known to come back; a bare QEMU that has ended seldom does.
_PATIENCE = {"qmp": 5 * SECOND, "libvirt": 36500 * DAY}


class Reconnection:
    def __init__(self, address: Address, patience: int | None) -> None:
        self._patience = _PATIENCE[address.monitor] if patience is None else patience
        # The error with which QEMU went away, and when to give it up
        self._outage: tuple[MonitorError, int] | None = None

    def attached(self) -> None:
        self._outage = None

    def lost(self, error: MonitorError | Unsupported) -> tuple[Trouble, int]:
        """Return what to report and when to try again, or raise if waiting is of no use."""
        now = time.monotonic_ns()
        if isinstance(error, NoEngine | IntervalTooShort):
            raise error
        if isinstance(error, Unsupported):
            # What was plugged in may be unplugged again.
            self._outage = None
            return Trouble(error.cause, str(error)), now + _PAUSE_IF_UNFIT

        first, give_up_at = self._outage = self._outage or (error, now + self._patience)
        if now >= give_up_at:
            raise MonitorError(
                f"{first}; the points are safe, and `consnap protect` goes on from them once the "
                "VM is back"
            ) from None
        return Trouble(first.cause, f"{first}; waiting for it to come back"), now + _PAUSE
