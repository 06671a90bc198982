"""Failures that users see. Each message is one line: the cause, then the remedy."""

import enum
import errno


class Cause(enum.StrEnum):
    """Why something failed, or falls short. Programs go by this, and people by the message.

    The values are stored, cross RPC and show in the API, so they never change.
    """

    OTHER = "other"
    # Of a request
    INVALID_VALUE = "invalid_value"
    NAME_TAKEN = "name_taken"
    SERVER_UNFIT = "server_unfit"
    UNKNOWN_POINT = "unknown_point"
    REWIND_FAILED = "rewind_failed"
    INCOMPATIBLE = "incompatible"
    # Of a point's files
    NO_SUCH_FILE = "no_such_file"
    UNREADABLE_FILES = "unreadable_files"
    NO_FILE_ACCESS = "no_file_access"
    # Of the VM and its QEMU
    NOT_RUNNING = "not_running"
    QEMU_UNREACHABLE = "qemu_unreachable"
    QEMU_FAILED = "qemu_failed"
    NO_ENGINE = "no_engine"
    UNSUPPORTED = "unsupported"
    INTERVAL_TOO_SHORT = "interval_too_short"
    # Of points that are late
    FIRST_POINT = "first_point"
    BUSY = "busy"
    LAYOUT_CHANGED = "layout_changed"
    STAGING_FULL = "staging_full"
    IO_LIMIT = "io_limit"
    SLOW_STORE = "slow_store"
    # Of the store
    STORE_FAILED = "store_failed"
    STORE_FULL = "store_full"
    STORE_IN_USE = "store_in_use"
    DAMAGED = "damaged"
    RECLAMATION_FAILED = "reclamation_failed"
    CAP_TOO_SMALL = "cap_too_small"
    CAP_MAY_BE_TOO_SMALL = "cap_may_be_too_small"
    NO_KEY = "no_key"
    NOT_ENCRYPTED = "not_encrypted"
    # Of a copy
    COPY_FAILED = "copy_failed"
    COPY_BEHIND = "copy_behind"
    # Of a project's quotas
    STORAGE_QUOTA = "storage_quota"
    INTERVAL_QUOTA = "interval_quota"
    PROTECTIONS_QUOTA = "protections_quota"
    # Of the cloud
    SERVER_DELETED = "server_deleted"
    NO_AGENT = "no_agent"
    AGENT_SILENT = "agent_silent"
    WORKER_SILENT = "worker_silent"
    POOL_UNREACHABLE = "pool_unreachable"
    NO_COLD_RESTORE = "no_cold_restore"

    @classmethod
    def named(cls, value: object) -> "Cause":
        """For a value from another process, which may be of a later release."""
        return next((cause for cause in cls if cause == value), cls.OTHER)

    @classmethod
    def of(cls, error: BaseException) -> "Cause":
        if isinstance(error, ConSnapError):
            return error.cause
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            return cls.STORE_FULL
        return cls.OTHER


class ConSnapError(Exception):
    """The base of every expected failure. `cause` may be more exact than its class's."""

    cause = Cause.OTHER

    def __init__(self, *args: object, cause: Cause | None = None) -> None:
        super().__init__(*args)
        if cause:
            self.cause = cause


class InvalidValue(ConSnapError, ValueError):
    """Text that a user typed is wrong or ambiguous."""

    cause = Cause.INVALID_VALUE


class MonitorError(ConSnapError):
    """QEMU cannot be reached."""

    cause = Cause.QEMU_UNREACHABLE


class CommandError(ConSnapError):
    """QEMU refused a command."""

    cause = Cause.QEMU_FAILED

    def __init__(self, error_class: str, description: str) -> None:
        super().__init__(description)
        self.error_class = error_class


class Unsupported(ConSnapError):
    """This QEMU or VM cannot be captured exactly."""

    cause = Cause.UNSUPPORTED


class NoEngine(Unsupported):
    """The patched engine is asked for, and this QEMU lacks it."""

    cause = Cause.NO_ENGINE


class IntervalTooShort(Unsupported):
    """The engine cannot take points that often."""

    cause = Cause.INTERVAL_TOO_SHORT

    def __init__(self, *args: object, cause: Cause | None = None, shortest: int = 0) -> None:
        super().__init__(*args, cause=cause)
        self.shortest = shortest


class ProtocolError(ConSnapError):
    """QEMU sent what no sound engine sends."""

    cause = Cause.QEMU_FAILED


class StoreError(ConSnapError):
    """The store cannot be used."""

    cause = Cause.STORE_FAILED


class StoreInUse(StoreError):
    """Another writer has the store, or has taken it over."""

    cause = Cause.STORE_IN_USE


class Damaged(StoreError):
    """Stored bytes are missing or fail their checksum."""

    cause = Cause.DAMAGED


class NoKey(StoreError):
    """The key that opens a store is missing, or is another."""

    cause = Cause.NO_KEY


class CopyFailed(StoreError):
    """A copy cannot be read or written."""

    cause = Cause.COPY_FAILED


class UnknownPoint(ConSnapError):
    """No point matches."""

    cause = Cause.UNKNOWN_POINT


class NoSuchFile(ConSnapError):
    """A point's file systems lack a path."""

    cause = Cause.NO_SUCH_FILE


class Unreadable(ConSnapError):
    """A point's file system is encrypted, unknown or broken."""

    cause = Cause.UNREADABLE_FILES


class UnknownDomain(ConSnapError):
    """libvirt has no such domain."""

    cause = Cause.NOT_RUNNING


class RewindFailed(ConSnapError):
    """The message says in what state the guest is left."""

    cause = Cause.REWIND_FAILED


class Stuck(RewindFailed):
    """An instant restore cannot go on, and its guest is paused. `failure` is the bare cause."""

    def __init__(self, message: str, failure: str, cause: Cause) -> None:
        super().__init__(message, cause=cause)
        self.failure = failure


class Incompatible(RewindFailed):
    """A point does not fit the VM, which has not been touched."""

    cause = Cause.INCOMPATIBLE
