"""The instant restore of a libvirt domain."""

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from consnap_agent import virt
from consnap_agent.conf import Settings
from consnap_agent.errors import ConSnapError, NoEngine
from consnap_agent.monitors.address import Address
from consnap_agent.monitors.libvirt import LibvirtMonitor
from consnap_agent.restore import domain as cold
from consnap_agent.restore.instant import boot_guard, serving, standing
from consnap_agent.restore.instant.serving import Server, Show
from consnap_agent.restore.transplant import transplant_instantly
from consnap_agent.store import fills, names
from consnap_agent.store.fills import Fill
from consnap_agent.store.history import History
from consnap_agent.store.lookup import PointReader
from consnap_agent.store.records import Point
from consnap_agent.store.store import Store


def _start(
    connection: Any,
    plan: cold.Plan,
    server: Server,
    store: Store,
    settings: Settings,
    folder: Path | None,
) -> cold.Restored:
    reader, definition, backend = server.reader, plan.definition, store.backend
    is_own = definition.uuid == store.header.vm.uuid
    fill = Fill(
        server.name,
        reader.point.id,
        f"domain {definition.name!r}",
        is_own,
        reader.history.catalog.last_id,
        domain=definition.uuid,
    )
    files = plan.new_files(connection, reader, folder, empty_disks=True)
    with contextlib.ExitStack() as stack, contextlib.ExitStack() as undo:
        if is_own:
            stack.enter_context(backend.lock(names.STARTING_LOCK, wait=True))
        files.write(undo).unlink()
        former, kept = plan.keep_former(connection, files, undo)
        plan.define(connection, boot_guard.guarded(str(definition)), former, undo)
        started = connection.createXML(str(definition), virt.bindings().VIR_DOMAIN_START_PAUSED)
        undo.callback(cold.end_if_active, started)
        undo.callback(fills.remove, backend, server.name)
        try:
            address = Address("libvirt", definition.uuid)
            # Only the store's own protection can go on from the point.
            settings = dataclasses.replace(settings, engine="cow", linger=settings.linger * is_own)
            transplant_instantly(server, address, settings, lambda: fill.write(backend))
        except NoEngine:
            raise ConSnapError(
                f"the domain of point {reader.point.id} does not have the patched QEMU, which an "
                "instant restore needs; leave out --instant"
            ) from None
        started.resume()
        undo.pop_all()
    return plan.restored(reader.history, files, former, kept)


def _is_left_unloaded(domain: Any, store: Store) -> bool:
    """By a restore that was killed before its load had ended."""
    if not (domain and domain.isActive() and boot_guard.is_up(domain)):
        return False
    if any(fills.is_served(store.backend, fill.name) for fill in _fills_of(domain, store)):
        return False
    with contextlib.closing(LibvirtMonitor(domain.UUIDString())) as monitor:
        is_unborn = monitor.run_state() == "prelaunch" and not _fills_of(domain, store)
        return is_unborn or bool(monitor.execute("query-consnap")["half-rewound"])


def _fills_of(domain: Any, store: Store) -> list[Fill]:
    found = fills.read_all(store.backend) if domain else []
    return [f for f in found if f.domain == domain.UUIDString() and standing.is_here(f)]


def _finish(domain: Any, store: Store, fill: Fill, settings: Settings, show: Show) -> bool:
    with serving.surviving_interrupts(store, settings.backend, fill.name):
        if not serving.take_over(store, fill, show):
            return False
    with contextlib.closing(LibvirtMonitor(domain.UUIDString())) as monitor:
        if monitor.run_state() in ("prelaunch", "paused") and not fill.safety:
            monitor.set_links(monitor.links())
            domain.resume()
    return True


def restore(
    store: Store,
    history: History,
    point: Point,
    name: str,
    folder: Path | None,
    settings: Settings,
    when_running: Callable[[cold.Restored], None],
    show: Show = lambda status: None,
) -> int:
    """As the plain one, but it returns the id of the point once all of that is loaded.

    If the domain is still loading a point, that is finished instead.
    """
    server = Server(PointReader(history, point), show=show)
    with cold.connected(point, name) as connection:
        existing = cold.existing(connection, name)
        for fill in _fills_of(existing, store):
            if _finish(existing, store, fill, settings, show):
                return fill.point
        if _is_left_unloaded(existing, store):
            existing.destroy()

        plan = cold.Plan.make(connection, history, point, name)
        with serving.surviving_interrupts(store, settings.backend, server.name), server.running():
            when_running(_start(connection, plan, server, store, settings, folder))
            with contextlib.closing(LibvirtMonitor(plan.definition.uuid)) as monitor:
                monitor.refresh_manager()
            server.wait()
    return point.id
