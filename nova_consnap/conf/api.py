from oslo_config import cfg

GROUP = "api"
OPTIONS: list[cfg.Opt] = [
    cfg.IntOpt(
        "max_body_size", default=16384, min=1024, help="Bytes in a request's body. More gives 413."
    ),
    cfg.FloatOpt(
        "request_rate",
        default=20,
        min=0.1,
        help="Requests a second that each API process takes from one project. More gives 429.",
    ),
    cfg.IntOpt("request_burst", default=200, min=1, help="How many may come at once."),
    cfg.IntOpt("controller_timeout", default=30, min=1, help="Seconds to wait before giving 503."),
    cfg.HostAddressOpt("bind_host", default="127.0.0.1", help="Where consnap-api listens."),
    cfg.PortOpt("bind_port", default=8790, help="Its port."),
    cfg.IntOpt("workers", default=2, min=1, help="Its processes."),
]
