"""A path's versions along a branch, found by bisection."""

import contextlib
import dataclasses
import functools
import itertools
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from consnap_agent.errors import NoSuchFile, Unreadable
from consnap_agent.files import appliance, viewing
from consnap_agent.files.appliance import Appliance
from consnap_agent.files.slots import Slots
from consnap_agent.files.tree import Entry
from consnap_agent.restore.export import naming_damage
from consnap_agent.store.history import History
from consnap_agent.store.lookup import PointReader

# The reason, where the path's file system cannot be read
Finding = Entry | str | None


@dataclasses.dataclass(frozen=True)
class Version:
    """From one place in a row of points to another, both included."""

    first: int
    last: int
    finding: Finding
    before: Finding

    @property
    def event(self) -> str:
        if isinstance(self.finding, str):
            return "unreadable"
        if not self.first or isinstance(self.before, str):
            return "present" if self.finding else "absent"
        return "vanished" if not self.finding else "changed" if self.before else "appeared"


def search(count: int, look: Callable[[int], Finding], probes: int) -> Iterator[Version]:
    """Newest first. Where two points agree, those between them are taken to agree too."""
    look = functools.cache(look)

    def changes(low: int, high: int) -> Iterator[int]:
        if look(high) == look(low):
            return
        if high == low + 1:
            yield high
        else:
            yield from changes((low + high) // 2, high)
            yield from changes(low, (low + high) // 2)

    grid = sorted({(count - 1) * step // probes for step in range(probes + 1)}, reverse=True)
    last = count - 1
    for high, low in itertools.pairwise(grid):
        for first in changes(low, high):
            yield Version(first, last, look(first), look(first - 1))
            last = first - 1
    yield Version(0, last, look(0), None)


class Prober:
    """Looks into one point after another, with one appliance for as long as it can."""

    def __init__(self, history: History, folder: Path) -> None:
        self._history, self._folder = history, folder
        self._appliance: Appliance | None = None
        # What a new appliance cannot read either
        self._known_problems: set[str] = set()

    def _find(self, path: bytes) -> tuple[Finding, set[str]]:
        assert self._appliance
        try:
            with self._appliance.looking() as tree:
                problems = set(tree.warnings(b"/"))
                with contextlib.suppress(NoSuchFile):
                    return tree.find(path), problems
                return None, problems
        except Unreadable as error:
            return str(error), {str(error)}

    def look(self, point_id: int, path: bytes) -> Finding:
        reader = PointReader(self._history, self._history.point(point_id))
        with naming_damage(reader.point):
            reader.layers()
        if self._appliance and self._appliance.switch(reader):
            finding, problems = self._find(path)
            if problems <= self._known_problems:
                return finding
        self.close()
        if not reader.shape.of_kind("disk"):
            return None
        self._appliance = Appliance(reader, self._folder)
        finding, problems = self._find(path)
        self._known_problems |= problems
        return finding

    def close(self) -> None:
        if self._appliance:
            self._appliance.close()
        self._appliance = None


@contextlib.contextmanager
def probing(history: History, slots: Slots) -> Iterator[Prober]:
    appliance.check_host()
    name = secrets.token_hex(8)
    with contextlib.ExitStack() as stack:
        with slots.changing():
            stack.callback(os.close, slots.take(name, "", viewing.end_if_idle))
        stack.callback(shutil.rmtree, slots.folder / name)
        yield stack.enter_context(contextlib.closing(Prober(history, slots.folder / name)))
