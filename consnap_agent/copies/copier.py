"""Bringing a copy up to date, a round at a time."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator

from consnap_agent.copies import choosing, draft, heads, upkeep
from consnap_agent.copies.adding import Adder
from consnap_agent.copies.draft import Draft
from consnap_agent.copies.heads import Head, Label
from consnap_agent.copies.reading import Copy
from consnap_agent.copies.targets.base import Target
from consnap_agent.errors import CopyFailed
from consnap_agent.flush import FlushController, FlushMode
from consnap_agent.keys.cipher import Cipher
from consnap_agent.keys.keyring import WrappingKey
from consnap_agent.reclaim import reclaimer
from consnap_agent.reclaim.retention import Retention
from consnap_agent.store import claims
from consnap_agent.store.header import Header
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store
from consnap_agent.units import HOUR, MIB

# Thinning reads and writes large maps, so it waits for many points to be due.
_THINNING_PERIOD = HOUR
_THINNINGS_IN_A_HORIZON = 8


@dataclasses.dataclass(frozen=True)
class Order:
    """With None for the retention or the lock, the copy keeps what it has."""

    retention: Retention | None = None
    lock: int | None = None
    grace: int = 6 * HOUR
    # Bytes a second, or 0
    rate: int = 0
    label: Label | None = None
    # How long the history has gone on elsewhere since the copy's newest point
    age: int = 0
    # What is to wrap the copy's key, if not what wraps the store's
    key: WrappingKey | None = None


@dataclasses.dataclass
class Outcome:
    added: int = 0
    dropped: int = 0
    uploaded_bytes: int = 0
    # The store's points that were left out for that
    damaged: list[int] = dataclasses.field(default_factory=list)
    undeleted_objects: int = 0


@dataclasses.dataclass(frozen=True)
class Standing:
    size: int
    oldest: Point | None
    newest: Point | None
    locked_until: int

    @classmethod
    def of(cls, copy: Copy) -> "Standing":
        with copy.as_store().reading() as history:
            oldest, newest = next(history.catalog.points(), None), history.catalog.newest()
        size = sum(piece.size for piece in copy.contents.pieces.values())
        return cls(size, oldest, newest, copy.contents.terms.locked_until)


def head_for(source: Store, target: Target) -> Head:
    """The store's own key opens its copy, whatever that has been wrapped with."""
    header, cipher = source.header, source.cipher

    def unlock(found: Header) -> Cipher | None:
        if (found.seed, bool(found.key)) != (header.seed, bool(cipher)):
            was = "this one before it was encrypted, or " if cipher and not found.key else ""
            raise heads.NotOurs(
                f"{target} holds a copy of {was}another history, of VM {found.vm}; each needs a "
                "place of its own, so choose a new one"
            )
        return cipher

    if not (head := heads.newest(target, unlock)):
        target.check_new()
    return head or Head(header, cipher)


class Copier:
    """The constructor makes every check, and changes nothing. After a failure, make a new one."""

    def __init__(self, target: Target, head: Head, order: Order) -> None:
        flush = FlushController(FlushMode.FIXED if order.rate else FlushMode.OFF, order.rate)
        # An object goes out at the link's full speed.
        size = (
            min(max(2 * order.rate, 2 * MIB), draft.OBJECT_SIZE)
            if order.rate
            else draft.OBJECT_SIZE
        )
        self.draft = Draft(target, head, order.grace, reclaimer.paced_by(flush), size)
        self._order, terms = order, self.draft.contents.terms
        terms.retention = str(order.retention or terms.retention)
        terms.lock = terms.lock if order.lock is None else order.lock
        self._retention = Retention.parse(terms.retention) if terms.retention else None
        if terms.lock:
            target.check_locking()

    @contextlib.contextmanager
    def alone(self, source: Store) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(
                    source.backend.lock(claims.lock_of(self.draft.target.address.place))
                )
            except BlockingIOError:
                raise CopyFailed(
                    f"the store {source} is being copied to {self.draft.target} already; wait for "
                    "that, or stop it"
                ) from None
            except OSError:
                # The store is read-only. A second writer still shows at the next commit.
                pass
            yield

    def _add(
        self, source: Store, outcome: Outcome, with_newest: bool, tell: Callable[[Point], None]
    ) -> None:
        with source.reading() as history, self.draft.as_store().reading() as copy:
            choosing.check_lineage(history, copy)
            ids = choosing.wanted(history, copy, self._retention, with_newest=with_newest)
        self.draft.renew_locks()
        with contextlib.closing(Adder(source, self.draft, tell)) as adder:
            for point_id in ids:
                adder.add(point_id)
            adder.finish()
        outcome.added, outcome.damaged = len(adder.added), adder.damaged

    def _describe(self, source: Store | None) -> None:
        """The key may have been rotated."""
        head, key = self.draft.head, self._order.key
        header = head.header
        if source and not key:
            source.check_unconverted()
            header = Store(source.backend).header
        elif key and head.cipher and header.key and header.key.fingerprint != key.fingerprint:
            header = header.wrapping(head.cipher.secret, key)
        self.draft.describe(header, self._order.label)

    def rewrap(self) -> None:
        """Commit the order's key, and nothing else."""
        self._describe(None)
        self.draft.commit()

    def _is_time_to_thin(self) -> bool:
        horizon = self._retention.tiers[-1].horizon if self._retention else 2**62
        period = min(_THINNING_PERIOD, horizon // _THINNINGS_IN_A_HORIZON)
        return abs(time.time_ns() - self.draft.contents.terms.thinned_at) >= period

    def run(
        self,
        source: Store | None,
        *,
        is_once: bool = False,
        tell: Callable[[Point], None] = lambda point: None,
    ) -> Outcome:
        """Without a `source`, the copy is only thinned and its locks are renewed.

        If it `is_once`, or the store has no writer, the newest point is taken in any case.
        """
        outcome, before = Outcome(), self.draft.uploaded_bytes
        self._describe(source)
        if source:
            self._add(source, outcome, is_once or not source.is_being_written(), tell)
        if is_thinned := is_once or self._is_time_to_thin():
            self.draft.renew_locks()
            retention = self._retention and self._retention.aged(self._order.age)
            outcome.dropped = upkeep.thin(self.draft, retention)
        self.draft.commit()
        if is_thinned:
            outcome.undeleted_objects = upkeep.sweep(self.draft)
        outcome.uploaded_bytes = self.draft.uploaded_bytes - before
        return outcome
