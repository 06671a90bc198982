"""Small JSON files that one process replaces whole, and others read."""

import json
import os
import tempfile
from pathlib import Path
from typing import Any

from consnap_agent.store import durability


def write(path: Path, value: object, mode: int = 0o600) -> None:
    """Atomically and durably."""
    with tempfile.NamedTemporaryFile("w", dir=path.parent, prefix=".", delete=False) as draft:
        try:
            json.dump(value, draft)
            draft.flush()
            os.fchmod(draft.fileno(), mode)
            os.fsync(draft.fileno())
            os.replace(draft.name, path)
        except BaseException:
            os.unlink(draft.name)
            raise
    durability.sync(path.parent)


def read(path: Path) -> Any:
    """Return None if it is missing or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
