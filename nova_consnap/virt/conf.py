"""The driver's options, in nova.conf."""

from oslo_config import cfg

from consnap_agent import patched_qemu
from consnap_agent.service import handover

GROUP = "consnap"
OPTIONS: list[cfg.Opt] = [
    cfg.StrOpt(
        "emulator",
        default=patched_qemu.DEFAULT_PATH,
        help="The patched QEMU, as libvirt sees it. For live migration, every host needs it at the "
        "same path. If this is empty, or nothing is at the default, servers run on the host's own "
        "QEMU and get the stock engine.",
    ),
    cfg.StrOpt(
        "handover_dir",
        default=handover.DEFAULT_FOLDER,
        help="The same as the agent's [agent] handover_dir.",
    ),
]


def list_opts() -> list[tuple[str, list[cfg.Opt]]]:
    """For oslo-config-generator."""
    return [(GROUP, OPTIONS)]
