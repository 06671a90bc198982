"""The process that protects one VM. It ends when its input closes, or when the VM stops."""

import contextlib
import dataclasses
import os
import signal
import sys
from typing import NotRequired, TypedDict

from consnap_agent.conf import Settings
from consnap_agent.errors import Cause, ConSnapError, IntervalTooShort, MonitorError, NoEngine
from consnap_agent.flush import FlushMode
from consnap_agent.lines import Lines
from consnap_agent.monitors.address import Address
from consnap_agent.progress import Progress
from consnap_agent.protection import Protection
from consnap_agent.service.children import Setup
from consnap_agent.service.keeping.rekeying import encrypt_if_clear


class Pace(TypedDict):
    interval: int
    # 0 for none
    io_limit: int
    room: NotRequired[int | None]


def _at_pace(settings: Settings, pace: Pace) -> Settings:
    paced = FlushMode.FIXED if settings.flush_mode == FlushMode.FIXED else FlushMode.ADAPTIVE
    mode = paced if pace["io_limit"] else FlushMode.OFF
    return dataclasses.replace(
        settings, flush_mode=mode, interval=pace["interval"], io_limit=pace["io_limit"]
    )


def explain(error: Exception) -> str:
    """Add the remedy that a tenant has."""
    if isinstance(error, NoEngine):
        return "the server was started without ConSnap's engine; hard reboot it once"
    if isinstance(error, IntervalTooShort):
        return f"{error}; a hard reboot gives it the patched QEMU, if its host has that"
    return str(error)[:500]


def _main() -> int:
    setup, job = Setup.of_child()
    settings = dataclasses.replace(setup.settings(), unshared=tuple(job.get("unshared", ())))
    lines = Lines(sys.stdin.fileno(), sys.stdout.fileno())
    # An agent that does not read must not hold up the points.
    os.set_blocking(sys.stdout.fileno(), False)

    def tell(**message: object) -> None:
        with contextlib.suppress(BlockingIOError, BrokenPipeError):
            lines.send(**message)

    def attend(progress: Progress) -> None:
        # A line must fit into one atomic write.
        short = {"trouble": progress.trouble[:500], "delay": progress.delay[:300], "notice": ""}
        tell(progress=vars(progress) | short)
        try:
            for message in lines.receive():
                if message.get("is_over"):
                    protection.end()
                protection.adjust(_at_pace(settings, message["pace"]))
                protection.confine(message["pace"].get("room"))
        except EOFError:
            protection.stop()

    def listen(point: object) -> None:
        for message in lines.receive():
            job["pace"] = message["pace"]

    address, key = Address("libvirt", job["server_id"]), job.get("key", "")
    try:
        encrypt_if_clear(setup.pool, job["store"], key, listen)
        store = setup.pool.store(job["store"], key)
    except EOFError:
        return 0
    except (ConSnapError, OSError) as error:
        tell(error=explain(error), cause=Cause.of(error))
        return 1
    protection = Protection(address, store, _at_pace(settings, job["pace"]), attend)
    protection.confine(job["pace"].get("room"))
    signal.signal(signal.SIGTERM, lambda number, frame: protection.stop())
    try:
        protection.run()
    except (ConSnapError, OSError) as error:
        # A VM that stops is no failure.
        if isinstance(error, MonitorError) and protection.progress.points:
            return 0
        tell(error=explain(error), cause=Cause.of(error))
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_main())
