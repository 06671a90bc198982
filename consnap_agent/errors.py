"""Failures that users see. Each message is one line: the cause, then the remedy."""


class ConSnapError(Exception):
    """The base of every expected failure."""


class InvalidValue(ConSnapError, ValueError):
    """Text that a user typed is wrong or ambiguous."""


class MonitorError(ConSnapError):
    """QEMU cannot be reached."""


class CommandError(ConSnapError):
    """QEMU refused a command."""

    def __init__(self, error_class: str, description: str) -> None:
        super().__init__(description)
        self.error_class = error_class


class Unsupported(ConSnapError):
    """This QEMU or VM cannot be captured exactly."""


class NoEngine(Unsupported):
    """The patched engine is asked for, and this QEMU lacks it."""


class IntervalTooShort(Unsupported):
    """The engine cannot take points that often."""


class ProtocolError(ConSnapError):
    """QEMU sent what no sound engine sends."""


class StoreError(ConSnapError):
    """The store cannot be used."""


class StoreInUse(StoreError):
    """Another writer has the store, or has taken it over."""


class Damaged(StoreError):
    """Stored bytes are missing or fail their checksum."""


class UnknownPoint(ConSnapError):
    """No point matches."""


class UnknownDomain(ConSnapError):
    """libvirt has no such domain."""


class RewindFailed(ConSnapError):
    """The message says in what state the guest is left."""


class Incompatible(RewindFailed):
    """A point does not fit the VM, which has not been touched."""
