"""On some kernels, KSM takes the write protection off a page that it merges.

A background snapshot then saves what the guest has written since its instant, and cannot tell.
"""

from pathlib import Path

from consnap_agent.monitors.base import Monitor

RUN = Path("/sys/kernel/mm/ksm/run")


def is_running() -> bool:
    try:
        return RUN.read_text().strip() == "1"
    except FileNotFoundError:
        return False


def may_merge(monitor: Monitor) -> bool:
    """The machine's setting is also that of video RAM, which has no backend."""
    by_default = monitor.execute("qom-get", {"path": "/machine", "property": "mem-merge"})
    return bool(by_default) or any(each["merge"] for each in monitor.execute("query-memdev"))
