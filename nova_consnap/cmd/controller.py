"""consnap-controller"""

import sys

from consnap_agent.service import daemon
from nova_consnap import conf
from nova_consnap.controller import assembly


def _serve() -> None:
    config = conf.parse(conf.create(), sys.argv[1:])
    daemon.begin_log(config, conf.ignored(config))
    assembly.serve(config)


def main() -> None:
    daemon.run(_serve)
