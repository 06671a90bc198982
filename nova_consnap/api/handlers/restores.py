import time
from typing import Any

from consnap_agent.service.refusals import Invalid
from consnap_agent.units import MINUTE
from nova_consnap.api import microversions, rules, typed
from nova_consnap.api.call import Call
from nova_consnap.api.routing import Resource
from nova_consnap.api.schemas import restores as schemas

resource = Resource("restores")


@resource.route("GET /v1/restores", rules.READER, query=schemas.INDEX, reply=schemas.PAGE)
def index(call: Call) -> dict[str, Any]:
    """List restores, newest first."""
    return call.page("restores", all_projects=call.all_projects(), **call.filters(*schemas.FILTERS))


@resource.route(
    "POST /v1/restores", rules.MEMBER, status=202, body=schemas.CREATE, reply=schemas.ONE
)
def create(call: Call) -> dict[str, Any]:
    """Begin a restore to a point, or to the last point at or before a time."""
    wanted = call.body["restore"]
    at, new_server = typed.instant("at", wanted), wanted.get("new_server")
    # Most likely a slip of the time zone, which would quietly restore the newest point.
    if at and at > time.time_ns() + MINUTE:
        raise Invalid(f"at: {wanted['at']!r} is in the future; check its time zone")
    if new_server:
        new_server["name"] = typed.name("name", new_server["name"])
        if microversions.is_at_least(call.request, "1.1"):
            new_server["makes_volumes"] = True
        elif "volume_type" in new_server:
            raise Invalid("volume_type: it is new in version 1.1 of the API; ask for that version")
    restore = call.ask(
        "restores.create",
        with_token=bool(new_server),
        protection_id=wanted["protection_id"],
        point_id=wanted.get("point_id"),
        at=at,
        new_server=new_server,
    )
    return {"restore": restore}


@resource.route("GET /v1/restores/{restore_id}", rules.READER, reply=schemas.ONE)
def show(call: Call, restore_id: str) -> dict[str, Any]:
    """Show a restore and its progress."""
    return {"restore": call.ask("restores.show", restore_id=restore_id)}


@resource.route("POST /v1/restores/{restore_id}/undo", rules.MEMBER, status=202, reply=schemas.ONE)
def undo(call: Call, restore_id: str) -> dict[str, Any]:
    """Begin a restore to how the server was just before this one."""
    return {"restore": call.ask("restores.undo", restore_id=restore_id)}
