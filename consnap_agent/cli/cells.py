"""Values that are words in a table, and stay as they are in JSON, CSV and the like."""

from typing import Any

from cliff import columns

from consnap_agent import times


class Cell(columns.FormattableColumn[Any]):
    def __init__(self, value: Any, words: str) -> None:
        super().__init__(value)
        self._words = words

    def human_readable(self) -> str:
        return self._words


def moment(text: str | None, *, exact: bool = True) -> Cell | None:
    """For one of `times.format_time`. An `exact` one can be typed to get the same point."""
    return None if text is None else Cell(text, times.localize(text, exact=exact))
