from oslo_config import cfg

GROUP = "reclamation"
OPTIONS: list[cfg.Opt] = [
    cfg.IntOpt(
        "period", default=300, min=1, help="Seconds between reclamations of a store that grows."
    ),
    cfg.IntOpt("per_host", default=2, min=1, help="Reclamations at a time on one host."),
    cfg.IntOpt("per_pool", default=8, min=1, help="Reclamations at a time in one shared folder."),
    cfg.IntOpt(
        "lease",
        default=120,
        min=5,
        help="Seconds after which a reclamation that its agent no longer reports is given to "
        "another. Keep it at several of the agents' report intervals.",
    ),
]
