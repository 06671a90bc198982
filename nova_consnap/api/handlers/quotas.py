from typing import Any

from nova_consnap.api import rules
from nova_consnap.api.call import Call
from nova_consnap.api.routing import Resource
from nova_consnap.api.schemas import quotas as schemas

resource = Resource("quotas")


@resource.route("GET /v1/quotas", rules.ADMIN, query=schemas.INDEX, reply=schemas.PAGE)
def index(call: Call) -> dict[str, Any]:
    """List the quotas of the projects that have protections, or quotas of their own."""
    return call.page("quotas", key="project_id")


@resource.route("GET /v1/quotas/{project_id}", rules.READER, reply=schemas.ONE)
def show(call: Call, project_id: str) -> dict[str, Any]:
    """Show a project's quotas and usage. -1 is no limit."""
    return {"quota": call.ask("quotas.show", project_id=project_id)}


@resource.route(
    "PATCH /v1/quotas/{project_id}", rules.ADMIN, body=schemas.UPDATE, reply=schemas.ONE
)
def update(call: Call, project_id: str) -> dict[str, Any]:
    """Set a project's quotas. What it has already is left as it is."""
    return {"quota": call.ask("quotas.update", project_id=project_id, values=call.body["quota"])}


@resource.route("DELETE /v1/quotas/{project_id}", rules.ADMIN, status=204)
def delete(call: Call, project_id: str) -> None:
    """Give a project the default quotas again."""
    call.ask("quotas.update", project_id=project_id, values=dict.fromkeys(schemas.LIMITS))
