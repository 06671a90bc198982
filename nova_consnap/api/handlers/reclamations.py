from typing import Any

from nova_consnap.api import rules
from nova_consnap.api.call import Call
from nova_consnap.api.routing import Resource
from nova_consnap.api.schemas import reclamations as schemas
from nova_consnap.api.schemas.common import DEFAULT_LIMIT

resource = Resource("reclamations")


@resource.route("GET /v1/reclamations", rules.ADMIN, query=schemas.INDEX, reply=schemas.PAGE)
def index(call: Call) -> dict[str, Any]:
    """List the running reclamations, then the head of the queue. It has no further pages."""
    found = call.ask("reclamations.index", limit=call.query.get("limit", DEFAULT_LIMIT))
    return {"reclamations": found, "links": []}
