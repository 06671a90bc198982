"""Spreading the pauses of a host's protections over the interval."""

import contextlib
import secrets
import socket
from collections.abc import Iterator

_NAME = "consnap-phase"
_SLOT_BITS = 10


@contextlib.contextmanager
def claim() -> Iterator[float]:
    """Yield a share of the interval that no other protection has: 0, 1/2, 1/4, 3/4, 1/8, ...

    A slot is a name in the abstract socket namespace. That needs no folder and no rights, and is
    free again when its process ends. Nothing listens there.
    """
    with socket.socket(socket.AF_UNIX) as holder:
        for slot in range(2**_SLOT_BITS):
            with contextlib.suppress(OSError):
                holder.bind(f"\0{_NAME}-{slot}")
                break
        else:
            slot = secrets.randbits(_SLOT_BITS)
        yield int(f"{slot:0{_SLOT_BITS}b}"[::-1], 2) / 2**_SLOT_BITS
