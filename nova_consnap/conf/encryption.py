from oslo_config import cfg, types


class _BooleanOrNothing(types.Boolean):
    def __call__(self, value: object) -> bool | None:  # type: ignore[override]
        return None if value == "" else bool(super().__call__(value))


GROUP = "encryption"
OPTIONS: list[cfg.Opt] = [
    cfg.Opt(
        "enabled",
        type=_BooleanOrNothing(),
        help="Whether new protections are encrypted. By default they are wherever castellan is "
        "configured, with [key_manager] auth_type.",
    ),
]
