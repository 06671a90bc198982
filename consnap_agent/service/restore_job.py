"""The process that carries out one restore. It outlives the agent, and can be started again."""

import contextlib
import logging
import time
from pathlib import Path

from consnap_agent import on_demand
from consnap_agent.errors import ConSnapError, Incompatible, MonitorError, RewindFailed
from consnap_agent.monitors.address import Address
from consnap_agent.restore import rewind_request
from consnap_agent.restore.transplant import transplant
from consnap_agent.service import cold_restore, hardware, refusals
from consnap_agent.service.children import Setup
from consnap_agent.service.domains import Domains
from consnap_agent.service.handover import Handover
from consnap_agent.service.messages import Phase
from consnap_agent.service.restore_record import FINAL, Contents, RestoreRecord
from consnap_agent.store import intent, pins
from consnap_agent.store.history import History
from consnap_agent.store.records import Kind, Point
from consnap_agent.times import UNDO_PERIOD

LOG = logging.getLogger("consnap.restore")

_PATIENCE_SECONDS = 60


class _Job:
    def __init__(self, setup: Setup, record: RestoreRecord, contents: Contents) -> None:
        self._setup, self._record, self._contents = setup, record, contents
        self._order, self._state = contents["order"], contents["state"]
        self._server_id = self._order["server_id"]
        self._address = Address("libvirt", self._server_id)
        self._store = setup.pool.store(self._order["store"])
        self._handover = Handover(Path(setup.handover_dir), self._server_id)
        self._domains = Domains()

    def _enter(self, phase: Phase) -> None:
        self._state["phase"] = phase
        self._record.write(self._contents)

    def _new_points(self, kind: Kind) -> list[Point]:
        if self._contents["after"] is None:
            return []
        with self._store.reading() as history:
            return [p for p in history.catalog.points(self._contents["after"]) if p.kind == kind]

    def _is_rewound(self) -> bool:
        return any(p.parent == self._order["point"] for p in self._new_points(Kind.REWIND))

    def _wait_for_the_store(self) -> None:
        """Just after a move, it may still be labelled as the old host's."""
        give_up_at = time.monotonic() + _PATIENCE_SECONDS
        while not (label := self._setup.pool.label(self._order["store"])) or (
            label["host"] != self._setup.host
        ):
            if time.monotonic() > give_up_at:
                raise ConSnapError("the history belongs to another host; try again")
            time.sleep(0.2)

    def _check_disks(self, history: History, point: Point) -> None:
        """A rewind knows a disk by its place and size alone, and so would another volume."""
        shape, present = history.shape(point), self._domains.definition(self._server_id)
        if not present or not shape.domain_xml:
            return
        found = hardware.disk_differences(*map(hardware.describe, (shape.domain_xml, present)))
        for target, region in cold_restore.disks_by_target(shape).items():
            size = self._domains.disk_size(self._server_id, target)
            if not found and not region.read_only and size not in (None, region.size):
                found.append(f"{target} had {region.size} bytes and has {size}")
        if found:
            raise ConSnapError(f"the server's disks have changed: {', '.join(found)}")

    def _rewind(self) -> None:
        settings, text = self._setup.settings(), str(self._order["point"])
        _, result = rewind_request.rewind(self._address, self._store, settings, text, LOG.info)
        LOG.info("Restore %s: %s", self._order["id"], result)

    def _try_rewind(self) -> bool:
        if not self._domains.ids().get(self._server_id):
            return False
        self._state["method"] = "rewind"
        self._enter("rewinding")
        try:
            self._rewind()
        except (Incompatible, MonitorError) as error:
            LOG.info("Cannot rewind: %s", error)
            return False
        return True

    def _save_the_running_guest(self) -> None:
        """Failing that, the undo has the disks alone, from the safety point after the restart."""
        if self._state["undo_point"] or not self._store.is_being_written():
            return
        with (
            contextlib.suppress(ConSnapError),
            on_demand.ask(self._store, _PATIENCE_SECONDS) as (history, point),
        ):
            if point.id not in pins.read(history):
                pin = pins.Pin("before a restore", point.clock + UNDO_PERIOD)
                pins.add(self._store.backend, point.id, pin)
            self._state["undo_point"] = point.id

    def _load_in_place(self) -> None:
        give_up_at = time.monotonic() + _PATIENCE_SECONDS
        while self._store.is_being_written():
            if time.monotonic() > give_up_at:
                raise RewindFailed("the worker of the server's last run has not ended; try again")
            time.sleep(0.05)
        self._rewind()

    def _restore(self, history: History) -> None:
        point, in_place = history.point(self._order["point"]), self._order["in_place"]
        if self._contents["after"] is None:
            self._contents["after"] = history.catalog.last_id
            self._enter("checking")
        if in_place and self._state["method"] != "cold":
            if self._is_rewound():
                return
            self._wait_for_the_store()
            self._check_disks(history, point)
            if self._try_rewind():
                return

        cold = cold_restore.ColdRestore(
            self._order, self._handover, self._domains, self._record.is_wanted, self._enter
        )
        if self._state["method"] != "cold" or not self._handover.read():
            definition = cold_restore.prepare(history, point, self._handover)
            if in_place:
                self._save_the_running_guest()
            self._state["method"] = "cold"
            cold.offer(definition)
        if in_place:
            cold.run(self._load_in_place, lambda: not intent.read(self._store.backend))
        else:
            settings = self._setup.settings()
            cold.run(lambda: transplant(history, point, self._address, settings), lambda: False)

    def run(self) -> None:
        try:
            # Reading keeps reclamation off the point.
            with self._store.reading() as history:
                self._restore(history)
            if self._order["in_place"] and not self._state["undo_point"]:
                safety = self._new_points(Kind.SAFETY)
                self._state["undo_point"] = safety[0].id if safety else None
            self._enter("done")
        except cold_restore.Unwanted:
            LOG.info("No controller asks for restore %s any more", self._order["id"])
        except (ConSnapError, OSError) as error:
            LOG.warning("Restore %s failed: %s", self._order["id"], error)
            self._state["reason"] = refusals.for_tenant(error, self._setup.pool.root)
            self._enter("failed")
        offer = self._handover.read()
        if not offer or offer.restore_id == self._order["id"]:
            self._handover.withdraw()


def _main() -> None:
    setup, restore_id = Setup.of_child()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(process)d %(name)s %(message)s")
    record = RestoreRecord(setup.state_dir, restore_id)
    with record.running():
        if (contents := record.read()) and contents["state"]["phase"] not in FINAL:
            _Job(setup, record, contents).run()


if __name__ == "__main__":
    _main()
