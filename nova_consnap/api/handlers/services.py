from typing import Any

from nova_consnap.api import rules
from nova_consnap.api.call import Call
from nova_consnap.api.routing import Resource
from nova_consnap.api.schemas import services as schemas

resource = Resource("services")


@resource.route("GET /v1/services", rules.ADMIN_OR_SERVICE, query=schemas.INDEX, reply=schemas.PAGE)
def index(call: Call) -> dict[str, Any]:
    """List the agents, by host."""
    return call.page("services", key="host")


@resource.route("DELETE /v1/services/{host}", rules.ADMIN, status=204)
def delete(call: Call, host: str) -> None:
    """Forget an agent that is down for good."""
    call.ask("services.delete", host=host)
