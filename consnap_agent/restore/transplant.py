"""Loading a point into a VM that is not its own, and has not yet run."""

import contextlib
from collections.abc import Mapping

from consnap_agent.conf import Settings
from consnap_agent.engines import choice
from consnap_agent.monitors.address import Address
from consnap_agent.restore import compatibility, export
from consnap_agent.restore.destination import Destination
from consnap_agent.store.history import History
from consnap_agent.store.records import Point

_TOKEN = 1


def transplant(
    history: History,
    point: Point,
    address: Address,
    settings: Settings,
    disk_names: Mapping[str, str] | None = None,
) -> None:
    """Overwrites the VM's disks with no safety point, and leaves it paused."""
    with (
        export.naming_damage(point),
        contextlib.closing(address.connect()) as monitor,
        contextlib.closing(choice.attach(monitor, settings)) as engine,
    ):
        present = engine.describe()
        destination = Destination(history, point.id, present, disk_names)
        compatibility.check(point, destination.shape, present)
        engine.reset(_TOKEN)
        destination.survey(engine, None)
        engine.load(destination.changes(), destination.devices, resume=False)
        monitor.set_links(monitor.links())
