"""Runs `consnap`, and kills it outright at a chosen step: dying.py STEP ARGUMENT..."""

import os
import shutil
import signal
import sys

from consnap_agent.cli import main
from consnap_agent.cli.progress_line import ProgressLine
from consnap_agent.engines import cow, cow_fill, cow_stream
from consnap_agent.keys import conversion
from consnap_agent.restore import rewind
from consnap_agent.restore.instant import filler, serving
from consnap_agent.store import fills, intent, pins

# The function before which it dies, and at which call
STEPS = {
    "paused": (pins, "add", 1),
    "intent-written": (cow.CowEngine, "reset", 1),
    "reset": (cow.CowEngine, "load", 1),
    "half-written": (cow_stream, "encode", 3),
    "loaded": (rewind.Rewinder, "_start_branch", 1),
    "branched": (intent, "clear", 1),
    # Of instant restores
    "armed": (fills.Fill, "write", 1),
    "reset-for-a-fill": (cow.CowEngine, "load_instantly", 1),
    "devices-waiting": (filler.Filler, "_serve", 1),
    "half-filled": (filler.Filler, "_pass_over", 2),
    "filled": (serving, "_conclude", 1),
    "forgotten": (cow_fill.FillChannel, "dismiss", 1),
    # Of `key encrypt`
    "half-encrypted": (ProgressLine, "show", 3),
    "encrypted": (conversion, "_prepare_switch", 1),
    "switching": (shutil, "rmtree", 3),
}

if __name__ == "__main__":
    owner, name, fatal_call = STEPS[sys.argv[1]]
    original, calls = getattr(owner, name), []

    def dying(*arguments, **options):
        calls.append(None)
        if len(calls) == fatal_call:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments, **options)

    setattr(owner, name, dying)
    sys.exit(main.main(sys.argv[2:]))
