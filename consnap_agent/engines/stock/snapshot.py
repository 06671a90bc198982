"""Having QEMU write one instant into the spool: RAM and devices whole, and the disks' changes."""

import dataclasses
import secrets
import time
from collections.abc import Callable

from consnap_agent.engines.stock import PREFIX, disks, jobs, ksm, migration
from consnap_agent.engines.stock.spool import Spool
from consnap_agent.formats import migration_reader, qcow2, qcow2_reader
from consnap_agent.formats.migration_reader import Source
from consnap_agent.machine import EpochId
from consnap_agent.monitors.base import Monitor
from consnap_agent.units import MIB

STATE = f"{PREFIX}state"
# The arguments of `snapshot-save` and `snapshot-load`, which then touch no disk of the guest's
STATE_JOB = {"job-id": STATE, "tag": STATE, "vmstate": STATE, "devices": [STATE]}
# Pre-copy stops the guest after so many passes, or once it has written its RAM twice over.
_MAX_PASSES = 5
# Pre-copy copies the disks' changes in rounds, until no more than this is left for the pause.
_LEFT_FOR_THE_PAUSE = 16 * MIB
_MAX_DISK_ROUNDS = 16
_ROUND_SECONDS = 0.25
_MAX_PAUSED_COPY_SECONDS = 2
# Beside the guest's RAM: video RAM, firmware and the devices
_STREAM_EXTRA = 64 * MIB


class Abandoned(Exception):
    """The text says why."""


@dataclasses.dataclass(frozen=True)
class Frozen:
    epoch: EpochId
    source: Source
    taken_at: int
    pause: int
    run_state: str


def new_epoch() -> EpochId:
    """Each has a series of its own, so that no bitmap can be taken for another instant's."""
    return EpochId(1 + secrets.randbits(60), 0)


def save_stopped(monitor: Monitor, spool: Spool) -> Source:
    """A migration would resume a stopped guest, or leave it in another state."""
    image = spool.take()
    qcow2.ImageWriter(image.file, 0).finish()
    image.open_as_image(STATE)
    monitor.execute("snapshot-save", STATE_JOB)
    jobs.finish(monitor, spool.check_room)
    jobs.close_nodes(monitor)
    return qcow2_reader.state(image.fd)


def stream_size(monitor: Monitor) -> int:
    """The most that one pass over the VM writes."""
    sizes = monitor.execute("x-query-ramblock")["human-readable-text"].splitlines()[1:]
    ram = sum(int([word for word in line.split() if word[:2] == "0x"][1], 16) for line in sizes)
    return ram + ram // 256 + _STREAM_EXTRA


class Snapshot:
    """Once `take` has returned or raised, the caller must clean up.

    `check_wanted` is called during each wait that can be cut short, and may raise Abandoned.
    """

    def __init__(
        self, monitor: Monitor, spool: Spool, base: EpochId | None, check_wanted: Callable[[], None]
    ) -> None:
        self._monitor, self._spool, self._check_wanted = monitor, spool, check_wanted
        self._migration = migration.Migration(monitor)
        self._epoch = new_epoch()
        self._is_mergeable, self._was_merging = ksm.may_merge(monitor), False
        self._stream_size = stream_size(monitor)
        self.disks = disks.find(monitor)
        self.backup = disks.Backup(monitor, self.disks, base)
        self.room = max(self._stream_size + self.backup.room, spool.too_little * 5 // 4)
        self._disk_rounds, self._round_due = 0, 0.0

    def _attend(self) -> None:
        self._check_wanted()
        self._spool.check_room()

    def _has_met_ksm(self) -> bool:
        self._was_merging |= self._is_mergeable and ksm.is_running()
        return self._was_merging

    def take(self, methods: tuple[str, ...]) -> Frozen:
        if self._has_met_ksm():
            methods = (migration.PRE_COPY,)
        self._spool.check_room(self.room)
        self.backup.prepare(self._spool)
        self.backup.start_mirrors(new_epoch())
        jobs.finish_mirrors(self._monitor, self._attend)
        if (state := self._monitor.run_state()) != "running":
            frozen = self._of_stopped_guest(state)
        elif self._migration.borrow(methods) == migration.BACKGROUND:
            frozen = self._in_background()
        else:
            frozen = self._by_pre_copy()
        self._check_disks()
        self._spool.too_little = 0
        return frozen

    def _check_disks(self) -> None:
        if (found := disks.find(self._monitor)) != self.disks:
            raise Abandoned("the VM's disks changed")
        # Flash has a copy in RAM, whose changes neither kind of migration is sure to see.
        for then, now in zip(self.disks, found, strict=True):
            begun = now.bitmaps.keys() - then.bitmaps
            if now.is_flash and any(now.bitmaps[name] for name in begun):
                raise Abandoned("the guest wrote to its firmware's variables")

    def _check_still_stopped(self, source: Source) -> None:
        if migration_reader.run_state(source) == "running":
            raise Abandoned("the guest was resumed between its disks and its RAM")

    def _stop(self) -> int:
        if self._monitor.run_state() != "running":
            raise Abandoned("the guest stopped just as its point began")
        self._migration.owe_resume()
        stopped_at = time.monotonic_ns()
        self._monitor.execute("stop")
        return stopped_at

    def _of_stopped_guest(self, state: str) -> Frozen:
        taken_at = time.time_ns()
        self.backup.start(self._epoch)
        source = save_stopped(self._monitor, self._spool)
        self._check_still_stopped(source)
        return Frozen(self._epoch, source, taken_at, 0, state)

    def _in_background(self) -> Frozen:
        """QEMU's own pause has no place for the disks, so this one starts before it."""
        file = self._spool.take()
        # If a write failed, QEMU 7.2 would leave the guest stuck on its write-protected RAM.
        file.reserve(self._stream_size)
        address, written = self._migration.aim_at(file)

        stopped_at, taken_at = self._stop(), time.time_ns()
        self.backup.start(self._epoch)
        self._monitor.execute("migrate", {"uri": address})
        self._migration.resume_once_frozen()
        pause = time.monotonic_ns() - stopped_at
        self._migration.owe_resume(False)

        def attend() -> None:
            self._has_met_ksm()
            self._attend()

        jobs.finish(self._monitor, attend)
        jobs.close_nodes(self._monitor)
        self._migration.wait(lambda info: self._has_met_ksm() or migration.is_over(info))
        self._migration.complete()
        if self._has_met_ksm():
            raise Abandoned("the host began to merge memory pages (KSM) during the point")
        self._check_still_stopped(written())
        return Frozen(self._epoch, written(), taken_at, pause, "running")

    def _loses_writes(self) -> bool:
        """Before 9.0, TCG's dirty log misses writes that come after a migration's first pass."""
        is_emulated = not self._monitor.execute("query-kvm")["enabled"]
        return is_emulated and self._monitor.qemu_version() < (9, 0)

    def _start_disk_round(self) -> None:
        self._disk_rounds += 1
        self.backup.start(new_epoch())

    def _copy_disks_ahead(self) -> None:
        """The guest writes less during each round, unless it outruns them."""
        while not self._disk_rounds or self.backup.outstanding() > _LEFT_FOR_THE_PAUSE:
            if self._disk_rounds == _MAX_DISK_ROUNDS // 2:
                return
            self._start_disk_round()
            jobs.finish(self._monitor, self._attend)

    def _keep_up_with_disks(self) -> None:
        """Waits for nothing, for QEMU may stop the guest at any moment."""
        if time.monotonic() < self._round_due or self._disk_rounds == _MAX_DISK_ROUNDS:
            return
        self._round_due = time.monotonic() + _ROUND_SECONDS
        if not jobs.are_at_work(self._monitor) and self.backup.outstanding() > _LEFT_FOR_THE_PAUSE:
            jobs.finish(self._monitor)
            self._start_disk_round()

    def _copy_disks_in_the_pause(self) -> None:
        give_up_at = time.monotonic() + _MAX_PAUSED_COPY_SECONDS

        def attend() -> None:
            self._attend()
            if time.monotonic() > give_up_at:
                raise Abandoned("the guest writes to its disks faster than they can be copied")

        jobs.finish(self._monitor, attend)
        self.backup.start(self._epoch)
        jobs.finish(self._monitor, attend)

    def _by_pre_copy(self) -> Frozen:
        """A migration's end takes the disks out of service, so their copies end before it."""
        file = self._spool.take()
        file.reserve(self._stream_size)
        address, written = self._migration.aim_at(file)
        self._copy_disks_ahead()

        stopped_at = self._stop() if self._loses_writes() else 0
        if not stopped_at and self._monitor.run_state() != "running":
            raise Abandoned("the guest stopped just as its point began")

        def has_converged(info: migration.Info) -> bool:
            nonlocal stopped_at
            if info["status"] == "pre-switchover" or migration.is_over(info):
                return True
            self._attend()
            self._keep_up_with_disks()
            ram = info.get("ram", {})
            is_losing = (
                ram.get("dirty-sync-count", 0) > _MAX_PASSES
                or ram.get("transferred", 0) > 2 * self._stream_size
            )
            if is_losing and not stopped_at and self._monitor.run_state() == "running":
                stopped_at = self._stop()
            return False

        self._monitor.execute("migrate", {"uri": address})
        if self._migration.wait(has_converged)["status"] != "pre-switchover":
            self._migration.complete()
        is_our_stop, stopped_at = bool(stopped_at), stopped_at or time.monotonic_ns()
        taken_at = time.time_ns() - (time.monotonic_ns() - stopped_at)
        self._copy_disks_in_the_pause()
        jobs.close_nodes(self._monitor)
        self._migration.owe_resume()
        self._monitor.execute("migrate-continue", {"state": "pre-switchover"})
        self._migration.complete(in_pause=True)

        # Only the stream tells whether someone paused the guest before QEMU did.
        state = "running" if is_our_stop else migration_reader.run_state(written())
        if state == "running":
            self._migration.resume()
        pause = time.monotonic_ns() - stopped_at
        self._migration.owe_resume(False)
        return Frozen(self._epoch, written(), taken_at, pause, state)
