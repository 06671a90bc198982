"""Returning a running QEMU to a point, by writing only what differs."""

import contextlib
import dataclasses
import itertools
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from consnap_agent.capture import Capturer
from consnap_agent.engines.base import Absent, Data, Zeroes
from consnap_agent.errors import Cause, CommandError, ConSnapError, Damaged, RewindFailed
from consnap_agent.machine import EpochId, Instant
from consnap_agent.restore import compatibility
from consnap_agent.restore.destination import Destination
from consnap_agent.restore.export import damaged_point
from consnap_agent.restore.instant import boot_guard, standing
from consnap_agent.store import fills, intent, maps, pages, pins
from consnap_agent.store.history import History
from consnap_agent.store.intent import Intent
from consnap_agent.store.records import Kind
from consnap_agent.store.store import Store
from consnap_agent.times import UNDO_PERIOD
from consnap_agent.units import MILLISECOND, format_duration, format_size

# After a round this short, the guest has changed little enough to be paused.
_CAUGHT_UP = 100 * MILLISECOND
_MAX_CATCH_UPS = 5

_Change = TypeVar("_Change", bound=Data | Zeroes | Absent)


@dataclasses.dataclass(frozen=True)
class Rewound:
    target: int
    # 0 if no point undoes it
    safety: int
    # None if an earlier command began the rewind
    downtime_ms: float | None = None
    written_bytes: int = 0
    # False if the guest has run since, and only the record was left to finish
    just_now: bool = True
    # Whether RAM and disks follow the guest. `written_bytes` counts them in.
    is_instant: bool = False

    def __str__(self) -> str:
        if self.downtime_ms is None:
            return f"finished a rewind to point {self.target} that was cut short"
        size = format_size(self.written_bytes)
        return (
            f"rewound to point {self.target}: {'loading' if self.is_instant else 'wrote'} {size}, "
            f"with the guest paused for {format_duration(self.downtime_ms * MILLISECOND)}"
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

    def rewind(self, point_id: int, fill: int = 0) -> Rewound:
        """Every check comes before the guest is touched, and a failure after that rolls back.

        With the name of a `fill` that someone is ready to serve, the rewind is instant.
        """
        # Reading keeps reclamation off the target until the new branch is on record.
        with self._store.reading() as history, contextlib.ExitStack() as stack:
            point, fill_state = history.point(point_id), self._engine.state().fill_state
            if fill_state == "running":
                raise RewindFailed(
                    "an earlier point is still being loaded; wait for that", cause=Cause.BUSY
                )
            undo = stack.enter_context(contextlib.ExitStack())
            was_mixed = self._is_on_mixed_disks()
            try:
                target = Destination.fitting(history, point.id, self._engine.describe())
                if fill_state == "stuck":
                    fill, paused_at, plan = (
                        0,
                        time.monotonic_ns(),
                        self._give_up_the_present(target),
                    )
                else:
                    if fill:
                        target.following = self._engine.arm_fill(fill)
                        undo.callback(self._call_off, fill)
                    self._catch_up(target)
                    stack.enter_context(_no_keyboard_interrupt())
                    if fill:
                        self._record_fill(fill, point.id)
                        self._catch_up_briefly(target)
                    paused_at = time.monotonic_ns()
                    plan = self._stop_at_safety_point(target, fill or fills.new_name(), was_mixed)
            except Damaged as error:
                raise damaged_point(point, error) from None

            self._load_or_roll_back(target, plan, is_instant=bool(fill))
            downtime = (time.monotonic_ns() - paused_at) / MILLISECOND
            undo.pop_all()
            try:
                epoch = EpochId(fill, 0) if fill else self._writer.base_epoch
                self._start_branch(target, epoch, time.time_ns())
            except OSError:
                # The guest is rewound all the same, and the intent has the branch recorded later.
                self._writer.recover()
        self._monitor.refresh_manager()
        safety = 0 if was_mixed else plan.safety
        return Rewound(plan.target, safety, downtime, self._written_bytes, is_instant=bool(fill))

    def _is_on_mixed_disks(self) -> bool:
        """Whether an earlier QEMU has ended in the middle of a fill."""
        return any(map(standing.has_died, fills.own(self._store.backend)))

    def _record_fill(self, name: int, point_id: int) -> None:
        vm, safety = self._store.header.vm, self._writer.next_id
        domain = (vm.uuid or "") if self._monitor.kind == "libvirt" else ""
        label = f"VM {vm}" if vm.name or vm.uuid else "the VM"
        fills.Fill(name, point_id, label, True, safety, safety, domain=domain).write(
            self._store.backend
        )
        if domain:
            boot_guard.put_up(domain)

    def _call_off(self, name: int) -> None:
        """Unless QEMU has gone with disks that it had begun to load."""
        with contextlib.suppress(ConSnapError, OSError):
            self._engine.disarm_fill()
            if fill := fills.read(self._store.backend, name):
                standing.forget(self._store.backend, fill)

    def _give_up_the_present(self, target: Destination) -> Intent:
        """A guest whose fill is stuck cannot be saved, so its newest point has to do."""
        assert self._writer.newest
        self._monitor.execute("stop")
        instance = self._engine.state().instance
        plan = Intent(target.point.id, self._writer.newest.id, True, instance, fills.new_name())
        intent.write(self._store.backend, plan)
        return plan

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

    def _catch_up_briefly(self, target: Destination) -> None:
        """With no checks in between, so that little is left for the safety point."""
        for _ in range(2 if self._monitor.run_state() == "running" else 0):
            self._capturer.catch_up(stopped=False, observe=target.observe)

    def _secure_the_present(self, target: Destination) -> None:
        """What is about to be overwritten will exist only in the safety point."""
        writer, reader = self._writer, target.history.pages
        for region, entries in target.differing():
            present = maps.select(writer.state, entries["unit"])
            for batch in pages.batches(present, region.unit_size):
                writer.forget(reader.damaged(batch, region.unit_size)["unit"])

    def _stop_at_safety_point(self, target: Destination, token: int, is_mixed: bool) -> Intent:
        backend, status = self._store.backend, self._monitor.run_state()
        instance = self._engine.state().instance
        try:
            epoch = self._capturer.take_point(target.observe, stay_paused=True, kind=Kind.SAFETY)
            if not (epoch.point and epoch.instant):
                raise RewindFailed(f"cannot take the safety point: {epoch.end.reason}; try again")
            compatibility.check(target.point, target.shape, epoch.instant.shape)
            target.check()

            safety = epoch.point
            name = f"before the rewind to point {target.point.id}"
            pin = pins.Pin(name, safety.clock + UNDO_PERIOD)
            pins.add(backend, safety.id, pins.of_mixed_disks(safety) if is_mixed else pin)
            plan = Intent(
                target=target.point.id,
                safety=safety.id,
                # A guest that has crashed is meant to run again; one that was paused is not.
                resume=epoch.instant.run_state not in ("paused", "prelaunch"),
                instance=instance,
                token=token,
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

    def _load(
        self, destination: Destination, token: int, resume: bool, is_instant: bool = False
    ) -> None:
        self._engine.reset(token)
        self._written_bytes = 0

        def counted(changes: Iterable[_Change]) -> Iterator[_Change]:
            for change in changes:
                self._written_bytes += change.size
                yield change

        self._survey(destination)
        # A guest whose cable has been pulled must not run with it plugged in, even for a moment.
        links = self._monitor.links()
        at_once = resume and all(links.values())
        if is_instant:
            changes = itertools.chain(counted(destination.changes()), counted(destination.absent()))
            self._engine.load_instantly(changes, destination.devices, resume=at_once)
        else:
            self._engine.load(counted(destination.changes()), destination.devices, resume=at_once)
        self._monitor.set_links(links)
        if resume and not at_once:
            self._monitor.execute("cont")

    def _load_or_roll_back(
        self,
        target: Destination | Damaged,
        plan: Intent,
        *,
        is_touched: bool = False,
        is_instant: bool = False,
    ) -> None:
        """`is_touched`: an earlier try may have written, even if this QEMU knows nothing of it."""
        try:
            if isinstance(target, Damaged):
                raise target
            self._load(target, plan.token, plan.resume, is_instant)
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
                "`consnap verify` names any points that are damaged"
                if isinstance(error, Damaged) or is_instant
                else f"`consnap export` can restore point {plan.target} cold"
            )
            raise RewindFailed(f"{failure}; the guest is back as it was, and {remedy}") from None

    def _start_branch(self, target: Destination, epoch: EpochId | None, taken_at: int) -> None:
        """Add a copy of the target as the newest point.

        The engine counts all that the rewind wrote as dirty, so what it sends after the safety
        point's `epoch` brings the copy up to date too. A fill has an epoch of its own.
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
        self._forget_other_fills()

    def _forget_other_fills(self) -> None:
        """Whatever they have left on the disks is overwritten now."""
        if found := fills.own(self._store.backend):
            state = self._engine.state()
            present = [f for f in found if f.name == state.fill == state.rewind]
            for fill in found:
                if fill not in present:
                    is_guarded_anew = any(each.domain for each in present)
                    own = dataclasses.replace(fill, domain="") if is_guarded_anew else fill
                    standing.forget(self._store.backend, own)

    def _follow_restore(self, history: History, fill: fills.Fill) -> None:
        """Go on from the point that an instant restore has started this QEMU with."""
        state = self._engine.state()
        if state.fill == fill.name and state.fill_state == "running":
            self._start_branch(
                Destination(history, fill.point), EpochId(fill.name, 0), fill.began_at
            )

    def finish_interrupted(self) -> Rewound | str | None:
        """Settle a rewind that a crash cut short. Return it, or what became of it instead."""
        plan = intent.read(self._store.backend)
        if not plan:
            for fill in fills.own(self._store.backend):
                if not fill.safety and self._writer.next_id == fill.after + 1:
                    with self._store.reading() as history:
                        self._follow_restore(history, fill)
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
                epoch = EpochId(state.fill, 0) if state.fill == plan.token else None
                self._start_branch(Destination(history, plan.target), epoch, safety.taken_at + 1000)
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
