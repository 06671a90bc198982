"""Seeing a fill through, whether this process has asked for it or takes it over."""

import contextlib
import dataclasses
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures

from consnap_agent import allocator
from consnap_agent.copies import opening
from consnap_agent.engines.cow_fill import Ending, FillChannel, Outcome
from consnap_agent.errors import Cause, ConSnapError, Damaged, MonitorError, RewindFailed, Stuck
from consnap_agent.restore.instant import standing
from consnap_agent.restore.instant.filler import Filler
from consnap_agent.store import damage, fills, maps
from consnap_agent.store.fills import Fill, Status
from consnap_agent.store.history import History
from consnap_agent.store.lookup import PointReader
from consnap_agent.store.store import Store

Show = Callable[[Status], None]

_REPORT_SECONDS = 0.2
_CONNECT_SECONDS = 0.001
# The guest waits for as long as another thread keeps the interpreter.
_SWITCH_SECONDS = 0.0002


class _GivenUp(Exception):
    """Ends the thread that serves."""


def _serve(
    reader: PointReader,
    name: int,
    channel: FillChannel,
    disk_names: Mapping[str, str],
    show: Show,
    is_for_clone: bool = False,
    must_end: Callable[[], bool] = bool,
) -> Ending:
    backend, due = reader.history.backend, 0.0
    total = Status.read(backend, name).total

    def attend() -> None:
        nonlocal due, total
        if must_end():
            raise _GivenUp
        if channel.is_greeted and time.monotonic() >= due:
            due, total = time.monotonic() + _REPORT_SECONDS, max(total, channel.absent_bytes)
            show(status := Status(channel.absent_bytes, total, trouble=filler.trouble))
            if not is_for_clone:
                status.write(backend, name)

    filler = Filler(reader, channel, disk_names, loads_disks=not is_for_clone)
    with contextlib.closing(channel):
        try:
            ending = dataclasses.replace(filler.run(attend), is_damage=bool(filler.damaged))
        except MonitorError:
            raise _death(reader.history, name) from None
        if not is_for_clone:
            if len(positions := maps.join(filler.damaged)["position"]):
                with contextlib.suppress(OSError):
                    damage.report(backend, positions)
            _conclude(reader.history, name, channel, ending)
    return ending


def _conclude(history: History, name: int, channel: FillChannel, ending: Ending) -> None:
    backend = history.backend
    fill = fills.read(backend, name)
    if ending.outcome == Outcome.STUCK:
        total = Status.read(backend, name).total
        status = Status(channel.absent_bytes, total, ending.reason, is_damage=ending.is_damage)
        status.write(backend, name)
        return
    # New disks that were never loaded must not boot either.
    if fill and (fill.safety or ending.outcome != Outcome.CALLED_OFF):
        standing.forget(backend, fill)
    elif fill:
        fills.remove(backend, name)
    channel.dismiss()


def _check(fill: Fill | None, ending: Ending) -> None:
    if ending.outcome == Outcome.STUCK:
        reason = standing.of_failure(fill, ending.reason) if fill else ending.reason
        raise Stuck(reason, ending.reason, standing.cause_of(ending.is_damage))
    if ending.outcome == Outcome.SPOILED:
        raise RewindFailed(
            f"the guest runs from its point, but {ending.reason}; restore the point again before "
            "that disk is used"
        )


def _death(history: History, name: int) -> MonitorError:
    fill = fills.read(history.backend, name)
    return MonitorError(standing.of_death(history, fill) if fill else "QEMU has gone away")


def take_over(store: Store, fill: Fill, show: Show = lambda status: None) -> bool:
    """Serve it, or wait for whoever does. Return False if it was called off."""
    backend = store.backend
    while fills.read(backend, fill.name):
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(fills.serving(backend, fill.name))
            except BlockingIOError:
                show(Status.read(backend, fill.name))
                time.sleep(_REPORT_SECONDS)
                continue
            if not fills.read(backend, fill.name):
                fills.remove(backend, fill.name)
                break
            history = stack.enter_context(store.reading())
            try:
                reader = PointReader(history, history.point(fill.point))
                reader.layers()
            except ConSnapError as error:
                Status(failure=str(error), is_damage=True).write(backend, fill.name)
                reason = standing.of_failure(fill, str(error))
                raise Stuck(reason, "the point is damaged", Cause.DAMAGED) from None
            if not (channel := FillChannel.connect(fill.name, fill.user)):
                raise _death(history, fill.name)
            ending = _serve(reader, fill.name, channel, fill.disk_names, show)
            _check(fill, ending)
            return ending.outcome == Outcome.COMPLETE
    return True


def hand_over(store: Store, backend_name: str, name: int) -> subprocess.Popen[bytes]:
    """Start a process that takes the fill over, and that outlives this one."""
    job = json.dumps([backend_name, store.backend.location, name])
    quiet = subprocess.DEVNULL
    with open(os.memfd_create("key"), "w+") as secret:
        secret.write(opening.secret_of(store))
        secret.seek(0)
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, job],
            stdin=secret,
            stdout=quiet,
            stderr=quiet,
            start_new_session=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )


class Server:
    """Serves a fill in a thread, from before the rewind or the load that begins it."""

    def __init__(
        self,
        reader: PointReader,
        disk_names: Mapping[str, str] | None = None,
        show: Show = lambda status: None,
        *,
        is_for_clone: bool = False,
    ) -> None:
        """A clone's fill has no record in the store, and loads of the disks only what is used."""
        self.name, self.reader = fills.new_name(), reader
        self.disk_names = dict(disk_names or {})
        self._show, self._is_for_clone = show, is_for_clone
        self._must_end = threading.Event()
        self._ending: futures.Future[Ending] = futures.Future()

    def _run(self) -> Ending:
        with contextlib.suppress(Damaged, OSError):
            # A first read is slow, and must not fall into the pause. Whoever begins the fill
            # meets the same failures, and says so.
            self.reader.devices()
        while not (channel := FillChannel.connect(self.name)):
            if self._must_end.wait(_CONNECT_SECONDS):
                raise _GivenUp
        how = self.disk_names, self._show, self._is_for_clone, self._must_end.is_set
        return _serve(self.reader, self.name, channel, *how)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        backend = self.reader.history.backend
        with contextlib.ExitStack() as stack:
            if not self._is_for_clone:
                stack.enter_context(fills.serving(backend, self.name))
                stack.callback(self._tidy_up)
            stack.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(_SWITCH_SECONDS)
            self._ending = stack.enter_context(futures.ThreadPoolExecutor(1)).submit(self._run)
            stack.callback(self._must_end.set)
            yield

    def _tidy_up(self) -> None:
        backend = self.reader.history.backend
        if not fills.read(backend, self.name):
            fills.remove(backend, self.name)

    def check(self) -> None:
        """Raise if the fill has failed by now. The end of QEMU is no failure of the fill's."""
        if self._ending.done():
            with contextlib.suppress(MonitorError):
                self.wait()

    def wait(self) -> None:
        """Until all is loaded."""
        _check(fills.read(self.reader.history.backend, self.name), self._ending.result())


@contextlib.contextmanager
def surviving_interrupts(store: Store, backend_name: str, name: int) -> Iterator[None]:
    """The guest must not be left waiting."""
    try:
        yield
    except (KeyboardInterrupt, BrokenPipeError) as error:
        if (fill := fills.read(store.backend, name)) and standing.is_here(fill):
            hand_over(store, backend_name, name)
            if isinstance(error, KeyboardInterrupt):
                raise ConSnapError(
                    f"interrupted; point {fill.point} goes on loading in the background, and "
                    "`consnap status` shows how far"
                ) from None
        raise


def _main() -> None:
    allocator.keep_batches_resident()
    backend_name, location, name = json.loads(sys.argv[1])
    store = opening.reopen(location, backend_name, sys.stdin.read())
    # The status tells of a failure.
    with contextlib.suppress(ConSnapError):
        if fill := fills.read(store.backend, name):
            take_over(store, fill)


if __name__ == "__main__":
    _main()
