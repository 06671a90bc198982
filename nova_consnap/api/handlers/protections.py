from typing import Any

from nova_consnap.api import rules
from nova_consnap.api.call import Call
from nova_consnap.api.routing import Resource
from nova_consnap.api.schemas import protections as schemas

resource = Resource("protections")


@resource.route("GET /v1/protections", rules.READER, query=schemas.INDEX, reply=schemas.PAGE)
def index(call: Call) -> dict[str, Any]:
    """List protections, oldest first."""
    filters = call.filters(*schemas.FILTERS)
    return call.page("protections", all_projects=call.all_projects(), **filters)


@resource.route(
    "POST /v1/protections", rules.MEMBER, status=201, body=schemas.CREATE, reply=schemas.ONE
)
def create(call: Call) -> dict[str, Any]:
    """Protect a server, under the cloud's default policy unless another is given."""
    wanted = {"policy_id": None} | call.body["protection"]
    return {"protection": call.ask("protections.create", with_token=True, **wanted)}


@resource.route("GET /v1/protections/{protection_id}", rules.READER, reply=schemas.ONE)
def show(call: Call, protection_id: str) -> dict[str, Any]:
    """Show a protection, and how it is getting on."""
    return {"protection": call.ask("protections.show", protection_id=protection_id)}


@resource.route(
    "PATCH /v1/protections/{protection_id}", rules.MEMBER, body=schemas.UPDATE, reply=schemas.ONE
)
def update(call: Call, protection_id: str) -> dict[str, Any]:
    """Suspend or resume a protection, or give it another policy."""
    values = call.body["protection"]
    return {
        "protection": call.ask("protections.update", protection_id=protection_id, values=values)
    }


@resource.route("DELETE /v1/protections/{protection_id}", rules.MEMBER, status=202)
def delete(call: Call, protection_id: str) -> None:
    """End a protection and delete all its points, pinned ones too."""
    call.ask("protections.delete", with_token=True, protection_id=protection_id)
