"""Taking over the fills that nobody serves. It has a thread, for QEMU's monitor may be waiting."""

import contextlib
import subprocess
import threading
from collections.abc import Iterator

from consnap_agent.errors import ConSnapError
from consnap_agent.restore.instant import serving, standing
from consnap_agent.store import fills
from consnap_agent.store.fills import Status
from consnap_agent.store.store import Store

_PERIOD_SECONDS = 0.25


class Standby:
    def __init__(self, store: Store, backend_name: str) -> None:
        self._store, self._backend_name = store, backend_name
        self._children: dict[int, subprocess.Popen[bytes]] = {}

    def attend(self) -> None:
        backend = self._store.backend
        running = {name for name, child in self._children.items() if child.poll() is None}
        for fill in fills.read_all(backend):
            if fill.name in running or fills.is_served(backend, fill.name):
                continue
            # One that has failed gets one more try from each protection.
            is_hopeless = fill.name in self._children and Status.read(backend, fill.name).failure
            if not is_hopeless and standing.is_here(fill):
                child = serving.hand_over(self._store, self._backend_name, fill.name)
                self._children[fill.name] = child

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        must_end = threading.Event()

        def attend() -> None:
            while True:
                with contextlib.suppress(ConSnapError, OSError):
                    self.attend()
                if must_end.wait(_PERIOD_SECONDS):
                    return

        threading.Thread(target=attend, daemon=True).start()
        try:
            yield
        finally:
            must_end.set()
