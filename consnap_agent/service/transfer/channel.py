"""The connection: TLS to a certificate that came over RPC, a token, and then pieces of bytes."""

import socket
import ssl
import struct
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import BinaryIO

from consnap_agent.errors import ConSnapError
from consnap_agent.service.messages import Ticket
from consnap_agent.service.refusals import Conflict, Unavailable
from consnap_agent.units import MIB

CONNECT_SECONDS = 10
# A long history's state takes a while to read, and Glance may be slow to take what is sent.
SILENCE_SECONDS = 120

_FRAME = struct.Struct("!cI")
_PIECE, _FAILURE, _END = b"P", b"F", b"E"
# The devices' state is one piece.
_MAX_PIECE = 512 * MIB


def send(file: BinaryIO, pieces: Iterable[bytes], explain: Callable[[Exception], str]) -> None:
    """A failure to make the pieces is told to the other end."""

    def frames() -> Iterator[tuple[bytes, bytes]]:
        try:
            yield from ((_PIECE, piece) for piece in pieces)
        except (ConSnapError, OSError) as error:
            yield _FAILURE, explain(error).encode()
        else:
            yield _END, b""

    for kind, payload in frames():
        file.write(_FRAME.pack(kind, len(payload)))
        file.write(payload)
    file.flush()


def _exactly(file: BinaryIO, size: int) -> bytes:
    if size > _MAX_PIECE or len(data := file.read(size)) != size:
        raise ConnectionError("the transfer broke off")
    return data


def fetch(ticket: Ticket) -> Generator[bytes, None, None]:
    """Yield the pieces. Raises Unavailable if another try may work, and otherwise Conflict."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # No other certificate is trusted, so its name says nothing more.
    context.check_hostname = False
    context.load_verify_locations(cadata=ticket["certificate"])
    try:
        with (
            socket.create_connection((ticket["address"], ticket["port"]), CONNECT_SECONDS) as plain,
            context.wrap_socket(plain) as connection,
            connection.makefile("rb") as file,
        ):
            connection.sendall(ticket["token"].encode())
            connection.settimeout(SILENCE_SECONDS)
            while True:
                kind, size = _FRAME.unpack(_exactly(file, _FRAME.size))
                payload = _exactly(file, size)
                if kind == _FAILURE:
                    raise Conflict(payload.decode(errors="replace"))
                if kind == _END:
                    return
                yield payload
    except OSError as error:
        raise Unavailable(
            f"the point cannot be fetched from the compute node that holds it "
            f"({error.strerror or error}); try again, or ask the operator to check its transfer "
            "ports"
        ) from None
