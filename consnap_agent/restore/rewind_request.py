"""A rewind as a user asks for it: by the running protection if there is one, or else directly."""

import contextlib
from collections.abc import Callable

from consnap_agent.capture import Capturer, attached
from consnap_agent.conf import Settings
from consnap_agent.errors import (
    CommandError,
    Damaged,
    NoEngine,
    RewindFailed,
    StoreInUse,
    Stuck,
)
from consnap_agent.flush import FlushController
from consnap_agent.monitors.address import Address
from consnap_agent.progress import Progress
from consnap_agent.restore import compatibility, fitting, requests
from consnap_agent.restore.export import damaged_point, naming_damage
from consnap_agent.restore.instant import serving, standing
from consnap_agent.restore.instant.serving import Server, Show
from consnap_agent.restore.rewind import Rewinder, Rewound
from consnap_agent.store import fills, intent, selection
from consnap_agent.store.fills import Fill
from consnap_agent.store.lookup import PointReader
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store
from consnap_agent.store.writer import Writer


def _ask_protection(address: Address, store: Store, point: Point, fill: int) -> Rewound | None:
    progress = Progress.read(store.backend)
    if fill and not (progress.knows_instant_rewinds or progress.is_stale()):
        raise NoEngine(
            "the `consnap protect` of this store is of a release without instant rewinds; start "
            "it again, or rewind the plain way"
        )
    instance = None
    if progress.address != str(address):
        with contextlib.closing(address.connect()) as monitor:
            store.check_vm(monitor.identity())
            # On an unpatched QEMU, the protection has a reason of its own to refuse.
            with contextlib.suppress(CommandError):
                instance = monitor.execute("query-consnap")["instance"]
    return requests.ask(store, requests.Request(point.id, instance, fill=fill))


def _rewind_directly(
    address: Address,
    store: Store,
    settings: Settings,
    point: Point,
    tell: Callable[[str], None],
    fill: int,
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
            return rewinder.rewind(point.id, fill)


def _rewind(
    address: Address,
    store: Store,
    settings: Settings,
    point: Point,
    tell: Callable[[str], None],
    fill: int = 0,
) -> Rewound:
    while True:
        if store.is_being_written() and (result := _ask_protection(address, store, point, fill)):
            return result
        with contextlib.suppress(StoreInUse):
            return _rewind_directly(address, store, settings, point, tell, fill)


def _finish_loading(
    store: Store, settings: Settings, tell: Callable[[str], None], show: Show
) -> Fill | None:
    """Return the fill that was under way, if it has now been completed."""
    for fill in filter(standing.is_here, fills.own(store.backend)):
        tell(f"point {fill.point} is still being loaded, which comes first")
        with (
            contextlib.suppress(Stuck),
            serving.surviving_interrupts(store, settings.backend, fill.name),
        ):
            return fill if serving.take_over(store, fill, show) else None
    return None


def _record_branch(address: Address, store: Store, settings: Settings) -> None:
    if intent.read(store.backend) and not store.is_being_written():
        with (
            attached(address, store, settings) as (monitor, engine),
            Writer(store, monitor.identity()) as writer,
        ):
            Rewinder(
                store, Capturer(monitor, engine, writer, FlushController())
            ).finish_interrupted()


def rewind(
    address: Address,
    store: Store,
    settings: Settings,
    text: str,
    tell: Callable[[str], None],
    fill: int = 0,
) -> tuple[Point, Rewound]:
    """With the name of a `fill` that the caller serves, it returns as the guest runs."""
    # Reading keeps reclamation off the point, from the moment that it is found.
    with store.reading() as history:
        point = selection.find(history, text)
        with requests.sole_rewind(store):
            _finish_loading(store, settings, tell, lambda status: None)
            return point, _rewind(address, store, settings, point, tell, fill)


def rewind_instantly(
    address: Address,
    store: Store,
    settings: Settings,
    text: str,
    tell: Callable[[str], None],
    when_running: Callable[[Point, Rewound], None],
    show: Show = lambda status: None,
) -> Point:
    """Return once all is loaded. If this very point is still being loaded, only finish that."""
    with store.reading() as history, contextlib.ExitStack() as stack:
        point = selection.find(history, text)
        server = Server(PointReader(history, point), show=show)
        with requests.sole_rewind(store):
            if (fill := _finish_loading(store, settings, tell, show)) and fill.point == point.id:
                _record_branch(address, store, settings)
                when_running(point, Rewound(point.id, fill.safety, just_now=False))
                return point
            with naming_damage(point):
                server.reader.layers()
            stack.enter_context(serving.surviving_interrupts(store, settings.backend, server.name))
            stack.enter_context(server.running())
            result = _rewind(address, store, settings, point, tell, server.name)
        when_running(point, result)
        if result.is_instant:
            server.wait()
        return point
