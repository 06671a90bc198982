"""All that a running protection can be asked, from its own process or through its store."""

import collections
import dataclasses
from collections.abc import Iterator

from consnap_agent import on_demand
from consnap_agent.conf import Settings
from consnap_agent.restore import requests
from consnap_agent.store.backend import Backend


@dataclasses.dataclass(frozen=True)
class Stop:
    """End the protection, even in an epoch."""


@dataclasses.dataclass(frozen=True)
class Adjust:
    """Take on the interval and the allowance of these settings."""

    settings: Settings


@dataclasses.dataclass(frozen=True)
class Confine:
    """Keep the store within so many bytes, or with None, within no limit."""

    room: int | None


@dataclasses.dataclass(frozen=True)
class TakePoint:
    wish: on_demand.Wish


@dataclasses.dataclass(frozen=True)
class Rewind:
    asked: requests.Request


Request = Stop | Adjust | Confine | TakePoint | Rewind


class Inbox:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._posted: collections.deque[Request] = collections.deque()

    def post(self, request: Stop | Adjust | Confine) -> None:
        """Safe in a signal handler, and from another thread."""
        self._posted.append(request)

    def posted(self) -> Iterator[Request]:
        """Those that can be served at any moment."""
        while self._posted:
            yield self._posted.popleft()

    def between_epochs(self, *, may_take_point: bool) -> Iterator[Request]:
        """Those that need the engine. Other processes leave them in the store."""
        if asked := requests.take(self._backend):
            yield Rewind(asked)
        if may_take_point and (wish := on_demand.next_wish(self._backend)):
            yield TakePoint(wish)

    def is_rewind_waiting(self) -> bool:
        return requests.is_waiting(self._backend)
