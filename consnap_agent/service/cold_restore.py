"""The agent's half of a cold restore under Nova. `handover` describes the whole."""

import contextlib
import dataclasses
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any
from xml.etree import ElementTree

from consnap_agent.domain_xml import Definition
from consnap_agent.errors import ConSnapError, MonitorError
from consnap_agent.machine import Region, Shape
from consnap_agent.restore import export
from consnap_agent.service import handover, hardware
from consnap_agent.service.domains import Domains
from consnap_agent.service.handover import Handover, Mark, Offer
from consnap_agent.service.messages import Phase, RestoreOrder
from consnap_agent.store.history import History
from consnap_agent.store.records import Point

_POLL_SECONDS = 0.1
# How long the driver may take to act on the outcome, with Neutron to wait for
_DRIVER_SECONDS = 600


class Unwanted(Exception):
    """The restore was given up before the guest was touched."""


def disks_by_target(shape: Shape) -> dict[str, Region]:
    regions = {region.name: region for region in shape.of_kind("disk")}
    return {
        hardware.target_of(disk): regions[alias.attrib["name"]]
        for disk in ElementTree.fromstring(shape.domain_xml or "").iterfind("devices/disk")
        for alias in disk.iterfind("alias")
        if alias.attrib["name"] in regions
    }


def prepare(history: History, point: Point, files: Handover) -> str:
    """Find whatever would fail the restore later, and return the point's definition."""
    with export.naming_damage(point):
        shape, state = history.shape(point), history.state(point)
        if not shape.domain_xml:
            raise ConSnapError("the point has no definition of its server")
        Definition(shape.domain_xml).check_disks({disk.name for disk in shape.of_kind("disk")})
        made_of = hardware.describe(shape.domain_xml)
        if made_of["bound_to_host"]:
            raise ConSnapError(
                f"the point has a {made_of['bound_to_host'][0]} device, and so can only be "
                "restored into the running server"
            )
        for region in shape.regions:
            for _ in history.read(shape, region, state[shape.spans[region]]):
                pass

        files.withdraw()
        # QEMU cannot write to it, and a rebuilt or new server has another.
        for target, region in disks_by_target(shape).items():
            if made_of["disks"][target] == hardware.CONFIG_DRIVE and region.read_only:
                flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
                with open(os.open(files.config_drive, flags, handover.FILE_MODE), "wb") as file:
                    for units, rows in history.read(shape, region, state[shape.spans[region]]):
                        for unit, row in zip(units.tolist(), rows, strict=True):
                            file.seek(unit * region.unit_size)
                            file.write(row.tobytes())
                    file.truncate(region.size)
    return shape.domain_xml


@dataclasses.dataclass
class ColdRestore:
    order: RestoreOrder
    files: Handover
    domains: Domains
    is_wanted: Callable[[], bool]
    enter: Callable[[Phase], None]
    _offer: Offer = dataclasses.field(init=False)

    def offer(self, definition: str) -> None:
        self.files.write(Offer(self.order["id"], definition))

    def _update(self, **changes: Any) -> None:
        self._offer = dataclasses.replace(self._offer, **changes)
        self.files.write(self._offer)

    @contextlib.contextmanager
    def _renewing(self) -> Iterator[None]:
        done = threading.Event()

        def renew() -> None:
            while not done.wait(handover.LIFETIME_SECONDS / 10):
                self.files.renew()

        self.files.renew()
        threading.Thread(target=renew, daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _waiting_domain(self) -> int | None:
        """Return the id of the domain that the driver has started for this restore, if any."""
        server_id = self.order["server_id"]
        with contextlib.suppress(MonitorError):
            domain_id = self.domains.ids().get(server_id)
            definition = self.domains.definition(server_id)
            mark = Mark.find(definition) if definition else None
            if mark and mark.restore_id == self.order["id"]:
                if mark.error:
                    raise ConSnapError(f"{mark.error}; the server was started from its own disks")
                if self.domains.is_paused(server_id):
                    return domain_id
        return None

    def _wait_for_the_driver(self) -> int:
        if not (domain_id := self._waiting_domain()):
            self._update(state="open", domain_id=None)
            self.enter("restarting")
        while not domain_id:
            if not self.is_wanted():
                raise Unwanted
            time.sleep(_POLL_SECONDS)
            domain_id = self._waiting_domain()
        return domain_id

    def _runs_on(self) -> bool:
        """Wait until the driver has resumed the domain or ended it, and return which."""
        server_id, give_up_at = self.order["server_id"], time.monotonic() + _DRIVER_SECONDS
        while time.monotonic() < give_up_at:
            with contextlib.suppress(MonitorError):
                paused = self.domains.is_paused(server_id)
                if self.domains.ids().get(server_id) != self._offer.domain_id:
                    return False
                if not paused:
                    return True
            time.sleep(_POLL_SECONDS)
        return False

    def run(self, load: Callable[[], None], disks_are_intact: Callable[[], bool]) -> None:
        """Go on from wherever the offer stands."""
        offer = self.files.read()
        if not offer or offer.restore_id != self.order["id"] or offer.state in ("failed", "broken"):
            raise ConSnapError("the restore was interrupted; try again")
        self._offer = offer
        with self._renewing():
            if offer.state != "loaded":
                self._update(domain_id=self._wait_for_the_driver(), state="loading")
                self.enter("loading")
                try:
                    load()
                except (ConSnapError, OSError):
                    self._update(state="failed" if disks_are_intact() else "broken")
                    self._runs_on()
                    raise
                self._update(state="loaded")
            if not self._runs_on():
                raise ConSnapError("the server stopped before it could run from the point")
