"""Leaving QEMU as the engine found it, even if the agent is killed with the guest stopped."""

import contextlib
import socket
import subprocess
import sys
import time

from consnap_agent.engines.stock import PREFIX, jobs, loading, spool
from consnap_agent.engines.stock.migration import Migration
from consnap_agent.errors import ConSnapError, Unsupported
from consnap_agent.monitors.address import Address
from consnap_agent.monitors.base import Monitor

_PATIENCE_SECONDS = 3


def instance(monitor: Monitor) -> int:
    """A number that no other QEMU on this host has: that of its first vCPU's thread."""
    return int(monitor.execute("query-cpus-fast")[0]["thread-id"])


def claim(monitor: Monitor, patience_seconds: float = _PATIENCE_SECONDS) -> socket.socket:
    """Keep other agents off this QEMU until the socket is closed. Nothing listens on it."""
    name, give_up_at = f"\0{PREFIX}stock-{instance(monitor)}", time.monotonic() + patience_seconds
    holder = socket.socket(socket.AF_UNIX)
    while True:
        with contextlib.suppress(OSError):
            holder.bind(name)
            return holder
        if time.monotonic() >= give_up_at:
            holder.close()
            raise Unsupported("cannot protect this VM: another agent is attached; stop that first")
        time.sleep(0.05)


def settle(monitor: Monitor) -> None:
    """End whatever an epoch or a load has left under way. The bitmaps stay."""
    Migration(monitor).give_back()
    jobs.abandon(monitor)
    loading.commit_overlays(monitor)
    jobs.close_nodes(monitor)


class Guard:
    """A process that settles QEMU if this one dies. Until then it is only a waiting shell."""

    def __init__(self, monitor: Monitor) -> None:
        settler = [sys.executable, "-P", "-m", __name__, monitor.kind, monitor.where]
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", 'read -r _ || exec "$@"', "consnap-guard", *settler],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )

    def dismiss(self) -> None:
        self._process.communicate(b"\n")


def _main(kind: str, where: str) -> None:
    # If QEMU is gone there is nothing to do, and a new agent settles it as it attaches.
    with (
        contextlib.suppress(ConSnapError),
        contextlib.closing(Address(kind, where).connect()) as monitor,
        claim(monitor, 0),
    ):
        settle(monitor)
        spool.withdraw_all(monitor)


if __name__ == "__main__":
    _main(*sys.argv[1:])
