"""Telling a tenant how a protection is getting on."""

import time
from typing import NamedTuple

from consnap_agent.errors import Cause, ConSnapError
from consnap_agent.progress import Progress
from consnap_agent.service.messages import Assignment
from consnap_agent.service.workers import Worker
from consnap_agent.units import SECOND, format_duration

_SILENCE_SECONDS = 30
# An epoch that is given up for one of these is tried again at once, and as a rule succeeds.
_FLEETING = frozenset({Cause.BUSY, Cause.LAYOUT_CHANGED, Cause.STAGING_FULL})
# In a request these may be the tenant's to mend, but in a worker they are the host's.
_OF_THE_HOST = frozenset({Cause.INVALID_VALUE, Cause.DAMAGED, Cause.OTHER})
_GRACE = 3 * SECOND
_DELAY_REMEDIES = {
    Cause.IO_LIMIT: "; raise any I/O limit in the policy, or ask the operator about the host's",
    Cause.SLOW_STORE: "; if this lasts, choose a longer interval, or ask the operator",
}


class Condition(NamedTuple):
    """The reason is still in the host's terms: see `refusals.for_tenant`."""

    state: str
    cause: Cause | None = None
    reason: str = ""

    @property
    def as_error(self) -> ConSnapError:
        return ConSnapError(self.reason, cause=self.cause)


def _of_failure(cause: Cause, failure: str) -> Condition:
    if cause in _OF_THE_HOST:
        failure = f"{failure.partition('; ')[0]}; ask the operator"
    return Condition("blocked", cause, failure)


def _of_progress(progress: Progress, wanted_interval: int) -> Condition:
    cause = Cause.named(progress.cause)
    if progress.trouble and (cause not in _FLEETING or progress.troubled_for > _GRACE):
        return Condition("blocked", cause, progress.trouble)
    if not progress.points:
        reason = "the whole server is being read for a first point"
        return Condition("starting", Cause.FIRST_POINT, reason)
    if progress.is_behind():
        cause, achieved = Cause.named(progress.delay_cause), progress.achieved_interval
        reason = f"points come every {format_duration(achieved)}: {progress.delay}"
        return Condition("behind", cause, reason + _DELAY_REMEDIES.get(cause, ""))
    if progress.engine == "stock" and progress.interval > wanted_interval:
        reason = (
            f"points come every {format_duration(progress.interval)}, for the stock engine reads "
            "all RAM for each; choose that interval, or hard reboot the server once its host has "
            "the patched QEMU"
        )
        return Condition("behind", Cause.INTERVAL_TOO_SHORT, reason)
    return Condition("protecting")


def assess(assignment: Assignment, is_running: bool, worker: Worker | None) -> Condition:
    if assignment["suspended"]:
        return Condition("suspended")
    if not is_running:
        return Condition("idle", Cause.NOT_RUNNING, "the server is not running")
    if worker and worker.failure:
        return _of_failure(worker.cause, worker.failure)
    if not worker or not (progress := worker.progress):
        return Condition("starting")
    if time.monotonic() - worker.heard_at > _SILENCE_SECONDS:
        reason = "a restore is under way, or the store does not answer"
        return Condition("blocked", Cause.WORKER_SILENT, reason)
    return _of_progress(progress, assignment["policy"]["interval"])


def judge(assignment: Assignment, is_running: bool, worker: Worker | None) -> tuple[str, str]:
    """Return the state and its reason."""
    state, _, reason = assess(assignment, is_running, worker)
    return state, reason
