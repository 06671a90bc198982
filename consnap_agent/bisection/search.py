"""The search itself, over places in a row whose first is good and whose last is bad."""

import dataclasses
import enum
import itertools
from collections.abc import Callable


class Verdict(enum.StrEnum):
    GOOD = "good"
    BAD = "bad"
    SKIPPED = "skipped"


@dataclasses.dataclass(frozen=True)
class Found:
    """Any places between the two were skipped, or lie among many that were."""

    good: int
    bad: int


class Contradiction(Exception):
    """An end of the row is not what it was said to be."""

    def __init__(self, place: int, verdict: Verdict) -> None:
        super().__init__(place, verdict)
        self.place, self.verdict = place, verdict


# So that a command that skips everything does not try a million points
MAX_SKIPS = 32


def _next(good: int, bad: int, skipped: list[int]) -> int | None:
    """Skipped points come in runs, so this halves the widest stretch that has none."""
    marks = sorted([good, *(place for place in skipped if good < place < bad), bad])
    low, high = max(itertools.pairwise(marks), key=lambda pair: pair[1] - pair[0])
    return (low + high) // 2 if high - low > 1 else None


def search(count: int, judge: Callable[[int, int], Verdict]) -> Found:
    """`judge` gets a place, and about how many more tries it will take after that."""
    good, bad = 0, count - 1
    skipped: list[int] = []
    while len(skipped) < MAX_SKIPS and (place := _next(good, bad, skipped)) is not None:
        match judge(place, (bad - good - 1).bit_length() - 1):
            case Verdict.GOOD:
                good = place
            case Verdict.BAD:
                bad = place
            case Verdict.SKIPPED:
                skipped.append(place)
    # A command that always fails, or never, would otherwise seem to have found something.
    for end, wrong in ((0, Verdict.BAD), (count - 1, Verdict.GOOD)):
        if end in (good, bad) and judge(end, 0) == wrong:
            raise Contradiction(end, wrong)
    return Found(good, bad)
