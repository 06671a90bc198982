"""Taking in what QEMU says, which a guest that has broken into it may have chosen."""

import contextlib
import re
from collections.abc import Iterator
from typing import TypeVar

from consnap_agent.errors import ConSnapError, ProtocolError

_T = TypeVar("_T")


def typed(value: object, kind: type[_T]) -> _T:
    if type(value) is not kind:
        raise ValueError(f"{value!r:.40} is not of type {kind.__name__}")
    return value


def text(value: object) -> str:
    """QEMU's words end up on a terminal, so they lose their control characters."""
    return re.sub(r"[^ -~]", "?", typed(value, str))[:500]


@contextlib.contextmanager
def checked(remedy: str = "restart the VM on a QEMU from `consnap build-qemu`") -> Iterator[None]:
    try:
        yield
    except ConSnapError:
        raise
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise ProtocolError(f"QEMU sent something invalid ({error}); {remedy}") from None
