"""Talking to a child process."""

import json
import os
import select
from typing import Any


class Lines:
    """JSON lines over a pair of pipes."""

    def __init__(self, incoming: int, outgoing: int) -> None:
        self._incoming, self._outgoing = incoming, outgoing
        self._buffer = b""

    def send(self, **message: Any) -> None:
        os.write(self._outgoing, json.dumps(message).encode() + b"\n")

    def receive(self, timeout: float | None = 0) -> list[dict[str, Any]]:
        if select.select([self._incoming], [], [], timeout)[0]:
            if not (data := os.read(self._incoming, 2**16)):
                raise EOFError
            self._buffer += data
        *lines, self._buffer = self._buffer.split(b"\n")
        return list(map(json.loads, lines))
