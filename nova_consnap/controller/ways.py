"""How a point can be restored. A restore makes these same checks before it begins."""

import functools
from collections.abc import Callable

from consnap_agent.errors import Cause
from consnap_agent.service import hardware
from consnap_agent.service.hardware import Hardware
from consnap_agent.service.refusals import Conflict, Refusal, Unavailable
from nova_consnap.controller import fitness, holding, tpm_secrets
from nova_consnap.controller.histories import History, Source
from nova_consnap.controller.nova import Server
from nova_consnap.controller.reach import Reach
from nova_consnap.controller.scope import Document
from nova_consnap.db.tables import restores


def busy() -> Conflict:
    return Conflict("another restore of this server is under way; wait for it")


def _verdict(check: Callable[[], object]) -> Document:
    try:
        check()
    except Refusal as error:
        possible = None if isinstance(error, Unavailable) else False
        return {"possible": possible, "reason": error.detail}
    return {"possible": True, "reason": ""}


class Ways:
    """Asks Nova once, for any number of points."""

    def __init__(self, history: History, server: Server | None = None) -> None:
        self._history, self._cloud, self._known = history, history.cloud, server
        self._reach = functools.cache(functools.partial(Reach.of, self._cloud))

    @functools.cached_property
    def _server(self) -> Server | None:
        protection = self._history.protection
        if self._known or protection.server_deleted:
            return self._known
        return self._cloud.nova.server(protection.server_id)

    @functools.cached_property
    def _macs(self) -> list[str]:
        return list(self._cloud.nova.networks(self._history.protection.server_id))

    @functools.cached_property
    def _usable_hosts(self) -> set[str]:
        return self._cloud.nova.usable_hosts()

    def check_idle(self) -> None:
        running = restores.select().filter_by(held_server_id=self._history.protection.server_id)
        with self._cloud.db.transaction() as db:
            if db.execute(running).first():
                raise busy()

    def check_in_place(self, store: Source, found: Hardware | None) -> None:
        then, history = fitness.check_point(found), self._history
        instead, reach = fitness.other_way(then), self._reach(store.pool_id)
        if not (server := self._server):
            raise Conflict(f"the server is deleted; {instead}", cause=Cause.SERVER_DELETED)
        fitness.check_in_place(then, server, self._macs)
        if server.host not in reach.live:
            raise Conflict(
                "the agent on the server's host is down; wait until it is back or the server is "
                f"evacuated, or {instead}",
                cause=Cause.AGENT_SILENT,
            )
        is_foreign = history.is_foreign(store)
        if server.host not in (reach.fetchers if is_foreign else reach.holders):
            raise Conflict(
                "the server has moved since the point, to a host that cannot fetch it; " + instead
            )
        if is_foreign and (bonds := hardware.bonds(then, may_start_tpm=True)):
            raise Conflict(
                f"the point has a {bonds[0]} device, and the server has moved; {instead}"
            )
        reach.check_driver(frozenset([server.host]))
        holding.check_restore(history)

    def _check_as_new(self, store: Source, found: Hardware | None) -> None:
        then = fitness.check_point(found)
        fitness.check_as_new(then)
        copies = self._history.protection.details.get("tpm_copies", {})
        if "tpm_secret" in then and then["tpm_secret"] not in copies and not self._server:
            raise Conflict(tpm_secrets.LOST)
        self._reach(store.pool_id).for_new_server(self._usable_hosts)

    def check_as_volume(self, store: Source, found: Hardware | None) -> Hardware:
        if not found:
            raise Conflict("the point has no definition of its server; choose another")
        if "disk_sizes" not in found or not self._reach(store.pool_id).lenders:
            raise Conflict("no compute node that holds the point can send it; ask the operator")
        if lacking := self._cloud.nova.missing_for_volumes():
            raise Conflict(f"this cloud has no {lacking}; restore the point as a new server")
        return found

    def check_not_encrypted(self, then: Hardware, target: str) -> None:
        volume = self._history.protection.details.get("volumes", {}).get(then["disks"][target], {})
        if target in then.get("encrypted_disks", ()) or volume.get("is_encrypted"):
            raise Conflict(
                f"{target} is encrypted, and would pass through Glance in clear; restore the point "
                "as a new server, and detach the volume from that"
            )

    def of(self, store: Source, found: Hardware | None) -> Document:
        def in_place() -> None:
            self.check_idle()
            self.check_in_place(store, found)

        disks = []
        for target, size in found.get("disk_sizes", {}).items() if found else ():
            identity = found["disks"][target] if found else ""
            volume_id = identity if hardware.is_volume(identity) else None
            disks.append({"name": target, "size": size, "volume_id": volume_id})
        return {
            "in_place": _verdict(in_place),
            "new_server": _verdict(lambda: self._check_as_new(store, found)),
            "new_volume": _verdict(lambda: self.check_as_volume(store, found)),
            "disks": sorted(disks, key=lambda disk: (len(str(disk["name"])), disk["name"])),
        }
