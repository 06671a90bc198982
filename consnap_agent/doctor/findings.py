"""What a check says. It returns what it found, or raises the cause and the remedy."""

import dataclasses
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import Literal

from consnap_agent.errors import ConSnapError


class Concern(ConSnapError):
    """ConSnap works, but perhaps not as its user expects."""


class Skipped(ConSnapError):
    """The message says how to have it checked."""


@dataclasses.dataclass(frozen=True)
class Finding:
    verdict: Literal["ok", "warning", "skipped", "FAILED"]
    text: str


def shipped(name: str) -> Path:
    """Where a remedy's reader finds one of the sample files: in the checkout, or installed."""
    in_checkout = Path(__file__).parents[2] / name
    installed = Path(sysconfig.get_path("data"), "share/consnap", name)
    return in_checkout if in_checkout.exists() else installed


def examine(check: Callable[[], str]) -> Finding:
    try:
        return Finding("ok", check())
    except Concern as concern:
        return Finding("warning", str(concern))
    except Skipped as reason:
        return Finding("skipped", str(reason))
    except (ConSnapError, OSError) as error:
        return Finding("FAILED", " ".join(str(error).splitlines()))
