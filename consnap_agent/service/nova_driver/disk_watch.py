"""What a restore has done to its server's disks, and the guard that goes with that."""

import dataclasses
import time
from collections.abc import Callable

from consnap_agent.errors import ConSnapError
from consnap_agent.service.messages import Disks
from consnap_agent.service.nova_driver.guard_orders import GuardOrder, Word
from consnap_agent.service.restore_record import Contents, RestoreRecord
from consnap_agent.store import fills, intent, pins
from consnap_agent.store.records import Kind, Point
from consnap_agent.store.store import Store

_POLL_SECONDS = 0.02


class DiskWatch:
    """All that it knows is in the record and the store, so a job that starts again knows it too."""

    def __init__(
        self, record: RestoreRecord, contents: Contents, store: Store, guard: GuardOrder
    ) -> None:
        self._record, self._contents, self._store, self._guard = record, contents, store, guard
        self._order, self._state = contents["order"], contents["state"]

    def new_points(self, kind: Kind) -> list[Point]:
        if self._contents["after"] is None or not self._store.exists():
            return []
        with self._store.reading() as history:
            return [p for p in history.catalog.points(self._contents["after"]) if p.kind == kind]

    def is_rewound(self) -> bool:
        return any(p.parent == self._order["point"] for p in self.new_points(Kind.REWIND))

    def safety_point(self) -> int | None:
        """Return the point that has the disks as they last were before a restore wrote to them."""
        if self._contents.get("was_mixed"):
            return None
        if own := self.new_points(Kind.SAFETY):
            return own[0].id
        earlier = intent.read(self._store.backend)
        return earlier.safety if earlier else None

    def name_mixed_safety_points(self) -> None:
        for point in self.new_points(Kind.SAFETY) if self._contents.get("was_mixed") else ():
            pins.add(self._store.backend, point.id, pins.of_mixed_disks(point))

    def _is_own(self, plan: intent.Intent) -> bool:
        return self._contents["after"] is not None and plan.safety > self._contents["after"]

    def _is_cut_short(self) -> bool:
        plan = intent.read(self._store.backend)
        return bool(plan and self._is_own(plan))

    def _is_half_loaded(self) -> bool:
        name = self._contents.get("fill")
        is_under_way = name and fills.read(self._store.backend, name)
        is_short = is_under_way or self._contents.get("is_half_loaded")
        # A fill is on record before the safety point, and writes only after it.
        return bool(is_short and self.new_points(Kind.SAFETY))

    def suspect(self) -> None:
        """From now on, only a finished load shows that the disks hold one instant."""
        self._contents["is_suspect"] = True
        self._record.write(self._contents)

    def disks(self) -> Disks:
        if self._contents.get("guard") == "restored":
            return "restored"
        if not self._order["in_place"]:
            return "mixed" if self._contents.get("guard") else "unchanged"
        if self._is_cut_short() or self._is_half_loaded():
            return "mixed"
        if self.is_rewound():
            return "restored"
        return "mixed" if self._contents.get("is_suspect") else "unchanged"

    def _say(self, word: Word) -> None:
        self._contents["guard"] = word
        self._state["disks"] = "mixed" if word == "writing" else word
        self._record.write(self._contents)
        self._guard.write(word)

    def raise_guard(self, is_there: Callable[[], bool], patience_seconds: float) -> bool:
        """Return False if the domain went away first."""
        self._say("writing")
        give_up_at = time.monotonic() + patience_seconds
        while is_there():
            if self._guard.is_obeyed():
                return True
            if time.monotonic() > give_up_at:
                raise ConSnapError(
                    "Nova did not hand the server over, for it is busy with it or down; try again"
                )
            time.sleep(_POLL_SECONDS)
        return False

    def loaded(self) -> None:
        self._say("restored")

    def settle(self) -> Disks:
        """Have the guard lifted, unless the disks are mixed."""
        disks = self._state["disks"] = self.disks()
        if disks == "mixed":
            self._guard.withdraw()
            self._contents["is_suspect"], self._contents["guard"] = True, None
        elif self._contents.get("guard") == "writing":
            self._say(disks)
        self._record.write(self._contents)
        return disks

    def take_over(self, is_guarded: bool) -> None:
        """Deal with a rewind that was cut short, before a load into a QEMU that has not yet run."""
        backend = self._store.backend
        plan = intent.read(backend)
        if plan and self._is_own(plan):
            if is_guarded:
                self.suspect()
        elif not is_guarded:
            # The disks have been made anew since, and need a safety point of their own.
            if plan:
                intent.clear(backend)
            self._contents["is_suspect"] = False
        elif plan:
            # Mixed disks make no safety point, so the earlier one serves again.
            self._state["undo_point"] = plan.safety
            self.suspect()
            if "home" not in self._order:
                intent.write(backend, dataclasses.replace(plan, target=self._order["point"]))
        elif not self.new_points(Kind.SAFETY):
            # Otherwise the guard may be this restore's own, from a try that wrote nothing.
            self._contents.setdefault("was_mixed", "guard" not in self._contents)
            self.suspect()
