"""The engine's jobs and block nodes in QEMU."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

from consnap_agent.engines.stock import PREFIX
from consnap_agent.errors import CommandError
from consnap_agent.monitors.base import Monitor

_POLL_SECONDS = 0.005


def _ours(monitor: Monitor) -> list[dict[str, Any]]:
    return [job for job in monitor.execute("query-jobs") if job["id"].startswith(PREFIX)]


def are_at_work(monitor: Monitor) -> bool:
    return any(job["status"] != "concluded" for job in _ours(monitor))


def finish(monitor: Monitor, attend: Callable[[], None] = lambda: None) -> None:
    """See them all through, and then raise CommandError if one has failed."""
    failure = ""
    while jobs := _ours(monitor):
        for job in jobs:
            # To complete a mirror would move the guest's disk to the spool.
            if (job["type"], job["status"]) == ("commit", "ready"):
                # It stays ready for a while after it has been told.
                with contextlib.suppress(CommandError):
                    monitor.execute("job-complete", {"id": job["id"]})
            elif job["status"] == "concluded":
                failure = failure or job.get("error", "")
                monitor.execute("job-dismiss", {"id": job["id"]})
        if any(job["status"] != "concluded" for job in jobs):
            attend()
            time.sleep(_POLL_SECONDS)
    if failure:
        raise CommandError("GenericError", failure)


def finish_mirrors(monitor: Monitor, attend: Callable[[], None]) -> None:
    """End them once each has been level with its disk. Raises CommandError if one has failed."""
    while True:
        found = _ours(monitor)
        if failures := [job["error"] for job in found if "error" in job]:
            raise CommandError("GenericError", failures[0])
        if all(job["status"] == "ready" for job in found):
            break
        attend()
        time.sleep(_POLL_SECONDS * 10)
    abandon(monitor)


def abandon(monitor: Monitor) -> None:
    """Copies are cancelled. A commit must end, or it would leave a disk on the spool."""
    for job in _ours(monitor):
        if job["type"] in ("backup", "mirror"):
            with contextlib.suppress(CommandError):
                monitor.execute("job-cancel", {"id": job["id"]})
    with contextlib.suppress(CommandError):
        finish(monitor)


def nodes(monitor: Monitor) -> list[dict[str, Any]]:
    return list(monitor.execute("query-named-block-nodes", {"flat": True}))


def close_nodes(monitor: Monitor) -> None:
    for node in nodes(monitor):
        if node["node-name"].startswith(PREFIX):
            monitor.execute("blockdev-del", {"node-name": node["node-name"]})
