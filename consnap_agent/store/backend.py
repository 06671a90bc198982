"""How a store's files are reached. Names are relative, with at most one folder."""

import abc
import contextlib

from consnap_agent.machine import Indexes


class Appender(abc.ABC):
    """A new file. Nothing in it, not even its name, is durable before `sync`."""

    size: int

    @abc.abstractmethod
    def append(self, data: bytes | memoryview) -> None: ...

    @abc.abstractmethod
    def sync(self) -> None: ...

    @abc.abstractmethod
    def close(self) -> None: ...


class Backend(abc.ABC):
    """Files that are only ever appended to, replaced whole or deleted. Failures are OSErrors."""

    def __init__(self, location: str) -> None:
        self.location = location

    @abc.abstractmethod
    def prepare(self) -> None:
        """Create the location if it is missing."""

    @abc.abstractmethod
    def check_writable(self) -> None:
        """Raise if files could not be created. Changes nothing."""

    @abc.abstractmethod
    def list(self, folder: str = "") -> dict[str, int]:
        """Return the sizes of a folder's entries, by name. A missing folder has none."""

    @abc.abstractmethod
    def exists(self, name: str) -> bool: ...

    @abc.abstractmethod
    def read(self, name: str, offset: int = 0, length: int | None = None) -> bytes:
        """Return fewer bytes than asked for only at the end of the file."""

    @abc.abstractmethod
    def gather(self, name: str, offsets: Indexes, lengths: Indexes) -> bytes:
        """Return ascending ranges, joined."""

    def descriptor(self, name: str) -> int | None:
        """Optional: open a file for the native data path to read. The caller closes it."""
        return None

    def expect_frames(self, positions: Indexes, lengths: Indexes) -> None:  # noqa: B027
        """Optional: these will be wanted out of turn, after reading has passed them."""

    def frames_at(self, positions: Indexes, lengths: Indexes) -> tuple[Indexes, bytes] | None:
        """Optional, where frames lie in no segments: return the bytes, and where each is in them.

        That is -1 for a frame that is missing.
        """
        return None

    @abc.abstractmethod
    def create(self, name: str) -> Appender:
        """Raise FileExistsError if the name is taken, even by another host."""

    @abc.abstractmethod
    def replace(self, name: str, data: bytes, *, durable: bool = True) -> None:
        """Set a small file's contents atomically."""

    @abc.abstractmethod
    def sync(self, name: str) -> None:
        """Make durable what someone else has appended."""

    @abc.abstractmethod
    def delete(self, name: str) -> None:
        """Durably. A missing file is no error."""

    @abc.abstractmethod
    def reserve(self, name: str, size: int) -> int:
        """Set aside up to `size` bytes, which deleting `name` gives back. Return how many."""

    @abc.abstractmethod
    def lock(
        self, name: str, *, shared: bool = False, wait: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        """Hold a lock that ends with its process. Raises BlockingIOError unless told to wait."""

    @abc.abstractmethod
    def is_locked(self, name: str) -> bool: ...

    def lock_number(self, name: str, number: int) -> contextlib.AbstractContextManager[None]:
        """Optional: hold a shared lock on one number of a file, until its process ends."""
        return contextlib.nullcontext()

    def locked_numbers(self, name: str) -> set[int]:
        return set()
