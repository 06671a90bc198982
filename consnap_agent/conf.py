"""Settings, from a configuration file and the command line."""

import contextlib
import dataclasses
import os
import tempfile
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from oslo_config import cfg

from consnap_agent import config_files, edited_text, units
from consnap_agent.errors import InvalidValue
from consnap_agent.flush import FlushController, FlushMode
from consnap_agent.reclaim.retention import Retention

AUTOMATIC = "auto"
_LEAST_DEFAULT_STAGING = 128 * units.MIB

_OPTIONS: dict[str, list[cfg.Opt]] = {
    "protection": [
        cfg.StrOpt(
            "interval",
            help="Time between points, from 10ms to 1d. By default 100ms, or with the stock "
            "engine 30s.",
        ),
        cfg.StrOpt(
            "reconnect",
            help="How long to wait for a QEMU that has gone away to come back, up to 1y. By "
            "default 5s for a QMP socket, and for a domain as long as it is defined.",
        ),
        cfg.StrOpt(
            "linger",
            default="10m",
            help="How long QEMU goes on tracking changes once its agent has stopped or died, up "
            "to 1d. An agent that comes back within that time need not read the whole VM again.",
        ),
        cfg.StrOpt(
            "retain",
            help="Which points to keep, such as all:10m,1s:1h,1m:1d,1h:30d. By default all.",
        ),
        cfg.StrOpt(
            "max_size",
            help="The size above which the oldest points are dropped, from 1MB. Pinned points "
            "and the newest always stay. By default there is no cap.",
        ),
    ],
    "engine": [
        cfg.StrOpt(
            "engine",
            default=AUTOMATIC,
            help="What captures the VM: cow, which needs the patched QEMU; stock, for any other; "
            "or auto, which is cow wherever it can be.",
        ),
        cfg.StrOpt(
            "spool",
            default="/var/tmp",
            help="A local folder into which QEMU writes each point for the stock engine. It needs "
            "room for the VM's RAM, and for a first point also for all the data on its disks.",
        ),
        cfg.StrOpt(
            "staging",
            help="The most memory in QEMU for data that is saved but not yet stored, from 4MiB "
            "to 1TiB. Only what is in use is resident. By default an eighth of the guest's RAM, "
            "but from 128MiB to 16GiB.",
        ),
        cfg.StrOpt(
            "copy_ahead",
            help="How much of the staging memory may hold pages copied before the guest resumes; "
            "beyond that, pages are write-protected. At most, and by default, half.",
        ),
    ],
    "flush": [
        cfg.StrOpt(
            "io_limit",
            help="Bytes a second for the VM's disk I/O and its protection together, from 100kB. "
            "By default there is no limit.",
        ),
        cfg.StrOpt(
            "flush_mode",
            help="adaptive: use what the guest leaves of io_limit (the default when that is "
            "set); fixed: use all of it; off: do not pace.",
        ),
        cfg.StrOpt(
            "slice", default="1MiB", help="Bytes flushed between suspensions, from 4KiB to 1GiB."
        ),
        cfg.FloatOpt(
            "floor",
            default=0.05,
            min=0.01,
            max=1,
            help="The share of io_limit that protection keeps however much the guest uses.",
        ),
    ],
    "files": [
        cfg.IntOpt(
            "host_appliances",
            default=4,
            min=1,
            help="How many points may be open for reading files at a time. Each takes a small VM, "
            "of up to 768 MiB. An idle one gives way to a new one.",
        ),
        cfg.IntOpt(
            "project_appliances",
            default=2,
            min=1,
            help="In a cloud, how many of them one project may have.",
        ),
        cfg.StrOpt(
            "appliance_idle",
            default="5m",
            help="How long such a VM waits for the next request, from 1s to 1d.",
        ),
    ],
    "store": [
        cfg.StrOpt("backend", default="file", help="How the store's files are reached."),
        cfg.StrOpt(
            "key_file",
            help="The file from `consnap key create` with which stores are encrypted. --key-file "
            "and $CONSNAP_KEY_FILE come before it. A cloud's agent does not use it.",
        ),
    ],
    "copy": [
        cfg.StrOpt(
            "copy_grace",
            default="6h",
            help="How long a copy keeps objects that it no longer needs, up to 30d. Whoever reads "
            "from the copy must be done within that time.",
        ),
    ],
}


def list_opts() -> list[tuple[str, list[cfg.Opt]]]:
    """For oslo-config-generator."""
    return list(_OPTIONS.items())


@dataclasses.dataclass(frozen=True)
class Settings:
    """Checked values, in nanoseconds and bytes."""

    # None for the engine's default
    interval: int | None
    reconnect: int | None
    retention: Retention | None
    max_size: int | None
    engine: str
    spool: str
    staging: int
    copy_ahead: int
    io_limit: int
    flush_mode: FlushMode
    slice: int
    floor: float
    backend: str
    # /dev/userfaultfd, already open, for an agent that may not open it
    userfaultfd: int | None = None
    # Under Nova, the folder of `turns`
    turns: str | None = None
    linger: int = 10 * units.MINUTE
    # Whether neither `staging` nor `copy_ahead` was given
    staging_follows_guest: bool = False
    # Whether an interval that is too short for the engine gives way to its shortest
    may_stretch_interval: bool = False
    # The serials of shareable disks to which nobody else can write
    unshared: tuple[str, ...] = ()
    host_appliances: int = 4
    project_appliances: int = 2
    appliance_idle: int = 5 * units.MINUTE
    key_file: str | None = None
    # Whether the store is encrypted, and so may have disks that the host decrypts
    allows_encrypted_disks: bool = False
    copy_grace: int = 6 * units.HOUR

    def has_default_staging(self) -> bool:
        """Not if a program has replaced either size since."""
        least = _LEAST_DEFAULT_STAGING
        return self.staging_follows_guest and (self.staging, self.copy_ahead) == (least, least // 2)

    def flush_controller(self) -> FlushController:
        return FlushController(
            self.flush_mode, self.io_limit, slice_size=self.slice, floor=self.floor
        )


def bounded(name: str, text: str, parse: Callable[[str], int], low: str, high: str) -> int:
    """Parse the value of a setting, and name the setting if it is wrong."""
    try:
        value = parse(text)
    except InvalidValue as error:
        raise InvalidValue(f"{name}: {error}") from None
    if not parse(low) <= value <= parse(high):
        raise InvalidValue(f"{name}: {text!r} is out of range; give from {low} to {high}")
    return value


def _as_ascii(path: str) -> bytes:
    """No value needs more, and so no editor's encoding of a comment can get in the way."""
    text = edited_text.decode(Path(path).expanduser().read_bytes())
    return unicodedata.normalize("NFKC", text).encode("ascii", "replace")


def _read(files: Sequence[str]) -> tuple[dict[str, str], list[str]]:
    """Return the settings, and a warning for each line that has no effect."""
    conf = cfg.ConfigOpts()
    for group, options in _OPTIONS.items():
        conf.register_opts(options, group)
    files = files or cfg.find_config_files("consnap", "consnap")
    with tempfile.TemporaryDirectory() if files else contextlib.nullcontext() as folder:
        copies = {f"{folder}/{number}.conf": path for number, path in enumerate(files)}

        def as_typed(message: object) -> str:
            text = str(message)
            for copy, path in copies.items():
                text = text.replace(copy, path)
            return text

        try:
            for copy, path in copies.items():
                Path(copy).write_bytes(_as_ascii(path))
            conf([], project="consnap", default_config_files=list(copies), default_config_dirs=[])
            config_files.settle(conf, list_opts())
        except (cfg.Error, OSError) as error:
            raise InvalidValue(f"cannot use the configuration: {as_typed(error)}") from None
        warnings = list(map(as_typed, config_files.ignored(conf, list_opts())))
    values = (item for group in _OPTIONS for item in conf[group].items())
    return {name: str(value) for name, value in values if value is not None}, warnings


def ignored(files: Sequence[str] = ()) -> list[str]:
    """A warning for each line that `load` passes over, with the nearest key that it knows."""
    return _read(files)[1]


def _flush_mode(text: Mapping[str, str]) -> FlushMode:
    default = FlushMode.ADAPTIVE if "io_limit" in text else FlushMode.OFF
    name = text.get("flush_mode", default).strip().lower()
    if name not in tuple(FlushMode):
        raise InvalidValue(f"flush mode: {name!r} is unknown; choose from: {', '.join(FlushMode)}")
    if name != FlushMode.OFF and "io_limit" not in text:
        raise InvalidValue(f"flush mode: {name} needs an allowance; add one, as --io-limit 60MB")
    return FlushMode(name)


def load(files: Sequence[str] = (), **overrides: str | None) -> Settings:
    """Read `files`, or else consnap.conf from the usual places, and apply `overrides`."""
    text, _ = _read(files)
    text |= {name: value for name, value in overrides.items() if value is not None}

    def value(name: str, parse: Callable[[str], int], low: str, high: str) -> int:
        return bounded(name.replace("_", " "), text[name], parse, low, high)

    def optional(name: str, parse: Callable[[str], int], low: str, high: str) -> int | None:
        return value(name, parse, low, high) if name in text else None

    staging_follows_guest = not text.keys() & {"staging", "copy_ahead"}
    text.setdefault("staging", f"{_LEAST_DEFAULT_STAGING}B")
    staging = value("staging", units.parse_size, "4MiB", "1TiB")
    text.setdefault("copy_ahead", f"{staging // 2}B")
    return Settings(
        interval=optional("interval", units.parse_duration, "10ms", "1d"),
        reconnect=optional("reconnect", units.parse_duration, "0s", "1y"),
        retention=Retention.parse(text["retain"]) if "retain" in text else None,
        max_size=optional("max_size", units.parse_size, "1MB", "1000TB"),
        engine=text["engine"].strip().lower(),
        spool=os.path.expanduser(text["spool"]),
        staging=staging,
        copy_ahead=value("copy_ahead", units.parse_size, "0B", f"{staging // 2}B"),
        io_limit=optional("io_limit", units.parse_rate, "100kB", "1TB") or 0,
        flush_mode=_flush_mode(text),
        slice=value("slice", units.parse_size, "4KiB", "1GiB"),
        floor=float(text["floor"]),
        backend=text["backend"],
        linger=value("linger", units.parse_duration, "0s", "1d"),
        staging_follows_guest=staging_follows_guest,
        host_appliances=int(text["host_appliances"]),
        project_appliances=int(text["project_appliances"]),
        appliance_idle=value("appliance_idle", units.parse_duration, "1s", "1d"),
        key_file=text.get("key_file"),
        copy_grace=value("copy_grace", units.parse_duration, "0s", "30d"),
    )
