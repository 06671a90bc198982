from typing import Any

from consnap_agent.service.refusals import Invalid
from nova_consnap.api import rules, typed
from nova_consnap.api.call import Call
from nova_consnap.api.routing import Resource
from nova_consnap.api.schemas import points as schemas

resource = Resource("points")

_PROTECTION = "/v1/protections/{protection_id}"


def _range(call: Call) -> dict[str, Any]:
    since, until = (typed.instant(name, call.query) for name in ("since", "until"))
    if since is not None and until is not None and since > until:
        raise Invalid("since: it is later than until")
    return {"since": since, "until": until}


def _ways(call: Call, default: bool) -> dict[str, Any]:
    is_known = call.is_at_least("1.1", call.query, "restorable")
    return {"restorable": True} if is_known and call.query.get("restorable", default) else {}


def _pin(call: Call, default: bool) -> dict[str, Any]:
    given = call.body["point"]
    name = typed.name("name", given["name"]) if "name" in given else None
    if name and given.get("pinned") is False:
        raise Invalid("name: only a pinned point has one")
    if name and name.isdecimal():
        raise Invalid("name: a number would be taken for a point's id; add a word")
    return {"pinned": given.get("pinned", default or bool(name)), "name": name}


@resource.route(f"GET {_PROTECTION}/points", rules.READER, query=schemas.INDEX, reply=schemas.PAGE)
def index(call: Call, protection_id: str) -> dict[str, Any]:
    """List points, oldest first, from `since` up to but not including `until`."""
    query = _range(call) | _ways(call, False) | {"only_pinned": call.query.get("pinned", False)}
    return call.page("points", start=0, protection_id=protection_id, **query)


@resource.route(
    f"POST {_PROTECTION}/points", rules.MEMBER, status=201, body=schemas.CREATE, reply=schemas.ONE
)
def create(call: Call, protection_id: str) -> dict[str, Any]:
    """Take a point now, and wait until it is durable."""
    return {"point": call.ask("points.create", protection_id=protection_id, **_pin(call, False))}


@resource.route(
    f"GET {_PROTECTION}/points/{{point_id}}", rules.READER, query=schemas.SHOW, reply=schemas.ONE
)
def show(call: Call, protection_id: str, point_id: int) -> dict[str, Any]:
    """Show a point, and how it can be restored."""
    which: dict[str, Any] = {"protection_id": protection_id, "point_id": point_id}
    return {"point": call.ask("points.show", **which, **_ways(call, True))}


@resource.route(
    f"PATCH {_PROTECTION}/points/{{point_id}}", rules.MEMBER, body=schemas.UPDATE, reply=schemas.ONE
)
def update(call: Call, protection_id: str, point_id: int) -> dict[str, Any]:
    """Pin, name or unpin a point."""
    pin = _pin(call, True)
    return {
        "point": call.ask("points.update", protection_id=protection_id, point_id=point_id, **pin)
    }


@resource.route(
    f"GET {_PROTECTION}/timeline", rules.READER, query=schemas.ZOOM, reply=schemas.TIMELINE
)
def timeline(call: Call, protection_id: str) -> dict[str, Any]:
    """Sum up a span of the history, by default all of it, in buckets of whole milliseconds."""
    zoom = _range(call) | {"buckets": call.query.get("buckets", schemas.DEFAULT_BUCKETS)}
    return {"timeline": call.ask("points.timeline", protection_id=protection_id, **zoom)}
