"""Reclamation's new files: written beside the old, committed by the manifest, then swept."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from consnap_agent.store import documents, names
from consnap_agent.store.backend import Appender
from consnap_agent.store.history import History
from consnap_agent.store.manifest import Manifest
from consnap_agent.store.store import Store

# Called with the bytes just written, or with 0 while waiting. It may sleep, or raise to cancel.
Pace = Callable[[int], None]


class Outdated(Exception):
    """The store has changed in a way that the plan did not foresee."""


class Workspace:
    """For the holder of the reclamation lock, who alone changes the manifest or deletes."""

    def __init__(self, store: Store, pace: Pace) -> None:
        self.store = store
        self.backend = store.backend
        self.pace = pace
        self.manifest = Manifest.read(self.backend)
        self._next_number = self.manifest.next_number

    def snapshot(self) -> History:
        return History(self.backend, self.store.header.seed, self.store.cipher)

    @contextlib.contextmanager
    def new_file(self, folder: str) -> Iterator[tuple[int, Appender]]:
        if not self.backend.exists(names.MANIFEST):
            # So that catalog files without a manifest always mean damage.
            self.manifest.write(self.backend)
        number = self._next_number
        self._next_number += 1
        with contextlib.closing(self.backend.create(names.numbered(folder, number))) as file:
            yield number, file
            file.sync()

    def append(self, file: Appender, data: bytes) -> None:
        file.append(data)
        self.pace(len(data))

    def publish(self, still_valid: Callable[[], bool] = lambda: True, **changes: Any) -> None:
        """Commit, once no reader is left that has the old manifest."""
        manifest = dataclasses.replace(self.manifest, next_number=self._next_number, **changes)
        with contextlib.ExitStack() as stack:
            while True:
                try:
                    stack.enter_context(self.backend.lock(names.READERS_LOCK))
                    break
                except BlockingIOError:
                    self.pace(0)
            if not still_valid():
                raise Outdated
            manifest.write(self.backend)
        self.manifest = manifest
        self.pace(2 * len(documents.encode(vars(manifest))))

    def delete(self, folder: str, numbers: Iterable[int]) -> None:
        for number in sorted(numbers):
            self.backend.delete(names.numbered(folder, number))

    def sweep(self) -> None:
        """Delete what the manifest has replaced, and what an unfinished reclamation left."""
        history = self.snapshot()
        manifest = self.manifest = history.manifest
        documents.repair(self.backend, names.MANIFEST)

        def present(folder: str) -> set[int]:
            return set(names.numbered_sizes(self.backend, folder))

        self.delete(names.CATALOG, present(names.CATALOG) - {c.number for c in manifest.chunks})
        self.delete(names.PACKS, present(names.PACKS) - {pack.number for pack in manifest.packs})
        self.delete(names.INDEX, (n for n in present(names.INDEX) if n >= manifest.next_number))
        self.delete(names.SEGMENTS, filter(history.pages.pack_of, present(names.SEGMENTS)))
        self.delete(names.JOURNAL, history.catalog.absorbed_journals)
        self._next_number = manifest.next_number
