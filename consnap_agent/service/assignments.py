"""What this host is to protect. It is kept on disk, so that a restart needs no controller."""

import threading
from pathlib import Path

from consnap_agent.service import files, messages
from consnap_agent.service.messages import Assignment, Policy


class Assignments:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        # Replaced whole, for other threads read it.
        self.by_store: dict[str, Assignment] = files.read(path) or {}

    def _keep(self, by_store: dict[str, Assignment]) -> None:
        if by_store != self.by_store:
            self.by_store = by_store
            files.write(self._path, by_store)

    def replace(self, assignments: list[Assignment]) -> None:
        """A message that was overtaken is put right after the next report."""
        with self._lock:
            self._keep({assignment["store"]: assignment for assignment in assignments})

    def update_policy(self, policy: Policy) -> None:
        def updated(assignment: Assignment) -> Assignment:
            old, copy = assignment["policy"], assignment.copy()
            if old["id"] == policy["id"] and old["revision"] < policy["revision"]:
                copy["policy"] = policy
            return copy

        with self._lock:
            self._keep({store: updated(each) for store, each in self.by_store.items()})

    def digest(self) -> str:
        return messages.digest(
            (store, each["generation"], each["policy"]["revision"])
            for store, each in self.by_store.items()
        )
