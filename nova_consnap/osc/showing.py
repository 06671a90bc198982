"""The API's values as a table shows them. Every other format gets them as they are."""

import re
from collections.abc import Callable
from typing import Any

from consnap_agent import times, units
from consnap_agent.cli import cells
from consnap_agent.cli.cells import Cell
from nova_consnap.osc.client import Document

_SIZES = re.compile("(.*max_)?size|(.*_)?bytes|io_limit|capacity|free")
# Someone may type these to get the same point.
_TIMES_OF_POINTS = ("taken_at", "point_taken_at", "oldest_at", "newest_at", "start")


def _warnings(warnings: list[Document]) -> str:
    return "\n".join(warning["reason"] for warning in warnings)


def _restorable(ways: Document) -> str:
    words, lines = {True: "yes", False: "no: ", None: "not known: "}, []
    for name in ("in_place", "new_server", "new_volume"):
        way = ways[name]
        lines.append(f"{name.replace('_', ' ')}: {words[way['possible']]}{way['reason']}")
    for disk in ways["disks"]:
        volume = f", volume {disk['volume_id']}" if disk["volume_id"] else ""
        lines.append(f"disk {disk['name']}: {units.format_size(disk['size'])}{volume}")
    return "\n".join(lines)


def _copy(copy: Document | None) -> str:
    if not copy:
        return "none"
    lines = [f"to {copy['target']}: {units.format_size(copy['size'])}"]
    if copy["lag_ms"] is not None:
        lines[0] += f", {units.format_span(copy['lag_ms'] * units.MILLISECOND)} behind"
    if copy["newest_at"]:
        lines.append(times.localize(f"from {copy['oldest_at']} to {copy['newest_at']}"))
    if copy["locked_until"]:
        lines.append(times.localize(f"locked until {copy['locked_until']}", exact=False))
    return "\n".join(filter(None, [*lines, copy["error"]]))


_IN_WORDS: dict[str, Callable[[Any], str]] = {
    "copy": _copy,
    "warnings": _warnings,
    "restorable": _restorable,
}


def shown(name: str, value: Any) -> Any:
    if name in _IN_WORDS:
        return Cell(value, _IN_WORDS[name](value))
    if value is None:
        return None
    if name.endswith("_at") or name in _TIMES_OF_POINTS:
        return cells.moment(value, exact=name in _TIMES_OF_POINTS)
    if _SIZES.fullmatch(name):
        return Cell(value, "no limit" if value == -1 else units.format_size(value))
    return value
