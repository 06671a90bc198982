"""An instant restore's fill, as its job sees it through. It may be an earlier job's."""

import contextlib
import threading
from collections.abc import Callable, Mapping

from consnap_agent.errors import Cause, ConSnapError, MonitorError, RewindFailed, Stuck
from consnap_agent.restore.instant import serving, standing
from consnap_agent.restore.instant.serving import Server
from consnap_agent.service.nova_driver.fill_notice import FillNotice
from consnap_agent.service.restore_record import Contents, RestoreRecord
from consnap_agent.store import fills
from consnap_agent.store.fills import Fill, Status
from consnap_agent.store.lookup import PointReader
from consnap_agent.store.store import Store

_REPORT_SECONDS = 0.5


class Filling:
    """`store` has the point."""

    def __init__(
        self, record: RestoreRecord, contents: Contents, store: Store, notice: FillNotice
    ) -> None:
        self._record, self._contents, self._store, self._notice = record, contents, store, notice
        self._running = contextlib.ExitStack()
        self._server: Server | None = None
        self._status = Status()
        self._is_stuck = False

    def _show(self, status: Status) -> None:
        """The guest waits for the thread that calls this, so another one writes it down."""
        self._status = status

    def _fill(self) -> Fill | None:
        name = self._contents.get("fill")
        return fills.read(self._store.backend, name) if name else None

    @property
    def has_begun(self) -> bool:
        return bool(self._contents.get("fill"))

    def begin(
        self,
        reader: PointReader,
        domain_id: int | None,
        disk_names: Mapping[str, str] | None = None,
    ) -> Server:
        self.settle()
        reader.layers()
        self._server = Server(reader, disk_names, self._show)
        self._contents["fill"] = self._server.name
        self._record.write(self._contents)
        self._notice.give(domain_id)
        self._running.enter_context(self._server.running())
        return self._server

    def _give_up(self, error: ConSnapError) -> None:
        self._contents["is_half_loaded"] = True
        self._record.write(self._contents)
        # The guard tells of it from here on, and the record would hold its points for ever.
        if (fill := self._fill()) and not (fill.is_own and standing.is_here(fill)):
            fills.remove(self._store.backend, fill.name)
        if isinstance(error, MonitorError):
            raise MonitorError(
                "the server has stopped before all of the point was loaded", cause=Cause.OTHER
            ) from None
        self._is_stuck = True
        if isinstance(error, Stuck):
            raise RewindFailed(
                f"the server is paused: {error.failure}", cause=error.cause
            ) from None
        raise error

    def _take_over(self) -> None:
        if fill := self._fill():
            serving.take_over(self._store, fill, self._show)

    def settle(self) -> None:
        """See a fill to its end whose load was cut short, so that the disks' state is known.

        If it is stuck, that is raised once.
        """
        self.close()
        if self.has_begun and not self._is_stuck:
            try:
                self._take_over()
            except ConSnapError as error:
                with contextlib.suppress(MonitorError):
                    self._give_up(error)
            self._contents["fill"] = 0
            self._record.write(self._contents)

    def check(self) -> None:
        """Raise if the point has proved damaged."""
        try:
            if self._server:
                self._server.check()
        except ConSnapError as error:
            self._give_up(error)

    def _report(self, is_over: Callable[[float], bool]) -> None:
        while not is_over(_REPORT_SECONDS):
            self._contents["state"]["loaded"] = min(self._status.per_cent, 99)
            with contextlib.suppress(OSError):
                self._record.write(self._contents)

    def note_running(self) -> None:
        """The guest runs, and all that an earlier fill has left is about to be overwritten."""
        self._contents["is_half_loaded"] = False
        self._contents["state"]["loaded"] = 0

    def finish(self) -> None:
        """Wait until all is loaded."""
        is_over = threading.Event()
        reporter = threading.Thread(target=self._report, args=[is_over.wait])
        reporter.start()
        try:
            with contextlib.ExitStack() as stack:
                stack.callback(reporter.join)
                stack.callback(is_over.set)
                (self._server.wait if self._server else self._take_over)()
        except ConSnapError as error:
            self._give_up(error)
        # An earlier job has seen it fail, and has removed its record.
        if self._contents.get("is_half_loaded"):
            self._give_up(MonitorError())
        self._contents["state"]["loaded"] = 100

    def close(self) -> None:
        self._running.close()
        self._server = None
