"""A network namespace that holds only a clone's NICs, and the command that tries it."""

import contextlib
import subprocess
from collections.abc import Iterator, Sequence

from consnap_agent.errors import ConSnapError, InvalidValue

_REMEDY = "run this as root on libvirt's host, or leave out --address"


def _run(*command: str) -> None:
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        raise ConSnapError(f"cannot give the clone a network: {result.stderr.strip()}; {_REMEDY}")


@contextlib.contextmanager
def private(taps: Sequence[str], addresses: Sequence[str]) -> Iterator[list[str]]:
    """Move the taps there, and yield the words that run a command there."""
    if len(addresses) > len(taps):
        raise InvalidValue(f"the point has {len(taps)} NICs; give at most one --address for each")
    # It ends once its input closes, and so with this process at the latest.
    with subprocess.Popen(
        ["unshare", "--net", "sh", "-c", "echo && read -r line"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        process_group=0,
    ) as holder:
        if not (holder.stdout and holder.stdout.readline()):
            raise ConSnapError(f"cannot make a network namespace; {_REMEDY}")
        inside = ["nsenter", f"--net=/proc/{holder.pid}/ns/net", "--"]
        _run(*inside, "ip", "link", "set", "lo", "up")
        for tap in taps:
            _run("ip", "link", "set", "dev", tap, "netns", str(holder.pid))
            _run(*inside, "ip", "link", "set", "dev", tap, "up")
        for tap, address in zip(taps, addresses, strict=False):
            at_once = ["nodad"] if ":" in address else []
            _run(*inside, "ip", "address", "add", address, "dev", tap, *at_once)
        yield inside
