from typing import Any

from nova_consnap.api import rules
from nova_consnap.api.call import Call
from nova_consnap.api.routing import Resource
from nova_consnap.api.schemas import targets as schemas

resource = Resource("targets")


@resource.route(
    "GET /v1/targets", rules.READER, query=schemas.INDEX, reply=schemas.PAGE, since="1.3"
)
def index(call: Call) -> dict[str, Any]:
    """List the places to which a policy can have points copied."""
    return call.page("targets", key="name")
