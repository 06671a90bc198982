"""Failures that cross RPC and reach a tenant."""

import re
from pathlib import Path

from consnap_agent.errors import ConSnapError


class Refusal(ConSnapError):
    @property
    def detail(self) -> str:
        """The message alone: oslo.messaging adds a traceback to `str` of a remote exception."""
        return str(self.args[0])


class Invalid(Refusal):
    """The request is wrong in itself."""


class NotFound(Refusal):
    """It does not exist, or is another project's."""


class Forbidden(Refusal):
    """The caller may see it, but not do this."""


class OverQuota(Forbidden):
    """It would exceed a quota."""


class Conflict(Refusal):
    """It cannot be done as things stand."""


class Unavailable(Refusal):
    """Another service does not answer."""


def for_tenant(message: object, store_root: Path) -> str:
    """Leave out the host's paths, and the remedies that only its operator has."""
    text = re.sub(f"'?{re.escape(str(store_root))}[^ ;:']*'? ?", "", str(message))
    cause, *remedies = text.split("; ")
    kept = [part for part in remedies if "`" not in part and " --" not in part]
    return "; ".join([cause, *kept])[:1000]
