"""The operator's targets for copies. Each has a group of its own, [target_NAME]."""

import dataclasses
import re

from oslo_config import cfg

from consnap_agent import conf, config_files, units
from consnap_agent.copies.targets.address import Address, is_url
from consnap_agent.errors import InvalidValue
from consnap_agent.reclaim.retention import Retention

GROUP = "copies"
OPTIONS: list[cfg.Opt] = [
    cfg.ListOpt(
        "targets",
        default=[],
        help="The names of the places to which policies may have points copied. Each is described "
        "in a group [target_NAME].",
    ),
    cfg.IntOpt(
        "period", default=60, min=1, help="Seconds between the rounds of a copy whose store grows."
    ),
    cfg.IntOpt("per_host", default=4, min=1, help="Copies that one host works on at a time."),
    cfg.IntOpt(
        "allowed_lag",
        default=900,
        min=1,
        help="Seconds by which a copy may trail its store, beyond its target's finest spacing, "
        "before its protection is shown as limited.",
    ),
]
TARGET_OPTIONS: list[cfg.Opt] = [
    cfg.StrOpt(
        "url",
        help="s3://bucket/prefix, swift://container/prefix, or a folder that every compute node "
        "has. The agents take their credentials from the AWS_ or OS_ variables and files; add "
        "?profile=NAME or ?cloud=NAME to choose a set.",
    ),
    cfg.StrOpt("retention", default="1m:1d,1h:30d", help="Which points a copy keeps."),
    cfg.StrOpt(
        "lock", help="How long S3 Object Lock keeps each point, such as 7d. By default not."
    ),
    cfg.StrOpt("io_limit", help="Bytes a second for each copy, from 100kB. By default no limit."),
    cfg.StrOpt("description", default="", help="Tenants see this, and not the url."),
]


@dataclasses.dataclass(frozen=True)
class Target:
    name: str
    address: Address
    retention: Retention
    lock: int
    rate: int
    description: str


def _read(config: cfg.ConfigOpts, name: str) -> Target:
    config.register_opts(TARGET_OPTIONS, group := f"target_{name}")
    config_files.settle(config, [(group, TARGET_OPTIONS)])
    given = config[group]
    if not given.url or not (is_url(given.url) or given.url.startswith("/")):
        raise InvalidValue("url: give s3://bucket/prefix, swift://container/prefix or a full path")
    address, lock, rate = Address.parse(given.url), 0, 0
    if given.lock:
        lock = conf.bounded("lock", given.lock, units.parse_duration, "1s", "10y")
        if address.kind != "s3":
            raise InvalidValue("lock: only S3 can lock objects; leave it out")
    if given.io_limit:
        rate = conf.bounded("io_limit", given.io_limit, units.parse_rate, "100kB", "1TB")
    return Target(name, address, Retention.parse(given.retention), lock, rate, given.description)


def targets(config: cfg.ConfigOpts) -> dict[str, Target]:
    found = {}
    for name in sorted(filter(None, config[GROUP].targets)):
        if not re.fullmatch("[a-z0-9][a-z0-9_-]{0,63}", name):
            raise InvalidValue(
                f"[copies] targets: {name!r} cannot name one; use small letters, digits, - and _, "
                "with commas between the names"
            )
        try:
            found[name] = _read(config, name)
        except InvalidValue as error:
            raise InvalidValue(f"[target_{name}] {error}") from None
    return found


def list_opts() -> list[tuple[str, list[cfg.Opt]]]:
    """For oslo-config-generator."""
    return [("target_NAME", TARGET_OPTIONS)]
