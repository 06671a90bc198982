"""Whether nova-compute runs with the driver, and that can read the handover folder."""

import os
import time
from pathlib import Path

from consnap_agent.service.handover import FILE_MODE
from consnap_agent.service.nova_driver import fill_notice, signs

# The driver gives its sign on this file, whose time says when the agent last saw that.
NAME = "driver"
# So that a restart of nova-compute raises no alarm
GRACE_SECONDS = 20
FAULT = (
    "the server cannot be restored on its host, where nova-compute is down, lacks ConSnap's "
    "driver or cannot read the handover folder; ask the cloud's operator to mend that"
)


def is_present(handover_dir: str) -> bool:
    return signs.is_given(Path(handover_dir, NAME))


def fault(handover_dir: str, grace_seconds: float = GRACE_SECONDS) -> str:
    """Return, in words for a tenant, why this host cannot restore its servers, or nothing."""
    path = Path(handover_dir, NAME)
    try:
        for each in (path, path.with_name(fill_notice.SIGN)):
            if not each.exists():
                each.touch()
                each.chmod(FILE_MODE)
        if is_present(handover_dir):
            os.utime(path)
            return ""
        return FAULT if abs(time.time() - path.stat().st_mtime) >= grace_seconds else ""
    except OSError:
        return FAULT
