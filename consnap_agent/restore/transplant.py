"""Loading a point into a VM that is not its own, and has not yet run."""

import contextlib
from collections.abc import Callable, Mapping

from consnap_agent.conf import Settings
from consnap_agent.engines import choice
from consnap_agent.engines.base import Engine
from consnap_agent.machine import EpochId
from consnap_agent.monitors.address import Address
from consnap_agent.monitors.base import Monitor
from consnap_agent.restore import export
from consnap_agent.restore.destination import Destination
from consnap_agent.store.history import History
from consnap_agent.store.records import Point

_TOKEN = 1

# It may return an epoch of which it has shown the destination everything.
Preparation = Callable[[Monitor, Engine, Destination], EpochId | None]


def transplant(
    history: History,
    point: Point,
    address: Address,
    settings: Settings,
    disk_names: Mapping[str, str] | None = None,
    before_writing: Preparation | None = None,
) -> None:
    """Overwrites the VM's disks with no safety point of its own, and leaves it paused."""
    with (
        export.naming_damage(point),
        contextlib.closing(address.connect()) as monitor,
        contextlib.closing(choice.attach(monitor, settings)) as engine,
    ):
        destination = Destination.fitting(history, point.id, engine.describe(), disk_names)
        seen = before_writing(monitor, engine, destination) if before_writing else None
        engine.reset(_TOKEN)
        destination.survey(engine, seen)
        engine.load(destination.changes(), destination.devices, resume=False)
        monitor.set_links(monitor.links())
