"""Who may do what: the defaults for oslo.policy."""

import difflib

from oslo_policy import policy

READER = "rule:project_reader_or_admin"
MEMBER = "rule:project_member_or_admin"
ADMIN = "rule:admin"
ADMIN_OR_SERVICE = "rule:admin or role:service"

ALL_PROJECTS = "consnap:all_projects"
PUBLISH = "consnap:policies:publish"

# Keystone gives an admin the manager's role too, a manager the member's, and so on.
GENERAL = [
    policy.RuleDefault("admin", "role:admin", "The cloud's operator."),
    policy.RuleDefault(
        "project_member_or_admin",
        "rule:admin or (role:member and project_id:%(project_id)s)",
        "For changes.",
    ),
    policy.RuleDefault(
        "project_reader_or_admin",
        "rule:admin or (role:reader and project_id:%(project_id)s)",
        "For looking.",
    ),
    policy.RuleDefault(
        ALL_PROJECTS,
        ADMIN,
        "Reach other projects' servers, policies, protections and restores, and see hosts.",
        scope_types=["project"],
    ),
    policy.RuleDefault(
        PUBLISH, ADMIN, "Create, change and delete public policies.", scope_types=["project"]
    ),
]


def unknown(enforcer: policy.Enforcer) -> list[str]:
    """A warning for each rule in the operator's files that is none of ours, and that none uses."""
    known, used = enforcer.registered_rules, " ".join(map(str, enforcer.rules.values()))
    return [
        f"the policy's rule {name!r} is ignored; the nearest known one is "
        f"{difflib.get_close_matches(name, known, 1, 0)[0]!r}"
        for name in enforcer.file_rules
        if name not in known and name != "default" and f"rule:{name}" not in used
    ]
