"""The options of the API and the controller, a module for each group."""

from collections.abc import Sequence
from importlib import metadata

from oslo_config import cfg
from oslo_db import options as db_options
from oslo_log import log

from consnap_agent import config_files
from nova_consnap.conf import api, controller, copies, encryption, nova, quota, reclamation

_MODULES = (api, controller, copies, encryption, nova, quota, reclamation)


def create() -> cfg.ConfigOpts:
    conf = cfg.ConfigOpts()
    log.register_options(conf)
    db_options.set_defaults(conf)
    for module in _MODULES:
        conf.register_opts(module.OPTIONS, module.GROUP)
    return conf


def parse(
    conf: cfg.ConfigOpts, arguments: Sequence[str], files: list[str] | None = None
) -> cfg.ConfigOpts:
    """Without `files` or --config-file, consnap.conf is looked for in the usual places."""
    version = metadata.version("consnap")
    with config_files.reading():
        conf(list(arguments), project="consnap", version=version, default_config_files=files)
    config_files.settle(conf, list_opts())
    return conf


def ignored(conf: cfg.ConfigOpts) -> list[str]:
    """A warning for each line of the files that was meant for ConSnap, and has no effect."""
    targets = [(f"target_{name}", copies.TARGET_OPTIONS) for name in conf[copies.GROUP].targets]
    unlisted = {name for name in conf.list_all_sections() if name.startswith("target_")}
    return config_files.ignored(conf, [*list_opts(), *targets]) + [
        f"[{name}] is ignored; add {name.removeprefix('target_')} to [copies] targets"
        for name in sorted(unlisted - dict(targets).keys())
    ]


def list_opts() -> list[tuple[str, Sequence[cfg.Opt]]]:
    """For oslo-config-generator. Those for Nova are keystoneauth's, and are listed apart."""
    return [(module.GROUP, module.OPTIONS) for module in _MODULES if module is not nova]
