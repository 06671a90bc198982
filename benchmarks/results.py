"""What a part of the benchmark is given, and what it returns."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

_T = TypeVar("_T")

MB = 10**6


@dataclasses.dataclass(frozen=True)
class Effort:
    folder: Path
    quick: bool

    def choose(self, full: _T, quick: _T) -> _T:
        return quick if self.quick else full

    @property
    def repeats(self) -> range:
        return range(self.choose(3, 1))


@dataclasses.dataclass(frozen=True)
class Spread:
    """A median with its quartiles, or an estimate with its 95% interval."""

    median: float
    low: float
    high: float
    count: int

    @classmethod
    def of(cls, samples: float | Sequence[float]) -> "Spread":
        values = np.atleast_1d(samples)
        median, low, high = np.percentile(values, [50, 25, 75]).tolist()
        return cls(median, low, high, len(values))

    def __str__(self) -> str:
        median, low, high = (
            f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
            for value in (self.median, self.low, self.high)
        )
        return median if low == high else f"{median} ({low} to {high})"


@dataclasses.dataclass
class Row:
    name: str
    value: Spread
    at_most: float | None
    at_least: float | None

    def __init__(
        self,
        name: str,
        samples: float | Sequence[float] | Spread,
        at_most: float | None = None,
        *,
        at_least: float | None = None,
    ) -> None:
        self.name, self.value = name, samples if isinstance(samples, Spread) else Spread.of(samples)
        self.at_most, self.at_least = at_most, at_least

    @property
    def is_missed(self) -> bool:
        return (self.at_most is not None and self.value.median > self.at_most) or (
            self.at_least is not None and self.value.median < self.at_least
        )

    def __str__(self) -> str:
        """A row of a Markdown table."""
        bounds = {"at most": self.at_most, "at least": self.at_least}
        target = " ".join(f"{word} {n:.3g}" for word, n in bounds.items() if n is not None)
        verdict = target and f"{target}: {'**missed**' if self.is_missed else 'met'} "
        return f"| {self.name} | {self.value} | {verdict}|"


@dataclasses.dataclass
class Panel:
    """Bars if the x values are names, and lines if they are numbers."""

    y_label: str
    x_label: str = ""
    # Which axes are logarithmic: "x", "y", both or neither
    log: str = ""
    series: dict[str, dict[str | float, list[float]]] = dataclasses.field(default_factory=dict)

    def add(self, series: str, x: str | float, *samples: float) -> None:
        self.series.setdefault(series, {}).setdefault(x, []).extend(samples)


@dataclasses.dataclass
class Figure:
    name: str
    title: str
    panels: list[Panel]


Results = list[Row | Figure]
