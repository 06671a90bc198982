"""Prints the API's default rules as Horizon reads them."""

import yaml

from nova_consnap.api.routes import list_rules

FIELDS = ("name", "check_str", "description", "scope_types")

if __name__ == "__main__":
    print("# Written by tools/generate.sh")
    rules = [{field: getattr(rule, field) for field in FIELDS} for rule in list_rules()]
    print(yaml.safe_dump(rules, sort_keys=False, width=100))
