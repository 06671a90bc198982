"""The process that carries out one restore. It outlives the agent, and can be started again."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from consnap_agent import on_demand
from consnap_agent.errors import Cause, ConSnapError, Incompatible, MonitorError, RewindFailed
from consnap_agent.restore import requests
from consnap_agent.service import (
    cold_restore,
    foreign_point,
    handover,
    hardware,
    point_disks,
    refusals,
)
from consnap_agent.service.children import Setup, log_to_the_agents_output
from consnap_agent.service.domains import Domains
from consnap_agent.service.handover import Handover
from consnap_agent.service.messages import Disks, Phase
from consnap_agent.service.nova_driver import presence
from consnap_agent.service.nova_driver.disk_watch import DiskWatch
from consnap_agent.service.nova_driver.guard_orders import GuardOrder
from consnap_agent.service.nova_driver.loader import Loader
from consnap_agent.service.restore_record import FINAL, Contents, RestoreRecord
from consnap_agent.store import intent, pins
from consnap_agent.store.history import History
from consnap_agent.store.records import Kind, Point
from consnap_agent.times import UNDO_PERIOD

LOG = logging.getLogger("consnap.restore")

_T = TypeVar("_T")

_PATIENCE_SECONDS = 60
_MAX_REWINDS = 3
_UNREAD = (Cause.DAMAGED, Cause.UNKNOWN_POINT, Cause.STORE_FAILED)


def _patiently(ask_libvirt: Callable[[], _T]) -> _T:
    """libvirtd may just be restarting."""
    give_up_at = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return ask_libvirt()
        except MonitorError:
            if time.monotonic() > give_up_at:
                raise
        time.sleep(0.2)


class _Job:
    def __init__(self, setup: Setup, record: RestoreRecord, contents: Contents) -> None:
        self._setup, self._record, self._contents = setup, record, contents
        self._order, self._state = contents["order"], contents["state"]
        self._server_id = self._order["server_id"]
        self._store_name = self._order.get("home", self._order["store"])
        self._store = setup.pool.store(self._store_name, self._order.get("key", ""))
        # Only a point of the server's own store can be rewound to.
        self._is_own_point = self._order["in_place"] and "home" not in self._order
        self._handover = Handover(Path(setup.handover_dir), self._server_id)
        self._guard = GuardOrder(Path(setup.handover_dir), self._server_id, self._order["id"])
        self._watch = DiskWatch(record, contents, self._store, self._guard)
        self._domains = Domains()
        self._loader = Loader(setup, record, contents, self._watch)
        self._filling = self._loader.filling

    def _enter(self, phase: Phase) -> None:
        self._state["phase"] = phase
        self._record.write(self._contents)

    @contextlib.contextmanager
    def _renewing(self) -> Iterator[None]:
        done = threading.Event()

        def renew() -> None:
            self._guard.renew()
            if self._owns_the_offer():
                self._handover.renew()

        def keep_renewing() -> None:
            while not done.wait(handover.LIFETIME_SECONDS / 10):
                renew()

        renew()
        threading.Thread(target=keep_renewing, daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _owns_the_offer(self) -> bool:
        offer = self._handover.read()
        return bool(offer and offer.restore_id == self._order["id"])

    def _check_wanted(self) -> None:
        if not self._record.is_wanted():
            raise cold_restore.Unwanted

    def _check_the_driver(self) -> None:
        """nova-compute may just be restarting."""
        folder, give_up_at = self._setup.handover_dir, time.monotonic() + _PATIENCE_SECONDS
        while fault := presence.fault(folder, grace_seconds=0):
            self._check_wanted()
            if time.monotonic() > give_up_at:
                raise ConSnapError(fault)
            time.sleep(0.2)

    def _domain_id(self) -> int | None:
        return _patiently(self._domains.ids).get(self._server_id)

    def _wait_for_the_store(self) -> None:
        """Just after a move, it may still be labelled as the old host's."""
        give_up_at = time.monotonic() + _PATIENCE_SECONDS
        while not (label := self._setup.pool.label(self._store_name)) or (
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
        # To tell any disk's size, QEMU reads from each RBD image, and hangs if Ceph is down.
        regions = {} if hardware.has_network_disk(present) else point_disks.disks_by_target(shape)
        for target, region in regions.items():
            size = self._domains.disk_size(self._server_id, target)
            if not found and not region.read_only and size is not None and size < region.size:
                found.append(f"{target} had {region.size} bytes and has {size}")
        if found:
            raise ConSnapError(
                f"the server's disks have changed: {', '.join(found)}; choose a later point"
            )

    def _wait_for_the_worker(self) -> None:
        """It may still be busy with what this job asked before it was killed."""
        try:
            # The first point may be that rewind's safety point.
            for _ in range(2):
                if self._store.is_being_written():
                    with on_demand.ask(self._store, _PATIENCE_SECONDS):
                        pass
        except ConSnapError:
            if self._store.is_being_written():
                self._watch.suspect()

    def _try_rewind(self, history: History, point: Point) -> bool:
        """Return False if it takes a cold restore."""
        domain_id = self._domain_id()

        def is_there() -> bool:
            return self._domain_id() == domain_id

        for _ in range(_MAX_REWINDS if domain_id else 0):
            self._check_wanted()
            self._state["method"] = "rewind"
            self._enter("rewinding")
            if not self._watch.raise_guard(is_there, _PATIENCE_SECONDS):
                break
            try:
                self._loader.rewind(history, point, domain_id)
            except Incompatible as error:
                LOG.info("Cannot rewind: %s", error)
                self._filling.settle()
                break
            except (ConSnapError, OSError) as error:
                LOG.warning("The rewind was cut short: %s", error)
                self._filling.settle()
                if not isinstance(error, requests.Answered):
                    self._wait_for_the_worker()
                disks = self._watch.disks()
                if not is_there():
                    break
                if disks == "unchanged" and not isinstance(error, MonitorError):
                    raise
                if disks != "restored":
                    continue
                self._loader.loaded()
            return True
        self._watch.settle()
        return False

    def _save_the_running_guest(self) -> None:
        """Failing that, the undo has the disks alone, from the safety point after the restart."""
        is_saved = self._state["undo_point"] or self._watch.new_points(Kind.SAFETY)
        if is_saved or self._watch.disks() == "mixed" or not self._store.is_being_written():
            return
        with (
            contextlib.suppress(ConSnapError),
            on_demand.ask(self._store, _PATIENCE_SECONDS) as (history, point),
        ):
            if point.id not in pins.read(history):
                pin = pins.Pin("before a restore", point.clock + UNDO_PERIOD)
                pins.add(self._store.backend, point.id, pin)
            self._state["undo_point"] = point.id

    def _wait_for_the_last_worker(self) -> None:
        give_up_at = time.monotonic() + _PATIENCE_SECONDS
        while self._store.is_being_written():
            if time.monotonic() > give_up_at:
                raise RewindFailed("the worker of the server's last run has not ended; try again")
            time.sleep(0.05)

    def _restore_cold(self, history: History, point: Point) -> None:
        in_place = self._order["in_place"]
        cold = cold_restore.ColdRestore(
            self._order,
            self._handover,
            self._domains,
            self._record.is_wanted,
            self._enter,
            self._filling.check,
        )

        def load() -> None:
            self._filling.settle()
            if in_place:
                self._wait_for_the_last_worker()
                self._watch.take_over(cold.mark.is_guarded)
            if not self._watch.raise_guard(cold.is_there, cold_restore.DRIVER_SECONDS):
                raise MonitorError("the server has stopped")
            if self._is_own_point:
                self._loader.rewind(history, point, self._domain_id())
            elif present := self._domains.definition(self._server_id):
                self._loader.transplant(history, point, self._domain_id(), present)
            else:
                raise MonitorError("the server has stopped")

        if self._state["method"] != "cold" or not self._owns_the_offer():
            self._check_wanted()
            may_start_tpm = self._order.get("may_start_tpm", False)
            definition = cold_restore.prepare(
                history,
                point,
                self._handover,
                may_start_tpm,
                reads_all=not self._loader.is_instant(),
            )
            if in_place:
                self._save_the_running_guest()
            self._state["method"] = "cold"
            self._record.write(self._contents)
            cold.offer(point_disks.on_new_volumes(definition, self._order.get("volumes", {})))
        elif self._filling.has_begun:
            # Nothing has served it since the last job, and Nova may be waiting for it.
            self._filling.settle()
            offer = self._handover.read()
            if offer and offer.state == "loaded" and not self._contents.get("is_half_loaded"):
                self._loader.loaded()
        cold.run(load, lambda: self._settled_disks() != "mixed")

    def _settled_disks(self) -> Disks:
        """A fill that has failed shows in them."""
        with contextlib.suppress(ConSnapError):
            self._filling.settle()
        return self._watch.settle()

    def _is_left_half_rewound(self) -> bool:
        if not intent.read(self._store.backend):
            return False
        return not self._domain_id() or self._domains.is_paused(self._server_id)

    def _begin(self) -> None:
        in_place, last_id = self._order["in_place"], 0
        if in_place and self._store.exists():
            with self._store.reading() as history:
                last_id = history.catalog.last_id
        self._contents["is_suspect"] = in_place and _patiently(self._is_left_half_rewound)
        self._contents["after"] = last_id
        self._enter("checking")

    @contextlib.contextmanager
    def _reading_the_point(self) -> Iterator[tuple[History, Point]]:
        """Reading keeps reclamation off it."""
        store, point_id = self._setup.pool.store(self._order["store"]), self._order["point"]
        if self._order.get("is_remote"):
            store, point_id = foreign_point.fetch(
                self._setup.pool, self._order, self._record.ticket, self._check_wanted
            )
        with store.reading() as history:
            yield history, history.point(point_id)

    def _restore(self, history: History, point: Point) -> None:
        if self._state["method"] == "rewind":
            self._filling.settle()
            self._wait_for_the_worker()
            if self._watch.disks() == "restored":
                return
        elif not self._state["method"]:
            self._check_the_driver()
        if self._order["in_place"] and self._state["method"] != "cold":
            self._wait_for_the_store()
            _patiently(lambda: self._check_disks(history, point))
            may_rewind = self._is_own_point and self._watch.disks() == "unchanged"
            if may_rewind and self._try_rewind(history, point):
                return
        self._restore_cold(history, point)

    def _withdraw_the_offer(self) -> None:
        if self._owns_the_offer() or not self._handover.read():
            self._handover.withdraw()

    def _see_through(self, history: History, point: Point) -> None:
        if self._state["phase"] != "filling":
            self._restore(history, point)
            if not self._filling.has_begun:
                return
            self._filling.note_running()
            if self._order["in_place"] and not self._state["undo_point"]:
                self._state["undo_point"] = self._watch.safety_point()
            self._enter("filling")
        # Until then, no worker protects the server.
        self._withdraw_the_offer()
        self._filling.finish()
        self._loader.loaded()

    def _sum_up(self) -> None:
        """Say what the disks hold, and what undoes that."""
        try:
            if (disks := self._settled_disks()) != "mixed":
                self._loader.notice.withdraw()
            if disks != "unchanged" and self._order["in_place"] and not self._state["undo_point"]:
                self._state["undo_point"] = self._watch.safety_point()
            self._watch.name_mixed_safety_points()
        except (ConSnapError, OSError) as error:
            # What was said last stands, and with it the guard.
            LOG.warning("Cannot tell what the disks hold: %s", error)

    def _turn_to_the_copy(self, error: Exception) -> bool:
        """If the point could not be read, nothing has been touched, and a copy has it."""
        order, state = self._order, self._state
        is_unread = Cause.of(error) in _UNREAD or isinstance(error, OSError | refusals.Refusal)
        if "copy" not in order or order.get("from_copy") or not is_unread:
            return False
        if state["phase"] not in ("checking", "rewinding") or self._settled_disks() != "unchanged":
            return False
        try:
            with self._setup.pool.copy(order["copy"]).reading() as history:
                history.point(order["point"])
        except (ConSnapError, OSError) as second:
            LOG.info("Restore %s cannot fall back on the copy: %s", order["id"], second)
            return False
        order["from_copy"] = order["is_remote"] = state["from_copy"] = True
        if order["in_place"]:
            order["home"] = self._store_name
        state["method"] = None
        self._enter("checking")
        return True

    def run(self) -> None:
        end: Phase | None = "done"
        try:
            with self._renewing():
                if self._contents["after"] is None:
                    self._begin()
                with self._reading_the_point() as found, contextlib.closing(self._filling):
                    self._see_through(*found)
        except cold_restore.Unwanted:
            LOG.info("No controller asks for restore %s any more", self._order["id"])
            end = "failed" if self._record.is_cancelled() else None
            self._state["reason"] = "it was given up; try again" if end else ""
        except (ConSnapError, OSError) as error:
            LOG.warning("Restore %s failed: %s", self._order["id"], error)
            if self._turn_to_the_copy(error):
                _Job(self._setup, self._record, self._contents).run()
                return
            end, self._state["reason"] = "failed", refusals.for_tenant(error, self._setup.pool.root)
        self._sum_up()
        self._enter(end or self._state["phase"])
        self._withdraw_the_offer()


def _main() -> None:
    setup, restore_id = Setup.of_child()
    log_to_the_agents_output()
    record = RestoreRecord(setup.state_dir, restore_id)
    with record.running():
        if (contents := record.read()) and contents["state"]["phase"] not in FINAL:
            _Job(setup, record, contents).run()


if __name__ == "__main__":
    _main()
