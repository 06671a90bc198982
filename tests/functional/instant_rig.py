"""Instant rewinds in the test's own process, whose background pass waits until it is told."""

import contextlib
import subprocess
import sys
import threading
import time
from unittest import mock

from consnap_agent.cli.main import main
from consnap_agent.restore.instant.filler import Filler
from consnap_agent.restore.instant.serving import Server
from consnap_agent.restore.rewind import Rewinder
from consnap_agent.store.lookup import PointReader
from tests.functional import rig
from tests.guest.vm import PATIENCE, ROOT


@contextlib.contextmanager
def held_back():
    """Only what the guest waits for is sent, until the event is set."""
    go_on, background = threading.Event(), Filler._background

    def waiting(filler):
        while not go_on.is_set():
            yield time.sleep(0.001)
        yield from background(filler)

    with mock.patch.object(Filler, "_background", waiting):
        yield go_on


@contextlib.contextmanager
def loading(session, point_id):
    """Rewind, and yield a function that lets the fill finish. Without that it is left unserved."""
    store = rig.open_store(session.store)
    with store.reading() as history, held_back() as go_on:
        server = Server(PointReader(history, history.point(point_id)))

        def finish():
            go_on.set()
            server.wait()

        with server.running():
            finish.result = Rewinder(store, session.capturer).rewind(point_id, server.name)
            yield finish


def fill_state(vm):
    return vm.qmp("query-consnap")["fill-state"]


def late(*arguments):
    """Run `consnap`, with a background pass that begins only once the guest runs."""
    command = [sys.executable, "-m", __name__, *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=PATIENCE)


if __name__ == "__main__":
    wait = Server.wait
    with (
        held_back() as event,
        mock.patch.object(Server, "wait", lambda server: (event.set(), wait(server))),
    ):
        sys.exit(main(sys.argv[1:]))
