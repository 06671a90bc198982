import socket

from oslo_config import cfg

GROUP = "controller"
OPTIONS: list[cfg.Opt] = [
    cfg.StrOpt(
        "host",
        default=socket.gethostname(),
        sample_default="<the host's name>",
        help="This controller's name, in RPC and in notifications.",
    ),
    cfg.StrOpt(
        "default_policy",
        default="default",
        help="The name of the public policy for a protection that names none.",
    ),
    cfg.IntOpt(
        "restore_timeout",
        default=600,
        min=180,
        help="Seconds after which a restore fails that waits for Nova, or for an agent that does "
        "not answer.",
    ),
    cfg.HostAddressOpt("metrics_host", default="127.0.0.1", help="Where metrics are served."),
    cfg.PortOpt("metrics_port", help="The port for Prometheus. By default there is none."),
]
