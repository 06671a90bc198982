"""Keeping a lender running for each loan, for as long as a controller asks for it."""

import subprocess
import threading
import time

from oslo_log import log

from consnap_agent.errors import Cause, ConSnapError
from consnap_agent.lines import Lines
from consnap_agent.service.children import Setup
from consnap_agent.service.messages import Loan, Ticket
from consnap_agent.service.transfer import lender

LOG = log.getLogger(__name__)

_LEASE_SECONDS = 20


class _Child:
    def __init__(self, setup: Setup, loan: Loan) -> None:
        pipe = subprocess.PIPE
        self.process = setup.start(lender.__name__, loan, stdin=pipe, stdout=pipe)
        assert self.process.stdin and self.process.stdout
        self._input = self.process.stdin
        self._lines = Lines(self.process.stdout.fileno(), self._input.fileno())
        self._ticket: Ticket | None = None
        self.wanted_until = 0.0
        LOG.info("Started lender %d for restore %s", self.process.pid, loan["restore_id"])

    def ticket(self) -> Ticket | None:
        """Raises EOFError once it has ended."""
        for message in self._lines.receive():
            if "error" in message:
                raise ConSnapError(message["error"], cause=Cause.named(message["cause"]))
            self._ticket = message["ticket"]
        return self._ticket

    def dismiss(self) -> None:
        self._input.close()


class Lenders:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._lock = threading.Lock()
        self._by_restore: dict[str, _Child] = {}
        self._ending: list[_Child] = []

    def _dismiss(self, restore_id: str) -> None:
        self._ending.append(self._by_restore.pop(restore_id))
        self._ending[-1].dismiss()

    def lend(self, loan: Loan) -> Ticket | None:
        """Return None while there is no ticket yet, or no port for it."""
        restore_id = loan["restore_id"]
        if not self._setup.transfer_port:
            raise ConSnapError("the compute node that holds the point sends none; ask the operator")
        with self._lock:
            if restore_id not in self._by_restore:
                if len(self._by_restore) >= lender.PORTS:
                    return None
                self._by_restore[restore_id] = _Child(self._setup, loan)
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
            for child in [each for each in self._ending if each.process.poll() is not None]:
                with child.process:
                    self._ending.remove(child)
