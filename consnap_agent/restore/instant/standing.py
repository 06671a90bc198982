"""How a fill stands, and what its owner can do about it."""

import dataclasses
import socket

from consnap_agent.engines import cow_fill
from consnap_agent.errors import Cause
from consnap_agent.restore.instant import boot_guard
from consnap_agent.store import fills
from consnap_agent.store.backend import Backend
from consnap_agent.store.fills import Fill, Status
from consnap_agent.store.history import History
from consnap_agent.store.records import Kind
from consnap_agent.units import format_size


@dataclasses.dataclass(frozen=True)
class Standing:
    state: str
    cause: Cause
    reason: str


def is_here(fill: Fill) -> bool:
    return fill.host == socket.gethostname() and cow_fill.is_listening(fill.name)


def has_died(fill: Fill) -> bool:
    return fill.host == socket.gethostname() and not cow_fill.is_listening(fill.name)


def forget(backend: Backend, fill: Fill) -> None:
    """Once the VM's disks hold one instant again."""
    if fill.domain:
        boot_guard.lift(fill.domain)
    fills.remove(backend, fill.name)


def describe_progress(status: Status) -> str:
    waiting = f"; waiting for the store: {status.trouble}" if status.trouble else ""
    return f"{status.per_cent}%, {format_size(status.done)} of {format_size(status.total)}{waiting}"


def _last_point(history: History, fill: Fill) -> int:
    """A protection that came later may have taken points of the mixed disks."""
    points = history.catalog.all_records()
    ids = points["id"][(points["series"] == fill.name) & (points["kind"] != Kind.HIDDEN)]
    return int(ids[-1]) if len(ids) else fill.point


def of_death(history: History, fill: Fill) -> str:
    point = _last_point(history, fill)
    remedy = (
        f"`consnap restore` point {point}"
        if fill.domain
        else f"start QEMU with -S, and `consnap rewind` it to point {point}"
    )
    return (
        f"the QEMU of {fill.vm} ended while point {fill.point} was being loaded, so its disks are "
        f"half loaded and must not boot; {remedy}"
    )


def of_failure(fill: Fill, failure: str) -> str:
    other = f"point {fill.safety}, which undoes it" if fill.safety else "a sound point"
    way = "`consnap rewind` to" if fill.is_own else "end the VM, and `consnap restore`"
    hung = "; if QEMU does not answer, end it and restore that cold" if fill.is_own else ""
    return (
        f"point {fill.point} cannot be loaded to its end ({failure}), so {fill.vm} is paused or "
        f"waits; mend that and repeat the command, or {way} {other}{hung}"
    )


def cause_of(is_damage: bool) -> Cause:
    return Cause.DAMAGED if is_damage else Cause.QEMU_FAILED


def of(history: History, fill: Fill) -> Standing:
    status = Status.read(history.backend, fill.name)
    if has_died(fill):
        return Standing("half_loaded", Cause.QEMU_FAILED, of_death(history, fill))
    if status.failure:
        return Standing("stuck", cause_of(status.is_damage), of_failure(fill, status.failure))
    reason = f"point {fill.point} is being loaded into {fill.vm}: {describe_progress(status)}"
    if not fills.is_served(history.backend, fill.name):
        reason += (
            f"; nothing is loading it, so the guest may be waiting; on {fill.host}, repeat the "
            "command or run `consnap protect`"
        )
        return Standing("loading", Cause.WORKER_SILENT, reason)
    return Standing("loading", Cause.BUSY, reason)
