"""Loading a point into a VM that is not its own, and has not yet run."""

import contextlib
import itertools
from collections.abc import Callable, Mapping

from consnap_agent.conf import Settings
from consnap_agent.engines import choice
from consnap_agent.engines.base import Engine
from consnap_agent.machine import EpochId
from consnap_agent.monitors.address import Address
from consnap_agent.monitors.base import Monitor
from consnap_agent.restore import export
from consnap_agent.restore.destination import Destination
from consnap_agent.restore.instant import loading
from consnap_agent.restore.instant.serving import Server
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


def transplant_instantly(
    server: Server,
    address: Address,
    settings: Settings,
    when_armed: Callable[[], None] = lambda: None,
    before_writing: Preparation | None = None,
    *,
    must_compare: bool = False,
) -> None:
    """The same, but the running `server` loads RAM and disks afterwards.

    Unless it `must_compare` the VM with the point, that takes no longer for a large one, and
    read-only disks are taken to be right.
    """
    reader, disk_names = server.reader, server.disk_names
    with (
        export.naming_damage(reader.point),
        contextlib.closing(address.connect()) as monitor,
        contextlib.ExitStack() as stack,
    ):
        engine = choice.attach(monitor, settings)
        # A protection can then go on from the point.
        stack.callback(engine.leave, settings.linger)
        present = engine.describe()
        shape = loading.fitted(reader, present, disk_names)
        following = engine.arm_fill(server.name)
        if must_compare or before_writing:
            target = Destination.fitting(reader.history, reader.point.id, present, disk_names)
            target.following = following
            seen = before_writing(monitor, engine, target) if before_writing else None
            when_armed()
            engine.reset(server.name)
            target.survey(engine, seen)
            changes = itertools.chain(target.changes(), target.absent())
            engine.load_instantly(changes, target.devices, resume=False)
        else:
            when_armed()
            engine.reset(server.name)
            loading.overwrite(engine, reader, shape, disk_names, following)
        monitor.set_links(monitor.links())
