"""The writer's open files: a segment with its index file, and a journal."""

import time
from collections.abc import Callable
from concurrent import futures

from consnap_agent.errors import StoreInUse
from consnap_agent.keys.cipher import Cipher
from consnap_agent.store import maps, names, pages, records
from consnap_agent.store.backend import Appender, Backend
from consnap_agent.store.maps import Entries
from consnap_agent.store.records import Point

# So that the data of a quiet VM comes within reclamation's reach too
SEGMENT_SECONDS = 300
JOURNAL_RECORDS = 32768


def _fenced() -> StoreInUse:
    return StoreInUse("another writer has taken the store over; this one must stop")


class Journal:
    """Creating the next journal file takes the store over, and fences whoever had it.

    The lock keeps writers apart as long as it holds, but a host that was cut off from a shared
    file system loses its lock without knowing.
    """

    def __init__(self, backend: Backend, cipher: Cipher | None = None) -> None:
        self._backend, self._cipher = backend, cipher
        self._number = max(names.numbered_sizes(backend, names.JOURNAL), default=0)
        self._file: Appender | None = None
        self._failed = False
        self._start_file()

    def _start_file(self) -> None:
        if self._file:
            self.check_fence()
        try:
            file = self._backend.create(names.numbered(names.JOURNAL, self._number + 1))
        except FileExistsError:
            raise _fenced() from None
        self.close()
        self._file, self._failed = file, False
        self._number += 1

    def check_fence(self) -> None:
        # Reclamation deletes old journals oldest first, so one of the two shows a successor.
        following, own = (names.numbered(names.JOURNAL, self._number + step) for step in (1, 0))
        if self._backend.exists(following) or not self._backend.exists(own):
            raise _fenced()

    def resume(self, newest: Point | None) -> None:
        """Write the newest record afresh: after a failed sync it may exist only in a cache."""
        if self._failed:
            self._start_file()
        if newest and self._file and not self._file.size:
            self.append(newest)

    def append(self, point: Point) -> None:
        self.check_fence()
        if not self._file or self._file.size >= JOURNAL_RECORDS * records.SIZE:
            self._start_file()
        assert self._file
        self._failed = True
        self._file.append(records.encode(point.to_record(), self._cipher))
        self._file.sync()
        self._failed = False
        self.check_fence()

    def close(self) -> None:
        if self._file:
            self._file.close()


class Log:
    """Appends data to segments, and maps to the index file of the same number."""

    def __init__(self, backend: Backend, first_number: int) -> None:
        self._backend = backend
        self.number = first_number
        self.size_limit = 0
        self._seal_at = 0.0
        self._files: dict[str, Appender] = {}
        self._unsynced: set[str] = set()
        self._helper: futures.ThreadPoolExecutor | None = None
        self._writing: futures.Future[None] | None = None

    def finish_writing(self) -> None:
        """Wait for the append that was left to the background, and raise its OSError."""
        if writing := self._writing:
            self._writing = None
            writing.result()

    @property
    def position(self) -> int:
        self.finish_writing()
        segment = self._files.get(names.SEGMENTS)
        return (self.number << pages.OFFSET_BITS) + (segment.size if segment else 0)

    def _file(self, folder: str) -> Appender:
        if folder not in self._files:
            self._files[folder] = self._backend.create(names.numbered(folder, self.number))
        self._unsynced.add(folder)
        return self._files[folder]

    def append_data(
        self, data: bytes | memoryview | Callable[[int], memoryview], *, in_background: bool = False
    ) -> int:
        """Return the position of `data`, which may be a function of that.

        With `in_background`, it is not yet there to be read.
        """
        self.finish_writing()
        now = time.monotonic()
        if now >= self._seal_at or any(f.size >= self.size_limit for f in self._files.values()):
            self.seal()
            self._seal_at = now + SEGMENT_SECONDS
        position, file = self.position, self._file(names.SEGMENTS)
        data = data(position) if callable(data) else data
        if in_background:
            self._helper = self._helper or futures.ThreadPoolExecutor(1, "consnap-append")
            self._writing = self._helper.submit(file.append, data)
        else:
            file.append(data)
        return position

    def append_map(self, point_id: int, entries: Entries) -> int:
        """Return the map's offset in the index file."""
        file = self._file(names.INDEX)
        offset = file.size
        maps.append(file, point_id, entries)
        return offset

    def write_map(self, point: Point, entries: Entries, cipher: Cipher | None) -> int:
        """The same, for a store that may be encrypted."""
        return maps.write(self._file(names.INDEX), point, entries, cipher)

    def sync(self) -> None:
        self.finish_writing()
        while self._unsynced:
            self._files[self._unsynced.pop()].sync()

    def seal(self) -> None:
        """Go on in new files, so that reclamation may have these."""
        if self._files:
            self.sync()
            self.close()
            self.number += 1

    def close(self) -> None:
        if self._helper:
            self._helper.shutdown()
        self._helper = self._writing = None
        self._unsynced.clear()
        while self._files:
            self._files.popitem()[1].close()


def delete_uncommitted(backend: Backend, newest: Point | None) -> int:
    """Delete the files that were begun after the newest point. Return a free number."""
    committed = pages.segment_of(newest.end) if newest else 0
    highest = committed
    for folder in (names.SEGMENTS, names.INDEX):
        for number in names.numbered_sizes(backend, folder):
            if committed < number < names.RECLAIMED_NUMBERS:
                highest = max(highest, number)
                backend.delete(names.numbered(folder, number))
    return highest + 1
