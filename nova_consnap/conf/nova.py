from keystoneauth1 import loading
from oslo_config import cfg

GROUP = "nova"
OPTIONS: list[cfg.Opt] = [
    *loading.get_session_conf_options(),
    *loading.get_auth_common_conf_options(),
    *loading.get_adapter_conf_options(include_deprecated=False),
]
cfg.set_defaults(
    OPTIONS, service_type="compute", valid_interfaces=["internal", "public"], timeout=10
)


def list_opts() -> list[tuple[str, list[cfg.Opt]]]:
    """With those of the usual way to log in, which keystoneauth registers by itself."""
    return [(GROUP, [*OPTIONS, *loading.get_auth_plugin_conf_options("v3password")])]
