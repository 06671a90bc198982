"""The agent's half of a cold restore under Nova. `handover` describes the whole."""

import contextlib
import dataclasses
import logging
import os
import time
from collections.abc import Callable
from typing import Any

from consnap_agent.domain_xml import Definition
from consnap_agent.errors import ConSnapError, MonitorError
from consnap_agent.restore import export
from consnap_agent.service import handover, hardware
from consnap_agent.service.domains import Domains
from consnap_agent.service.handover import Handover, Mark, Offer
from consnap_agent.service.messages import Phase, RestoreOrder
from consnap_agent.service.point_disks import disks_by_target as disks_by_target
from consnap_agent.store.history import History
from consnap_agent.store.lookup import PointReader
from consnap_agent.store.records import Point

LOG = logging.getLogger("consnap.restore")

_POLL_SECONDS = 0.1
_NOTICE_SECONDS = 1
# How long the driver may take to act on the outcome, with Neutron to wait for
DRIVER_SECONDS = 600
_MAX_LOADS = 3


class Unwanted(Exception):
    """The restore was given up, at a moment at which it can stop."""


def prepare(
    history: History,
    point: Point,
    files: Handover,
    may_start_tpm: bool = False,
    reads_all: bool = True,
) -> str:
    """Find whatever would fail the restore later, and return the point's definition."""
    with export.naming_damage(point):
        shape, reader = history.shape(point), PointReader(history, point)
        if not shape.domain_xml:
            raise ConSnapError("the point has no definition of its server; choose another")
        Definition(shape.domain_xml).check_disks({disk.name for disk in shape.of_kind("disk")})
        made_of = hardware.describe(shape.domain_xml)
        if bonds := hardware.bonds(made_of, may_start_tpm=may_start_tpm):
            raise ConSnapError(
                f"the point has a {bonds[0]} device, and so can only be restored by a rewind of "
                "the running server; choose a later point, or restore its disks as new volumes"
            )
        for region in shape.regions if reads_all else shape.of_kind("devices"):
            for _ in reader.rows(region, reader.entries(region)):
                pass

        files.withdraw()
        # QEMU cannot write to it, and a rebuilt or new server has another.
        for target, region in disks_by_target(shape).items():
            if made_of["disks"][target] == hardware.CONFIG_DRIVE and region.read_only:
                flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
                with open(os.open(files.config_drive, flags, handover.FILE_MODE), "wb") as file:
                    for units, rows in reader.rows(region, reader.entries(region)):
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
    # Raises if the guest will not run after all
    check: Callable[[], None] = lambda: None
    # Of the domain that is being loaded
    mark: Mark = dataclasses.field(init=False)
    _offer: Offer = dataclasses.field(init=False)

    def offer(self, definition: str) -> None:
        self.files.write(Offer(self.order["id"], definition))

    def _update(self, **changes: Any) -> None:
        self._offer = dataclasses.replace(self._offer, **changes)
        self.files.write(self._offer)

    def _waiting_domain(self) -> int | None:
        """Return the id of the domain that the driver has started for this restore, if any."""
        server_id = self.order["server_id"]
        with contextlib.suppress(MonitorError):
            domain_id = self.domains.ids().get(server_id)
            definition = self.domains.definition(server_id)
            mark = Mark.find(definition) if definition else None
            if mark and mark.restore_id == self.order["id"]:
                if mark.error:
                    other = "point" if self.order["in_place"] else "image or point"
                    raise ConSnapError(f"{mark.error}; choose another {other}")
                if self.domains.is_paused(server_id):
                    self.mark = mark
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

    def is_there(self) -> bool:
        """Whether the domain that is being loaded still exists, as far as is known."""
        with contextlib.suppress(MonitorError):
            return self.domains.ids().get(self.order["server_id"]) == self._offer.domain_id
        return True

    def _runs_on(self) -> bool:
        """Wait until the driver has resumed the domain or ended it, and return which."""
        server_id, give_up_at = self.order["server_id"], time.monotonic() + DRIVER_SECONDS
        while time.monotonic() < give_up_at:
            with contextlib.suppress(MonitorError):
                runs = self.domains.is_running(server_id)
                if self.domains.ids().get(server_id) != self._offer.domain_id:
                    return False
                if runs:
                    return True
            self.check()
            time.sleep(_POLL_SECONDS)
        raise ConSnapError("Nova did not let the server run; try again once Nova is back")

    def _load(self, load: Callable[[], None], disks_are_intact: Callable[[], bool]) -> None:
        """If the domain or libvirt goes away meanwhile, the offer stays short of `loaded`."""
        self._update(domain_id=self._wait_for_the_driver(), state="loading")
        self.enter("loading")
        try:
            load()
        except (ConSnapError, OSError) as error:
            # libvirt takes a moment to notice the end of a QEMU.
            time.sleep(_NOTICE_SECONDS)
            if isinstance(error, MonitorError) or not self.is_there():
                LOG.warning("The load was cut short: %s", error)
                return
            self._update(state="failed" if disks_are_intact() else "broken")
            with contextlib.suppress(ConSnapError):
                self._runs_on()
            raise
        self._update(state="loaded")

    def run(self, load: Callable[[], None], disks_are_intact: Callable[[], bool]) -> None:
        """Go on from wherever the offer stands."""
        offer = self.files.read()
        if not offer or offer.restore_id != self.order["id"] or offer.state in ("failed", "broken"):
            raise ConSnapError("the restore was interrupted; try again")
        self._offer = offer
        if offer.state == "loaded" and self._runs_on():
            return
        for _ in range(_MAX_LOADS):
            self._load(load, disks_are_intact)
            if self._offer.state == "loaded" and self._runs_on():
                return
        raise ConSnapError("the server keeps stopping before it can run from the point; try again")
