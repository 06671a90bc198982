"""The driver may not write to the handover folder, so it answers by holding a lock on a file.

The lock ends with nova-compute, and does not pass to a file that takes the other's place.
"""

import fcntl
import os
import struct
from pathlib import Path
from typing import IO

_FLOCK = struct.Struct("hhqqi4x")


def give(file: IO[bytes]) -> None:
    """The sign stands until the file is closed."""
    fcntl.fcntl(file, fcntl.F_OFD_SETLK, _FLOCK.pack(fcntl.F_RDLCK, os.SEEK_SET, 0, 0, 0))


def is_given(path: Path) -> bool:
    try:
        with open(path, "rb") as file:
            question = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
            holder = fcntl.fcntl(file, fcntl.F_OFD_GETLK, question)
    except FileNotFoundError:
        return False
    return bool(_FLOCK.unpack(holder)[0] != fcntl.F_UNLCK)
