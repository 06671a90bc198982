from oslo_config import cfg

GROUP = "quota"
OPTIONS: list[cfg.Opt] = [
    cfg.IntOpt("protections", default=10, min=-1, help="Protections in a project; -1 for any."),
    cfg.IntOpt(
        "bytes",
        default=500 * 10**9,
        min=-1,
        help="What a project's histories may store, and what their size caps may add up to; -1 for "
        "any.",
    ),
    cfg.IntOpt(
        "min_interval_ms", default=100, min=10, help="The shortest interval that a project may use."
    ),
]
