"""Every route, and the policy rules that come with them."""

from oslo_policy import policy

from nova_consnap.api import rules
from nova_consnap.api.handlers import (
    files,
    points,
    policies,
    protections,
    quotas,
    reclamations,
    restores,
    services,
    targets,
)

_OF_TENANTS = policies, targets, protections, points, files, restores, quotas
ROUTES = [
    route for module in (*_OF_TENANTS, services, reclamations) for route in module.resource.routes
]


def list_rules() -> list[policy.RuleDefault]:
    """Also for oslopolicy-sample-generator."""
    return rules.GENERAL + [
        policy.DocumentedRuleDefault(
            route.rule,
            route.default_rule,
            route.summary,
            [{"method": route.method, "path": route.path}],
            scope_types=["project"],
        )
        for route in ROUTES
    ]
