# ruff: noqa: F821
# Horizon runs this among its own settings, from openstack_dashboard/local/local_settings.d/.
# It tells Horizon the API's rules, so that users are offered only what they may do.
import importlib.resources

POLICY_FILES.setdefault("continuous-protection", "consnap_policy.yaml")
DEFAULT_POLICY_FILES.setdefault(
    "continuous-protection",
    str(importlib.resources.files("nova_consnap.dashboard") / "conf/default_policies.yaml"),
)
