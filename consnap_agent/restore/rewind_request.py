"""A rewind as a user asks for it: by the running protection if there is one, or else directly."""

import contextlib
from collections.abc import Callable

from consnap_agent.capture import Capturer, attached
from consnap_agent.conf import Settings
from consnap_agent.errors import CommandError, Damaged, RewindFailed, StoreInUse
from consnap_agent.flush import FlushController
from consnap_agent.monitors.address import Address
from consnap_agent.progress import Progress
from consnap_agent.restore import compatibility, fitting, requests
from consnap_agent.restore.export import damaged_point
from consnap_agent.restore.rewind import Rewinder, Rewound
from consnap_agent.store import intent, selection
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store
from consnap_agent.store.writer import Writer


def _ask_protection(address: Address, store: Store, point: Point) -> Rewound | None:
    instance = None
    if Progress.read(store.backend).address != str(address):
        with contextlib.closing(address.connect()) as monitor:
            store.check_vm(monitor.identity())
            # On an unpatched QEMU, the protection has a reason of its own to refuse.
            with contextlib.suppress(CommandError):
                instance = monitor.execute("query-consnap")["instance"]
    return requests.ask(store, requests.Request(point.id, instance))


def _rewind_directly(
    address: Address, store: Store, settings: Settings, point: Point, tell: Callable[[str], None]
) -> Rewound:
    store.check_writable()
    with attached(address, store, settings) as (monitor, engine):
        # Opening the writer changes the store, so a plain refusal comes before that.
        if not intent.read(store.backend):
            with store.reading() as history:
                try:
                    present = engine.describe()
                    shape = fitting.fitted_shape(history.shape(point), present, {})
                    compatibility.check(point, shape, present)
                except Damaged as error:
                    raise damaged_point(point, error) from None

        with Writer(store, monitor.identity()) as writer:
            rewinder = Rewinder(store, Capturer(monitor, engine, writer, FlushController()))
            try:
                settled = rewinder.finish_interrupted()
            except RewindFailed as error:
                settled = str(error)
            if isinstance(settled, Rewound) and settled.target == point.id and settled.just_now:
                return settled
            if settled:
                tell(str(settled))
            return rewinder.rewind(point.id)


def rewind(
    address: Address, store: Store, settings: Settings, text: str, tell: Callable[[str], None]
) -> tuple[Point, Rewound]:
    # Reading keeps reclamation off the point, from the moment that it is found.
    with store.reading() as history:
        point = selection.find(history, text)
        with requests.sole_rewind(store):
            while True:
                if store.is_being_written() and (result := _ask_protection(address, store, point)):
                    return point, result
                with contextlib.suppress(StoreInUse):
                    return point, _rewind_directly(address, store, settings, point, tell)
