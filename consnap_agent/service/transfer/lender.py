"""The process that serves one loan. Once its input closes, it finishes what it is sending."""

import contextlib
import datetime
import errno
import hmac
import logging
import os
import secrets
import socket
import ssl
import sys
import threading
from collections.abc import Callable, Iterator
from select import select

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from consnap_agent.errors import Cause, ConSnapError
from consnap_agent.lines import Lines
from consnap_agent.restore import export
from consnap_agent.service import refusals
from consnap_agent.service.children import Setup, log_to_the_agents_output
from consnap_agent.service.messages import Loan, Ticket
from consnap_agent.service.transfer import channel, contents
from consnap_agent.store.store import Store

LOG = logging.getLogger("consnap.lender")

PORTS = 16
_MAX_CONNECTIONS = 8
_POLL_SECONDS = 0.1
_VALIDITY = datetime.timedelta(days=30)


def _tls() -> tuple[ssl.SSLContext, str]:
    """Return a context with a new key, which never reaches a disk, and its certificate."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name.from_rfc4514_string("CN=consnap-transfer")
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - _VALIDITY, now + _VALIDITY
    )
    pem = serialization.Encoding.PEM
    certificate = builder.sign(key, hashes.SHA256()).public_bytes(pem)
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    with open(os.memfd_create("key"), "wb", buffering=0) as file:
        file.write(secret + certificate)
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
    return context, certificate.decode()


def _listen(address: str, first_port: int) -> socket.socket:
    try:
        family = socket.getaddrinfo(address, None, type=socket.SOCK_STREAM)[0][0]
        for port in range(first_port, first_port + PORTS):
            try:
                return socket.create_server((address, port), family=family)
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
    except OSError as error:
        raise ConSnapError(
            f"the compute node cannot listen at its transfer address ({error.strerror}); ask the "
            "operator"
        ) from None
    raise ConSnapError("the compute node is sending many points; try again", cause=Cause.BUSY)


class Lender:
    def __init__(self, setup: Setup, pieces: Callable[[], Iterator[bytes]]) -> None:
        self._setup, self._pieces = setup, pieces
        self._listener = _listen(setup.transfer_address, setup.transfer_port)
        self._context, certificate = _tls()
        self._is_fetched = threading.Event()
        self._slots = threading.Semaphore(_MAX_CONNECTIONS)
        self.ticket = Ticket(
            address=setup.transfer_address,
            port=self._listener.getsockname()[1],
            certificate=certificate,
            token=secrets.token_hex(32),
        )

    def _explain(self, error: Exception) -> str:
        LOG.warning("Cannot send the point: %s", error)
        return refusals.for_tenant(error, self._setup.pool.root)

    def _answer(self, plain: socket.socket) -> None:
        token = self.ticket["token"].encode()
        try:
            plain.settimeout(channel.CONNECT_SECONDS)
            with (
                self._context.wrap_socket(plain, server_side=True) as connection,
                connection.makefile("wb") as file,
            ):
                if hmac.compare_digest(connection.recv(len(token)), token):
                    self._is_fetched.set()
                    connection.settimeout(channel.SILENCE_SECONDS)
                    channel.send(file, self._pieces(), self._explain)
        except OSError as error:
            LOG.info("A connection has failed: %s", error)
        finally:
            plain.close()
            self._slots.release()

    def serve(self, once: bool = False) -> None:
        """With `once`, the port is free again as soon as someone has shown the token."""
        with self._listener:
            while not (once and self._is_fetched.is_set()):
                ready = select([sys.stdin, self._listener], [], [], _POLL_SECONDS)[0]
                if sys.stdin in ready:
                    return
                if not ready:
                    continue
                with contextlib.suppress(ConnectionError):
                    plain, _ = self._listener.accept()
                    if self._slots.acquire(blocking=False):
                        threading.Thread(target=self._answer, args=[plain]).start()
                    else:
                        plain.close()


def _pieces(store: Store, loan: Loan) -> Iterator[bytes]:
    with store.reading() as history:
        point = history.point(loan["point"])
        with export.naming_damage(point):
            if loan["disk"]:
                yield from contents.of_disk(history, point, loan["disk"])
            else:
                yield from contents.of_point(history, point, store.header.vm)


def _main() -> None:
    setup, loan = Setup.of_child()
    log_to_the_agents_output()
    lines = Lines(sys.stdin.fileno(), sys.stdout.fileno())
    try:
        # Reading keeps reclamation off the point, between two tries too.
        with (store := setup.pool.source(loan["store"], loan.get("copy"))).reading():
            lender = Lender(setup, lambda: _pieces(store, loan))
            lines.send(ticket=lender.ticket)
            lender.serve()
    except (ConSnapError, OSError) as error:
        lines.send(error=str(error), cause=Cause.of(error))


if __name__ == "__main__":
    _main()
