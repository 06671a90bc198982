"""In an agent's path, this holds back its fills' background pass while a file exists."""

import os
import sys
import time

if any(
    word in ("consnap_agent.service.restore_job", "consnap_agent.restore.instant.serving")
    for word in sys.orig_argv
):
    from consnap_agent.restore.instant.filler import Filler

    background = Filler._background

    def waiting(filler):
        while os.path.exists(os.environ["CONSNAP_HOLD_BACK"]):
            yield time.sleep(0.005)
        yield from background(filler)

    Filler._background = waiting
