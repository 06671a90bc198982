"""Telling a tenant how a protection is getting on."""

import time

from consnap_agent.service.messages import Assignment
from consnap_agent.service.workers import Worker
from consnap_agent.units import SECOND, format_duration

_SILENCE_SECONDS = 30


def judge(assignment: Assignment, is_running: bool, worker: Worker | None) -> tuple[str, str]:
    """Return the state and its reason."""
    if assignment["suspended"]:
        return "suspended", ""
    if not is_running:
        return "idle", "the server is not running"
    if worker and worker.failure:
        return "blocked", worker.failure
    if not worker or not (progress := worker.progress):
        return "starting", ""
    if time.monotonic() - worker.heard_at > _SILENCE_SECONDS:
        return "blocked", "the worker is busy with a restore, or its store does not answer"
    if progress.trouble:
        return "blocked", progress.trouble
    if not progress.points:
        return "starting", "the whole server is being read for a first point"
    if progress.achieved_interval > max(2 * progress.interval, SECOND // 4):
        achieved = format_duration(progress.achieved_interval)
        return "behind", f"points come every {achieved}: the server changes faster than is stored"
    return "protecting", ""
