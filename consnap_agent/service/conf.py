"""The agent service's options. Its workers also read [engine] and [flush] from the same files."""

import socket
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from oslo_config import cfg

from consnap_agent import conf as settings
from consnap_agent import config_files
from consnap_agent.service import handover

GROUP = "agent"
_OPTIONS: list[cfg.Opt] = [
    cfg.StrOpt(
        "host",
        default=socket.gethostname(),
        sample_default="<the host's name>",
        help="The name of this compute node. It must be the same as nova-compute's.",
    ),
    cfg.StrOpt(
        "store_root",
        default="/var/lib/consnap/stores",
        help="The folder for the stores. Hosts that mount the same one can restore each other's "
        "points, and a server that moves between them keeps one history.",
    ),
    cfg.StrOpt(
        "state_dir",
        default="/var/lib/consnap/agent",
        help="A local folder for what the agent must remember when it restarts.",
    ),
    cfg.StrOpt(
        "handover_dir",
        default=handover.DEFAULT_FOLDER,
        help="Where the agent orders cold restores from the Nova driver. Only the agent may write "
        "to it, and Nova must be able to read it.",
    ),
    cfg.StrOpt(
        "key_dir",
        help="Where the keys of this host's encrypted stores are kept while it runs. It must be in "
        "memory, as /run is, and the agent's alone. By default `keys`, beside handover_dir.",
    ),
    cfg.StrOpt("libvirt_uri", default="qemu:///system", help="How libvirt is reached."),
    cfg.StrOpt(
        "transfer_address",
        help="The address at which other compute nodes and the controllers fetch points from this "
        "host. By default the IPv4 address that its default route uses.",
    ),
    cfg.PortOpt(
        "transfer_port",
        default=8791,
        max=65500,
        help="The first of 16 ports for that. One is open only while a restore needs it. With 0, "
        "this host neither sends nor fetches points.",
    ),
    cfg.StrOpt(
        "io_limit",
        help="Bytes a second for the disk I/O of all protected servers, their protection and "
        "reclamation together, from 1MB. By default only the policies set limits.",
    ),
    cfg.IntOpt(
        "report_interval",
        default=15,
        min=1,
        max=300,
        help="Seconds between reports. A change of state is reported at once. After four of "
        "these without one, the agent counts as down.",
    ),
]


def register(conf: cfg.ConfigOpts) -> None:
    conf.register_opts(_OPTIONS, GROUP)


def parse(conf: cfg.ConfigOpts, arguments: Sequence[str]) -> Any:
    """Return the agent's own options."""
    register(conf)
    with config_files.reading():
        conf(list(arguments), project="consnap", version=metadata.version("consnap"))
    config_files.settle(conf, list_opts())
    return conf[GROUP]


def ignored(conf: cfg.ConfigOpts) -> list[str]:
    return config_files.ignored(conf, [*list_opts(), *settings.list_opts()])


def key_dir(options: Any) -> Path:
    return Path(
        options.key_dir or Path(options.handover_dir).absolute().with_name("keys")
    ).absolute()


def list_opts() -> list[tuple[str, list[cfg.Opt]]]:
    """For oslo-config-generator."""
    return [(GROUP, _OPTIONS)]
