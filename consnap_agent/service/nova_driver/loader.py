"""Loading a restore's point into its server's QEMU, instantly or the plain way."""

import dataclasses
import functools
import logging
from collections.abc import Callable
from pathlib import Path

from consnap_agent.conf import Settings
from consnap_agent.errors import Cause, ConSnapError
from consnap_agent.monitors.address import Address
from consnap_agent.restore import rewind_request
from consnap_agent.restore.transplant import transplant, transplant_instantly
from consnap_agent.service import point_disks
from consnap_agent.service.children import Setup
from consnap_agent.service.foreign_point import Safeguard
from consnap_agent.service.nova_driver import fill_notice
from consnap_agent.service.nova_driver.disk_watch import DiskWatch
from consnap_agent.service.nova_driver.filling import Filling
from consnap_agent.service.restore_record import Contents, RestoreRecord
from consnap_agent.store import intent
from consnap_agent.store.fills import Fill
from consnap_agent.store.history import History
from consnap_agent.store.lookup import PointReader
from consnap_agent.store.records import Point

LOG = logging.getLogger("consnap.restore")


class Loader:
    """The server must be under guard. After an instant load, `filling` has begun."""

    def __init__(
        self, setup: Setup, record: RestoreRecord, contents: Contents, watch: DiskWatch
    ) -> None:
        order = contents["order"]
        self._setup, self._order, self._watch = setup, order, watch
        self._address = Address("libvirt", order["server_id"])
        self._store_name = order.get("home", order["store"])
        self._store = setup.pool.store(self._store_name, order.get("key", ""))
        source = setup.pool.store(order["store"])
        source = setup.pool.scratch(order["id"]) if order.get("is_remote") else source
        self.notice = fill_notice.FillNotice(Path(setup.handover_dir), order["server_id"])
        self.filling = Filling(record, contents, source, self.notice)

    def _settings(self) -> Settings:
        """A new server's volumes have just been made for it alone."""
        unshared = list(self._order.get("volumes", {}).values())
        if self._order["in_place"] and (label := self._setup.pool.label(self._store_name)):
            unshared = label["details"].get("unshared", [])
        # In place, the safety point takes the disks as they are.
        is_safe = not self._order["in_place"] or self._store.is_encrypted()
        return dataclasses.replace(
            self._setup.settings(), unshared=tuple(unshared), allows_encrypted_disks=is_safe
        )

    def is_instant(self) -> bool:
        is_wanted = self._order.get("instant", False)
        return is_wanted and fill_notice.is_heeded(Path(self._setup.handover_dir))

    def _load(self, instantly: Callable[[], None], plainly: Callable[[], object]) -> None:
        """A QEMU that cannot load instantly says so before anything is written."""
        if self.is_instant():
            try:
                instantly()
                return
            except ConSnapError as error:
                if error.cause != Cause.NO_ENGINE:
                    raise
                LOG.info("Restore %s cannot be instant: %s", self._order["id"], error)
        self.filling.settle()
        plainly()
        self.loaded()

    def loaded(self) -> None:
        self._watch.loaded()
        self.notice.withdraw()

    def rewind(self, history: History, point: Point, domain_id: int | None) -> None:
        def rewind(fill: int = 0) -> bool:
            order = self._address, self._store, self._settings(), str(point.id)
            _, result = rewind_request.rewind(*order, LOG.info, fill)
            LOG.info("Restore %s: %s", self._order["id"], result)
            return result.is_instant

        def instantly() -> None:
            if not rewind(self.filling.begin(PointReader(history, point), domain_id).name):
                self.filling.settle()
                self.loaded()

        self._load(instantly, rewind)

    def transplant(
        self, history: History, point: Point, domain_id: int | None, present: str
    ) -> None:
        """`present` is the domain's definition."""
        shape = history.shape(point)
        old, new_ids = shape.domain_xml or "", self._order.get("volumes", {})
        names = point_disks.new_names(point_disks.on_new_volumes(old, new_ids), present)
        safeguard = Safeguard(self._store, self._watch) if self._order["in_place"] else None
        label = f"server {self._order['server_id']}"
        where = self._address, self._settings()

        def instantly() -> None:
            server = self.filling.begin(PointReader(history, point), domain_id, names)
            fill = Fill(server.name, point.id, label, disk_names=names)
            record = functools.partial(fill.write, history.backend)
            must_compare = any(each["read_only"] for each in point_disks.volumes(shape))
            transplant_instantly(server, *where, record, safeguard, must_compare=must_compare)
            clear_intent()

        def plainly() -> None:
            transplant(history, point, *where, names, safeguard)
            clear_intent()

        def clear_intent() -> None:
            if safeguard:
                intent.clear(self._store.backend)

        self._load(instantly, plainly)
