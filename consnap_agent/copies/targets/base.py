"""What a copy needs of the place that holds it: whole objects, which are never changed."""

import abc
import dataclasses
import random
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from consnap_agent.copies.targets.address import Address
from consnap_agent.errors import CopyFailed

_T = TypeVar("_T")

# Requests at a time
PARALLEL = 16
CONNECT_SECONDS, SILENCE_SECONDS = 5, 30
# How long a request is repeated, once the target has answered at all, and until then
PATIENCE_SECONDS, _FIRST_PATIENCE_SECONDS = 120, 4
_MAX_PAUSE_SECONDS = 5


class Passing(Exception):
    """A failure that another try may not meet."""


@dataclasses.dataclass(frozen=True)
class Stored:
    """One version of an object. `modified_at` is by the target's own clock."""

    name: str
    version: str
    size: int
    modified_at: int


class Target(abc.ABC):
    """Safe for threads. Failures are CopyFailed, but for an object that is not found."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.patience_seconds: float = PATIENCE_SECONDS
        self._has_answered = False

    def __str__(self) -> str:
        return repr(self.address.place)

    def _patiently(self, request: Callable[[], _T]) -> _T:
        started, pause = time.monotonic(), 0.05
        while True:
            try:
                result, self._has_answered = request(), True
                return result
            except Passing as error:
                patience = self.patience_seconds if self._has_answered else _FIRST_PATIENCE_SECONDS
                if time.monotonic() - started > patience:
                    raise CopyFailed(
                        f"{self} does not answer ({' '.join(str(error).split()):.200}); check its "
                        "endpoint and the network, and try again"
                    ) from None
            time.sleep(pause * random.uniform(0.5, 1))
            pause = min(2 * pause, _MAX_PAUSE_SECONDS)

    def check_locking(self) -> None:
        raise CopyFailed(f"{self} cannot lock objects; use an S3 bucket that has Object Lock")

    def check_new(self) -> None:  # noqa: B027
        """Raise if a first copy should not go here."""

    def extend(self, name: str, version: str, locked_until: int) -> None:
        self.check_locking()

    @abc.abstractmethod
    def put(self, name: str, data: bytes, locked_until: int = 0) -> str:
        """Whole or not at all. Return its version."""

    @abc.abstractmethod
    def get(self, name: str, version: str, offset: int = 0, length: int | None = None) -> bytes:
        """Fewer bytes come only at its end. Raises FileNotFoundError."""

    @abc.abstractmethod
    def list(self, folder: str) -> Iterator[Stored]:
        """By name, and the versions of one name from the newest. Delete markers are left out."""

    @abc.abstractmethod
    def folders(self) -> Iterator[str]:
        """The names directly below the address."""

    @abc.abstractmethod
    def delete(self, name: str, version: str) -> bool:
        """Return False if that is refused, as under a lock. A missing object is no error."""


def byte_range(offset: int, length: int | None) -> dict[str, str]:
    if length is None and not offset:
        return {}
    return {"Range": f"bytes={offset}-{'' if length is None else offset + length - 1}"}
