"""Keeping a lender running for each loan, for as long as a controller asks for it."""

import contextlib
import subprocess
import threading
import time

from oslo_log import log

from consnap_agent.errors import Cause, ConSnapError
from consnap_agent.lines import Lines
from consnap_agent.service.children import Setup
from consnap_agent.service.messages import FileRequest, Loan, Ticket
from consnap_agent.service.transfer import lender, point_files

LOG = log.getLogger(__name__)

_LEASE_SECONDS = 20
_START_SECONDS = 8
# Half of the ports always stay for restores.
_MAX_DOWNLOADS = lender.PORTS // 2


class _Child:
    def __init__(self, setup: Setup, module: str, job: object) -> None:
        pipe = subprocess.PIPE
        self.process = setup.start(module, job, stdin=pipe, stdout=pipe)
        assert self.process.stdin and self.process.stdout
        self._input = self.process.stdin
        self._lines = Lines(self.process.stdout.fileno(), self._input.fileno())
        self._ticket: Ticket | None = None
        self.wanted_until = 0.0

    def ticket(self, patience: float = 0) -> Ticket | None:
        """Raises EOFError once it has ended."""
        for message in self._lines.receive(patience):
            if "error" in message:
                raise ConSnapError(message["error"], cause=Cause.named(message["cause"]))
            self._ticket = message["ticket"]
        return self._ticket

    def dismiss(self) -> None:
        self._input.close()

    def has_ended(self) -> bool:
        return self.process.poll() is not None


class Lenders:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._lock = threading.Lock()
        self._by_restore: dict[str, _Child] = {}
        self._of_files: list[_Child] = []
        self._ending: list[_Child] = []

    def _dismiss(self, restore_id: str) -> None:
        self._ending.append(self._by_restore.pop(restore_id))
        self._ending[-1].dismiss()

    def _check_port(self) -> None:
        if not self._setup.transfer_port:
            raise ConSnapError("the compute node that holds the point sends none; ask the operator")

    def lend_file(self, request: FileRequest, as_tar: bool) -> Ticket:
        """The ticket is for one download."""
        self._check_port()
        busy = ConSnapError("the compute node is sending many files; try again", cause=Cause.BUSY)
        with self._lock:
            self._of_files = [each for each in self._of_files if not each.has_ended()]
            if len(self._of_files) >= _MAX_DOWNLOADS:
                raise busy
            self._of_files.append(
                child := _Child(self._setup, point_files.__name__, [request, as_tar])
            )
            child.wanted_until = float("inf")
        try:
            with contextlib.suppress(EOFError):
                if ticket := child.ticket(_START_SECONDS):
                    return ticket
        finally:
            child.wanted_until = time.monotonic() + _LEASE_SECONDS
        raise busy

    def lend(self, loan: Loan) -> Ticket | None:
        """Return None while there is no ticket yet, or no port for it."""
        restore_id = loan["restore_id"]
        self._check_port()
        with self._lock:
            if restore_id not in self._by_restore:
                if len(self._by_restore) >= lender.PORTS:
                    return None
                child = self._by_restore[restore_id] = _Child(self._setup, lender.__name__, loan)
                LOG.info("Started lender %d for restore %s", child.process.pid, restore_id)
            child = self._by_restore[restore_id]
            child.wanted_until = time.monotonic() + _LEASE_SECONDS
            try:
                return child.ticket()
            except (ConSnapError, EOFError) as error:
                self._dismiss(restore_id)
                if isinstance(error, ConSnapError) and error.cause != Cause.BUSY:
                    raise
                return None

    def attend(self) -> None:
        with self._lock:
            for restore_id, child in list(self._by_restore.items()):
                if time.monotonic() > child.wanted_until:
                    self._dismiss(restore_id)
            for child in self._of_files:
                if time.monotonic() > child.wanted_until:
                    child.dismiss()
            for child in [each for each in self._ending if each.has_ended()]:
                with child.process:
                    self._ending.remove(child)
