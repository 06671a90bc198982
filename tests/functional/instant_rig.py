"""Instant rewinds in the test's own process, whose background pass waits until it is told."""

import contextlib
import threading
import time
from unittest import mock

from consnap_agent.restore.instant.filler import Filler
from consnap_agent.restore.instant.serving import Server
from consnap_agent.restore.rewind import Rewinder
from consnap_agent.store.lookup import PointReader
from tests.functional import rig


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
