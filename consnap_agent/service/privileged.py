"""The agent's one privileged act: opening /dev/userfaultfd, which it lends to each QEMU."""

import os
import secrets
import socket
import struct

from oslo_privsep import priv_context

from consnap_agent.engines.cow import USERFAULTFD_DEVICE

# The device belongs to root, so root needs no capability to open it.
context = priv_context.PrivContext(
    "consnap_agent", cfg_section="agent_privsep", pypath=f"{__name__}.context", capabilities=[]
)
_CREDENTIALS = struct.Struct("3i")


@context.entrypoint
def _send_device(name: str) -> None:
    """privsep's own channel carries no descriptors."""
    with socket.socket(socket.AF_UNIX) as channel, open(USERFAULTFD_DEVICE, "r+b", 0) as device:
        channel.connect(f"\0consnap-userfaultfd-{name}")
        socket.send_fds(channel, [b"."], [device.fileno()])


def open_userfaultfd() -> int | None:
    """Return None on a kernel without the device. No privileged process is left running."""
    if not os.path.exists(USERFAULTFD_DEVICE):
        return None
    if os.access(USERFAULTFD_DEVICE, os.R_OK | os.W_OK):
        return os.open(USERFAULTFD_DEVICE, os.O_RDWR)

    name = secrets.token_hex(16)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"\0consnap-userfaultfd-{name}")
        listener.listen()
        listener.settimeout(10)
        try:
            _send_device(name)
        finally:
            context.stop()
        while True:
            with listener.accept()[0] as channel:
                peer = channel.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
                # Anyone can connect to an abstract socket.
                if _CREDENTIALS.unpack(peer)[1] == 0:
                    return socket.recv_fds(channel, 1, 1)[1][0]
