"""Returning a running QEMU to a point, by writing only what differs."""

import contextlib
import dataclasses
import secrets
import signal
import threading
import time
from collections.abc import Iterator

from consnap_agent.capture import Capturer
from consnap_agent.engines.base import Data, Zeroes
from consnap_agent.errors import CommandError, ConSnapError, Damaged, RewindFailed
from consnap_agent.machine import EpochId, Instant
from consnap_agent.restore import compatibility
from consnap_agent.restore.destination import Destination
from consnap_agent.restore.export import damaged_point
from consnap_agent.store import intent, maps, pages, pins
from consnap_agent.store.intent import Intent
from consnap_agent.store.records import Kind
from consnap_agent.store.store import Store
from consnap_agent.times import UNDO_PERIOD
from consnap_agent.units import MILLISECOND, format_duration, format_size

# After a round this short, the guest has changed little enough to be paused.
_CAUGHT_UP = 100 * MILLISECOND
_MAX_CATCH_UPS = 5


@dataclasses.dataclass(frozen=True)
class Rewound:
    target: int
    safety: int
    # None if an earlier command began the rewind
    downtime_ms: float | None = None
    written_bytes: int = 0
    # False if the guest has run since, and only the record was left to finish
    just_now: bool = True

    def __str__(self) -> str:
        if self.downtime_ms is None:
            return f"finished a rewind to point {self.target} that was cut short"
        return (
            f"rewound to point {self.target}: wrote {format_size(self.written_bytes)}, with the "
            f"guest paused for {format_duration(self.downtime_ms * MILLISECOND)}"
        )


@contextlib.contextmanager
def _no_keyboard_interrupt() -> Iterator[None]:
    """Once the guest is paused, finishing is quicker and safer than stopping."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) is signal.default_int_handler:
                    stack.callback(signal.signal, number, signal.signal(number, signal.SIG_IGN))
        yield


class Rewinder:
    """Works between epochs, with the protection's own engine and writer."""

    def __init__(self, store: Store, capturer: Capturer) -> None:
        self._store = store
        self._capturer = capturer
        self._monitor, self._engine = capturer.monitor, capturer.engine
        self._writer = capturer.writer
        self._written_bytes = 0

    def rewind(self, point_id: int) -> Rewound:
        """Every check comes before the guest is touched, and a failure after that rolls back."""
        # Reading keeps reclamation off the target until the new branch is on record.
        with self._store.reading() as history, contextlib.ExitStack() as stack:
            point = history.point(point_id)
            try:
                target = Destination.fitting(history, point.id, self._engine.describe())
                self._catch_up(target)
                stack.enter_context(_no_keyboard_interrupt())
                paused_at = time.monotonic_ns()
                plan = self._stop_at_safety_point(target)
            except Damaged as error:
                raise damaged_point(point, error) from None

            self._load_or_roll_back(target, plan)
            downtime = (time.monotonic_ns() - paused_at) / MILLISECOND
            try:
                self._start_branch(target, self._writer.base_epoch, time.time_ns())
            except OSError:
                # The guest is rewound all the same, and the intent has the branch recorded later.
                self._writer.recover()
        self._monitor.refresh_manager()
        return Rewound(plan.target, plan.safety, downtime, self._written_bytes)

    def _catch_up(self, target: Destination) -> None:
        """Do the slow part of the safety point, and of the checks, while the guest runs."""
        for turn in range(_MAX_CATCH_UPS):
            started, stopped = time.monotonic_ns(), self._monitor.run_state() != "running"
            epoch = self._capturer.catch_up(stopped=stopped)
            if not epoch.instant:
                raise RewindFailed(f"cannot rewind now: {epoch.end.reason}; try again after that")
            compatibility.check(target.point, target.shape, epoch.instant.shape)
            target.compare(self._writer.sparse_state)
            if epoch.end.outcome == "complete":
                target.check()
                if not turn:
                    self._secure_the_present(target)
                if stopped or time.monotonic_ns() - started < _CAUGHT_UP:
                    return

    def _secure_the_present(self, target: Destination) -> None:
        """What is about to be overwritten will exist only in the safety point."""
        writer, reader = self._writer, target.history.pages
        for region, entries in target.differing():
            present = maps.select(writer.state, entries["unit"])
            for batch in pages.batches(present, region.unit_size):
                writer.forget(reader.damaged(batch, region.unit_size)["unit"])

    def _stop_at_safety_point(self, target: Destination) -> Intent:
        backend, status = self._store.backend, self._monitor.run_state()
        try:
            epoch = self._capturer.take_point(target.observe, stay_paused=True, kind=Kind.SAFETY)
            if not (epoch.point and epoch.instant):
                raise RewindFailed(f"cannot take the safety point: {epoch.end.reason}; try again")
            compatibility.check(target.point, target.shape, epoch.instant.shape)
            target.check()

            safety = epoch.point
            name = f"before the rewind to point {target.point.id}"
            pins.add(backend, safety.id, pins.Pin(name, safety.clock + UNDO_PERIOD))
            plan = Intent(
                target=target.point.id,
                safety=safety.id,
                # A guest that has crashed is meant to run again; one that was paused is not.
                resume=epoch.instant.run_state not in ("paused", "prelaunch"),
                instance=self._engine.state().instance,
                token=2 * secrets.randbits(50) + 1,
            )
            intent.write(backend, plan)
        except (ConSnapError, OSError):
            if status == "running":
                self._monitor.execute("cont")
            raise
        return plan

    def _survey(self, destination: Destination) -> None:
        """Show it what the VM holds now, which no reset or earlier try can hide."""
        writer, regions = self._writer, destination.shape.regions
        base = writer.base_epoch if writer.shape and writer.shape.regions == regions else None
        if base and not destination.is_compared:
            destination.compare(writer.sparse_state)
        destination.survey(self._engine, base)

    def _load(self, destination: Destination, token: int, resume: bool) -> None:
        self._engine.reset(token)
        self._written_bytes = 0

        def counted(changes: Iterator[Data | Zeroes]) -> Iterator[Data | Zeroes]:
            for change in changes:
                self._written_bytes += change.size
                yield change

        self._survey(destination)
        # A guest whose cable has been pulled must not run with it plugged in, even for a moment.
        links = self._monitor.links()
        at_once = resume and all(links.values())
        self._engine.load(counted(destination.changes()), destination.devices, resume=at_once)
        self._monitor.set_links(links)
        if resume and not at_once:
            self._monitor.execute("cont")

    def _load_or_roll_back(
        self, target: Destination | Damaged, plan: Intent, *, is_touched: bool = False
    ) -> None:
        """`is_touched`: an earlier try may have written, even if this QEMU knows nothing of it."""
        try:
            if isinstance(target, Damaged):
                raise target
            self._load(target, plan.token, plan.resume)
        except (CommandError, Damaged, RewindFailed, OSError) as error:
            failure = f"the rewind to point {plan.target} failed: {error}"
            if is_touched or self._engine.state().half_rewound:
                try:
                    with self._store.reading() as history:
                        self._load(Destination(history, plan.safety), plan.token + 1, plan.resume)
                except (CommandError, Damaged, RewindFailed, OSError) as second:
                    raise RewindFailed(
                        f"{failure}; so did going back ({second}), and the guest stays paused; "
                        f"mend that and rewind again, or export point {plan.safety}"
                    ) from None
            elif plan.resume and self._monitor.run_state() == "paused":
                self._monitor.execute("cont")
            intent.clear(self._store.backend)
            remedy = (
                "`consnap verify` names the points that are damaged"
                if isinstance(error, Damaged)
                else f"`consnap export` can restore point {plan.target} cold"
            )
            raise RewindFailed(f"{failure}; the guest is back as it was, and {remedy}") from None

    def _start_branch(self, target: Destination, epoch: EpochId | None, taken_at: int) -> None:
        """Add a copy of the target as the newest point.

        The engine counts all that the rewind wrote as dirty, so what it sends after the safety
        point's `epoch` brings the copy up to date too.
        """
        writer, history = self._writer, target.history
        writer.stand_on(history, target.point)
        if writer.base_epoch:
            started, no_epoch = time.monotonic_ns(), EpochId(0, 0)
            shape = history.shape(target.point)
            # The copy has the disks as small as they were, so the next point reads the VM anew.
            epoch = epoch if shape.regions == target.shape.regions else None
            writer.begin(Instant(epoch or no_epoch, shape, taken_at, 0, "", target.devices, 0))
            writer.commit(started, kind=Kind.REWIND)
        else:
            # Data that the rewind did not need is missing, so no new point may build on it.
            writer.recover()
        intent.clear(self._store.backend)

    def finish_interrupted(self) -> Rewound | str | None:
        """Settle a rewind that a crash cut short. Return it, or what became of it instead."""
        plan = intent.read(self._store.backend)
        if not plan:
            return None
        state, newest = self._engine.state(), self._writer.newest
        same_qemu = state.instance == plan.instance
        done = same_qemu and state.rewind == plan.token and not state.half_rewound
        result = Rewound(plan.target, plan.safety, just_now=not done)
        unfinished = f"a rewind to point {plan.target} was cut short"

        with self._store.reading() as history:
            if newest and newest.id > plan.safety and not state.half_rewound:
                intent.clear(self._store.backend)
                return result if done else None
            if done:
                safety = history.point(plan.safety)
                self._start_branch(Destination(history, plan.target), None, safety.taken_at + 1000)
                self._monitor.set_links(self._monitor.links())
                self._monitor.refresh_manager()
                return result
            if same_qemu and not state.half_rewound:
                intent.clear(self._store.backend)
                return f"{unfinished}, and the guest is as it was before"
            if not state.half_rewound and self._monitor.run_state() != "prelaunch":
                intent.clear(self._store.backend)
                return (
                    f"{unfinished} by the end of QEMU, so the VM may have started on disks that "
                    f"mix it with point {plan.safety}; rewind to either to be sure"
                )

            # Half rewound, or a new QEMU that has not yet run on the half-rewound disks
            if not same_qemu:
                plan = dataclasses.replace(plan, instance=state.instance, resume=False)
            target: Destination | Damaged
            try:
                target = Destination.fitting(history, plan.target, self._engine.describe())
            except Damaged as error:
                target = error
            if not same_qemu:
                # Named in the intent before it is half rewound, it would pass for untouched.
                with contextlib.suppress(CommandError, RewindFailed):
                    self._engine.reset(plan.token)
                    intent.write(self._store.backend, plan)
            self._load_or_roll_back(target, plan, is_touched=True)
            assert isinstance(target, Destination)
            self._start_branch(target, None, time.time_ns())
        self._monitor.refresh_manager()
        return result
