"""consnap-api: the WSGI application in gunicorn."""

import sys
from wsgiref.types import WSGIApplication

from gunicorn.app.base import BaseApplication
from oslo_config import cfg
from oslo_utils import netutils

from consnap_agent.service import daemon
from nova_consnap import conf
from nova_consnap.api import application

# A request spends its time waiting for the controller.
_THREADS = 16


class _Server(BaseApplication):  # type: ignore[misc]
    def __init__(self, config: cfg.ConfigOpts) -> None:
        self._config = config
        super().__init__()

    def load_config(self) -> None:
        options = self._config.api
        self.cfg.set("bind", f"{netutils.escape_ipv6(options.bind_host)}:{options.bind_port}")
        self.cfg.set("workers", options.workers)
        self.cfg.set("threads", _THREADS)
        # A file's path is in the query.
        self.cfg.set("limit_request_line", 8190)
        self.cfg.set("control_socket_disable", True)

    def load(self) -> WSGIApplication:
        return application.create(self._config)


def _serve() -> None:
    config = conf.parse(conf.create(), sys.argv[1:])
    daemon.begin_log(config, conf.ignored(config))
    _Server(config).run()


def main() -> None:
    daemon.run(_serve)
