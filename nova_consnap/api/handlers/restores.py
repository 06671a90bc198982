from typing import Any

from consnap_agent.service.refusals import Invalid
from nova_consnap.api import rules, typed
from nova_consnap.api.call import Call
from nova_consnap.api.routing import Resource
from nova_consnap.api.schemas import restores as schemas

resource = Resource("restores")


def _shown(call: Call, restore: dict[str, Any]) -> dict[str, Any]:
    is_unknown = restore["phase"] == "filling" and not call.is_at_least("1.2")
    return restore | ({"phase": "loading"} if is_unknown else {})


@resource.route("GET /v1/restores", rules.READER, query=schemas.INDEX, reply=schemas.PAGE)
def index(call: Call) -> dict[str, Any]:
    """List restores, newest first."""
    page = call.page("restores", all_projects=call.all_projects(), **call.filters(*schemas.FILTERS))
    return page | {"restores": [_shown(call, restore) for restore in page["restores"]]}


@resource.route(
    "POST /v1/restores", rules.MEMBER, status=202, body=schemas.CREATE, reply=schemas.ONE
)
def create(call: Call) -> dict[str, Any]:
    """Begin a restore to a point, or to the last point at or before a time."""
    wanted = call.body["restore"]
    at, new_server = typed.instant("at", wanted, is_past=True), wanted.get("new_server")
    if new_server:
        new_server["name"] = typed.name("name", new_server["name"])
        if call.is_at_least("1.1", new_server, "volume_type"):
            new_server["makes_volumes"] = True
    more: dict[str, Any] = {}
    if call.is_at_least("1.1", wanted, "new_volume") and (new_volume := wanted.get("new_volume")):
        if new_server:
            raise Invalid("new_volume: a restore makes a server or a volume; give one of them")
        more["new_volume"] = new_volume | {"name": typed.name("name", new_volume["name"])}
    if call.is_at_least("1.2", wanted, "instant") and wanted.get("instant"):
        if more:
            raise Invalid("instant: only a server can be restored that way, and no volume")
        more["instant"] = True
    restore = call.ask(
        "restores.create",
        with_token=True,
        protection_id=wanted["protection_id"],
        point_id=wanted.get("point_id"),
        at=at,
        new_server=new_server,
        **more,
    )
    return {"restore": _shown(call, restore)}


@resource.route("GET /v1/restores/{restore_id}", rules.READER, reply=schemas.ONE)
def show(call: Call, restore_id: str) -> dict[str, Any]:
    """Show a restore and its progress."""
    return {"restore": _shown(call, call.ask("restores.show", restore_id=restore_id))}


@resource.route("POST /v1/restores/{restore_id}/undo", rules.MEMBER, status=202, reply=schemas.ONE)
def undo(call: Call, restore_id: str) -> dict[str, Any]:
    """Begin a restore to how the server was just before this one."""
    restore = call.ask("restores.undo", with_token=True, restore_id=restore_id)
    return {"restore": _shown(call, restore)}
