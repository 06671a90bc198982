"""Failures that cross RPC and reach a tenant."""

import re
from pathlib import Path

from consnap_agent.errors import Cause, ConSnapError

_OPERATOR = "ask the operator"
# A failure's own remedy is for whoever runs the host. These take its place for a tenant.
_REMEDIES = {
    Cause.REWIND_FAILED: "try again, or choose another point",
    Cause.UNREADABLE_FILES: "restore the disk as a volume, and open that in a server",
    Cause.NO_FILE_ACCESS: _OPERATOR,
    Cause.QEMU_FAILED: f"if this lasts, {_OPERATOR}",
    Cause.NO_ENGINE: f"hard reboot the server once, and if that does not help, {_OPERATOR}",
    Cause.UNSUPPORTED: f"if that is a volume or a port, detach it, and otherwise {_OPERATOR}",
    Cause.STAGING_FULL: f"if this lasts, raise any I/O limit in the policy, or {_OPERATOR}",
    Cause.STORE_FULL: f"{_OPERATOR} for more space",
    Cause.STORE_FAILED: f"if this lasts, {_OPERATOR}",
    Cause.NO_KEY: f"if this lasts, {_OPERATOR}",
    Cause.STORE_IN_USE: f"if this lasts, {_OPERATOR}",
    Cause.WORKER_SILENT: f"if this lasts, {_OPERATOR}",
    Cause.STORAGE_QUOTA: (
        "to make room, unpin points, lower the caps of the project's policies or delete a "
        f"protection, or else {_OPERATOR} for a larger quota"
    ),
}
# These findings are all about the host's sockets and addresses, and only its log has them.
_IN_PLACE_OF_THE_HOSTS = {
    Cause.COPY_FAILED: f"the history's copy cannot be reached; if this lasts, {_OPERATOR}",
    Cause.QEMU_UNREACHABLE: (
        f"libvirt does not answer on the server's host, or has lost the server; if this lasts "
        f"while the server runs, {_OPERATOR}"
    ),
}
_OF_THE_HOST = re.compile(r"`| --|[A-Z]_[A-Z]|libvirt|\bstore\b")


class Refusal(ConSnapError):
    """The cause crosses RPC as a second argument, which an earlier release passes over."""

    def __init__(self, *args: object, cause: Cause | None = None) -> None:
        super().__init__(*args, *([cause.value] if cause else []))
        self.cause = Cause.named(self.args[-1]) if len(self.args) > 1 else Cause.OTHER

    def __str__(self) -> str:
        return self.detail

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
    """Leave out the host's paths, and the remedies that only its operator has.

    Given an error and not its text, it puts in the remedy that a tenant has for its cause.
    """
    cause = Cause.of(message) if isinstance(message, BaseException) else Cause.OTHER
    if cause in _IN_PLACE_OF_THE_HOSTS:
        return _IN_PLACE_OF_THE_HOSTS[cause]
    if isinstance(message, OSError) and message.strerror:
        return f"the server's host has a fault: {message.strerror}; if this lasts, {_OPERATOR}"
    text = re.sub(f"'?{re.escape(str(store_root))}[^ ;:']*'? ?", "", str(message))
    text = re.sub(" '(s3|swift)://[^']*'", "", text)
    finding, *remedies = text.replace(" :", ":").split("; ")
    if remedy := _REMEDIES.get(cause):
        return f"{finding[:800]}; {remedy}"
    kept = [part for part in remedies if not _OF_THE_HOST.search(part)]
    return "; ".join([finding, *kept])[:1000]
