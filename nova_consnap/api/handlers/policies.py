from typing import Any

from consnap_agent.reclaim.retention import FOREVER, Retention
from consnap_agent.units import MILLISECOND
from nova_consnap.api import rules, typed
from nova_consnap.api.call import Call, forbidden
from nova_consnap.api.routing import Resource
from nova_consnap.api.schemas import policies as schemas

resource = Resource("policies")

DEFAULT_MAX_SIZE = 50 * 10**9


@resource.route("GET /v1/policies", rules.READER, query=schemas.INDEX, reply=schemas.PAGE)
def index(call: Call) -> dict[str, Any]:
    """List the project's policies and the public ones."""
    return call.page("policies", all_projects=call.all_projects(), name=call.query.get("name"))


@resource.route(
    "POST /v1/policies", rules.MEMBER, status=201, body=schemas.CREATE, reply=schemas.ONE
)
def create(call: Call) -> dict[str, Any]:
    """Create a policy."""
    call.is_at_least("1.3", call.body["policy"], "copy_target")
    is_public = call.body["policy"].get("is_public", False)
    if is_public and not call.allows(rules.PUBLISH):
        raise forbidden(rules.PUBLISH)
    values = {"max_size": DEFAULT_MAX_SIZE} | typed.policy(call.body["policy"])
    return {"policy": call.ask("policies.create", values=values, is_public=is_public)}


@resource.route("GET /v1/policies/{policy_id}", rules.READER, reply=schemas.ONE)
def show(call: Call, policy_id: str) -> dict[str, Any]:
    """Show a policy."""
    return {"policy": call.ask("policies.show", policy_id=policy_id)}


@resource.route(
    "PATCH /v1/policies/{policy_id}", rules.MEMBER, body=schemas.UPDATE, reply=schemas.ONE
)
def update(call: Call, policy_id: str) -> dict[str, Any]:
    """Change a policy, and so every protection under it."""
    call.is_at_least("1.3", call.body["policy"], "copy_target")
    values, may_publish = typed.policy(call.body["policy"]), call.allows(rules.PUBLISH)
    policy = call.ask(
        "policies.update", policy_id=policy_id, values=values, may_publish=may_publish
    )
    return {"policy": policy}


@resource.route("DELETE /v1/policies/{policy_id}", rules.MEMBER, status=204)
def delete(call: Call, policy_id: str) -> None:
    """Delete a policy that is not in use."""
    call.ask("policies.delete", policy_id=policy_id, may_publish=call.allows(rules.PUBLISH))


@resource.route(
    "POST /v1/retention-preview", rules.READER, body=schemas.PREVIEW_REQUEST, reply=schemas.PREVIEW
)
def preview(call: Call) -> dict[str, Any]:
    """Show what a retention would keep at an interval. It changes nothing."""
    interval = typed.interval(call.body["preview"]["interval"])
    retention = Retention.parse(call.body["preview"]["retention"])
    tiers, start = [], 0
    for tier in retention.tiers:
        spacing, is_bounded = max(tier.granularity, interval), tier.horizon != FOREVER
        tiers.append(
            {
                "tier": tier.text,
                "spacing_ms": spacing / MILLISECOND,
                "from_age_ms": start / MILLISECOND,
                "to_age_ms": tier.horizon / MILLISECOND if is_bounded else None,
                "points": tier.horizon // spacing - start // spacing if is_bounded else None,
            }
        )
        start = tier.horizon
    counts: list[Any] = [tier["points"] for tier in tiers]
    total = None if None in counts else sum(counts)
    return {"preview": {"retention": str(retention), "tiers": tiers, "points": total}}
