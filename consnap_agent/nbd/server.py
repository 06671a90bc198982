"""Running nbdkit, and answering its plugin."""

import contextlib
import errno
import json
import os
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path

from consnap_agent.errors import Cause, ConSnapError, InvalidValue
from consnap_agent.nbd.disks import Disks

_PLUGIN = Path(__file__).with_name("plugin.py")
_MAX_SOCKET_PATH = 107
_START_SECONDS = 30
_END_SECONDS = 0.2
_INSTALL = "install nbdkit and its Python plugin (Debian's nbdkit-plugin-python)"


def program() -> str:
    if not (found := shutil.which("nbdkit", path=f"{os.environ.get('PATH', '')}:/usr/sbin")):
        raise ConSnapError(f"this host has no nbdkit; {_INSTALL}", cause=Cause.NO_FILE_ACCESS)
    return found


def _answer(disks: Disks, message: bytes) -> bytes:
    line, _, data = message.partition(b"\n")
    match json.loads(line):
        case ["read", disk, offset, size]:
            return disks.read(disk, offset, size)
        case ["write", disk, offset]:
            disks.write(disk, offset, data)
            return b""
        case ["extents", disk, offset, size]:
            return json.dumps(disks.extents(disk, offset, size)).encode()
    return json.dumps({name: region.size for name, region in disks.regions.items()}).encode()


def _attend(plugin: Connection, disks: Disks, tell: Callable[[Exception], None]) -> None:
    with plugin, contextlib.suppress(EOFError, ConnectionError):
        while message := plugin.recv_bytes():
            try:
                reply = b"\0" + _answer(disks, message)
            except (ConSnapError, OSError) as error:
                tell(error)
                reply = bytes([errno.EIO]) + ascii(str(error)).encode()
            plugin.send_bytes(reply)


def _claim(path: Path) -> None:
    if len(os.fsencode(path)) > _MAX_SOCKET_PATH:
        raise InvalidValue(
            f"{str(path)!r} is too long for a socket; use up to {_MAX_SOCKET_PATH} bytes"
        )
    if not path.parent.is_dir():
        raise InvalidValue(f"there is no folder {str(path.parent)!r} for the socket; make it")
    with socket.socket(socket.AF_UNIX) as probe:
        # A server that was killed has left it.
        if path.is_socket() and probe.connect_ex(str(path)) == errno.ECONNREFUSED:
            path.unlink()
    if os.path.lexists(path):
        raise InvalidValue(f"{str(path)!r} is in use; give the socket another path")


def _end(process: subprocess.Popen[bytes]) -> None:
    """Told to end, it would wait for its clients."""
    process.terminate()
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(_END_SECONDS)
    process.kill()
    process.wait()


@contextlib.contextmanager
def serving(
    disks: Disks, path: Path, tell: Callable[[Exception], None]
) -> Iterator[subprocess.Popen[bytes]]:
    """A request that fails gets EIO, and `tell` gets the cause.

    nbdkit ends with the thread that has entered this.
    """
    path = path.absolute()
    command = [program(), "--foreground", "--exit-with-parent", "--log=stderr", f"--unix={path}"]
    _claim(path)
    with contextlib.ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile())
        ready = stack.enter_context(open(os.memfd_create("ready"), "rb"))
        ours, theirs = socket.socketpair()
        plugin = Connection(ours.detach())
        threading.Thread(target=_attend, args=(plugin, disks, tell), daemon=True).start()
        command += [] if disks.is_writable else ["--readonly"]
        command += [f"--pidfile=/proc/self/fd/{ready.fileno()}", "python", str(_PLUGIN)]
        with theirs:
            process = subprocess.Popen(
                [*command, f"server={theirs.fileno()}"],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[theirs.fileno(), ready.fileno()],
                # With this program's first in the path, the plugin would take its library.
                env={"PATH": os.defpath},
                process_group=0,
            )
        stack.callback(path.unlink, missing_ok=True)
        stack.callback(_end, process)
        give_up_at = time.monotonic() + _START_SECONDS
        while not os.fstat(ready.fileno()).st_size:
            if process.poll() is not None or time.monotonic() > give_up_at:
                said = os.pread(log.fileno(), 300, 0).decode(errors="replace").partition("\n")[0]
                remedy = _INSTALL if "plugin" in said else "mend that"
                raise ConSnapError(
                    f"nbdkit does not start ({said}); {remedy}", cause=Cause.NO_FILE_ACCESS
                )
            time.sleep(0.01)
        yield process
