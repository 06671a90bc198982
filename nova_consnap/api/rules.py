"""Who may do what: the defaults for oslo.policy."""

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
