"""Making the next batch while the caller deals with this one."""

from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import TypeVar

_Given = TypeVar("_Given")
_Made = TypeVar("_Made")


def made_ahead(make: Callable[[_Given], _Made], items: Iterable[_Given]) -> Iterator[_Made]:
    """As `map`, with one call under way in another thread."""
    with futures.ThreadPoolExecutor(1) as pool:
        pending = None
        for item in items:
            following = pool.submit(make, item)
            if pending:
                yield pending.result()
            pending = following
        if pending:
            yield pending.result()
