"""Leaving QEMU as the engine found it, even if the agent is killed with the guest stopped."""

import contextlib
import socket
import subprocess
import sys
import time

import xxhash

from consnap_agent.engines.stock import PREFIX, jobs, loading, spool
from consnap_agent.engines.stock.migration import Migration
from consnap_agent.errors import ConSnapError, Unsupported
from consnap_agent.monitors.address import Address
from consnap_agent.monitors.base import Monitor

_PATIENCE_SECONDS = 3


def instance(monitor: Monitor) -> int:
    """What tells this QEMU from the VM's next: the id of its first vCPU's thread."""
    return int(monitor.execute("query-cpus-fast")[0]["thread-id"])


def claim(monitor: Monitor) -> socket.socket:
    """Keep other agents off this QEMU until the socket is closed. Nothing listens on it."""
    # QEMUs in containers of their own can have the same thread ids.
    vm = xxhash.xxh3_64_hexdigest(f"{monitor.identity()} {instance(monitor)}".encode())
    name, give_up_at = f"\0{PREFIX}stock-{vm}", time.monotonic() + _PATIENCE_SECONDS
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
    jobs.abandon(monitor)
    Migration(monitor).give_back()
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

    def release(self) -> None:
        """Unless it is dismissed, it has a try of its own."""
        assert self._process.stdin
        self._process.stdin.close()


def _main(kind: str, where: str) -> None:
    # If QEMU is gone there is nothing to do, and a new agent settles it as it attaches.
    with (
        contextlib.suppress(ConSnapError),
        contextlib.closing(Address(kind, where).connect()) as monitor,
        claim(monitor),
    ):
        settle(monitor)
        spool.withdraw_all(monitor)


if __name__ == "__main__":
    _main(*sys.argv[1:])
