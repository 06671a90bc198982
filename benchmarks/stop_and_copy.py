"""The paper's baseline: incremental, with the guest paused until each point is durable.

    python -m benchmarks.stop_and_copy SOCKET STORE INTERVAL

It has ConSnap's dirty tracking and store, and no copy-on-write. As in the paper, the guest runs
for the whole interval between two pauses. Each point's duration is its pause.
"""

import sys
import time
from typing import Any

from consnap_agent import allocator, conf
from consnap_agent.capture import Capturer
from consnap_agent.engines.cow import CowEngine
from consnap_agent.flush import FlushController
from consnap_agent.monitors.qmp import QmpMonitor
from consnap_agent.store.file_backend import FileBackend
from consnap_agent.store.store import Store
from consnap_agent.store.writer import Writer
from consnap_agent.units import SECOND


class _UnprotectingEngine(CowEngine):
    def attach_arguments(self, settings: conf.Settings) -> dict[str, Any]:
        return super().attach_arguments(settings) | {"x-skip-copy-on-write": True}


def main(socket: str, store: str, interval: str) -> None:
    allocator.keep_batches_resident()
    settings, monitor = conf.load(interval=interval), QmpMonitor(socket)
    writer = Writer(Store(FileBackend(store)), monitor.identity())
    capturer = Capturer(monitor, _UnprotectingEngine(monitor, settings), writer, FlushController())
    while True:
        monitor.execute("stop")
        epoch = capturer.take_point()
        monitor.execute("cont")
        assert epoch.point, epoch.end
        time.sleep(settings.interval / SECOND)


if __name__ == "__main__":
    main(*sys.argv[1:])
