"""consnap-agent"""

import os
import sys
from pathlib import Path

from oslo_config import cfg
from oslo_log import log
from oslo_privsep import daemon as privsep
from oslo_utils import netutils

from consnap_agent import conf as settings
from consnap_agent import config_files, units
from consnap_agent.errors import ConSnapError, StoreError
from consnap_agent.service import conf, daemon, endpoints, messages, privileged, rpc
from consnap_agent.service.agent import Agent
from consnap_agent.service.children import Setup
from consnap_agent.store.file_backend import FileBackend


def _setup(config: cfg.ConfigOpts) -> Setup:
    options = config[conf.GROUP]
    Path(options.state_dir).mkdir(0o700, parents=True, exist_ok=True)
    Path(options.handover_dir).mkdir(0o750, parents=True, exist_ok=True)
    try:
        userfaultfd = privileged.open_userfaultfd()
    except privsep.FailedToDropPrivileges as error:
        raise ConSnapError(
            f"cannot open /dev/userfaultfd: {error}; check [agent_privsep] helper_command"
        ) from None
    return Setup(
        host=options.host,
        store_root=os.path.abspath(options.store_root),
        state_dir=os.path.abspath(options.state_dir),
        handover_dir=os.path.abspath(options.handover_dir),
        config_files=config_files.paths_of(config),
        userfaultfd=userfaultfd,
        transfer_address=options.transfer_address or netutils.get_my_ipv4(),
        transfer_port=options.transfer_port,
        key_dir=str(conf.key_dir(options)),
    )


def _serve() -> None:
    # privsep knows only the global configuration.
    config = cfg.CONF
    log.register_options(config)
    options, io_limit = conf.parse(config, sys.argv[1:]), 0
    daemon.begin_log(config, conf.ignored(config))
    if options.io_limit:
        io_limit = settings.bounded("io_limit", options.io_limit, units.parse_rate, "1MB", "1TB")
    os.environ["LIBVIRT_DEFAULT_URI"] = options.libvirt_uri

    setup = _setup(config)
    try:
        with FileBackend(setup.state_dir).lock("agent.lock"):
            transport = rpc.transport(config)
            controller = rpc.Client(transport, messages.REPORT_TOPIC, "the controller", 10)
            for_keys = rpc.Client(transport, messages.CONTROLLER_TOPIC, "the controller", 15)
            agent = Agent(setup, controller, io_limit, options.report_interval, for_keys)
            offered = [
                endpoints.Work(agent),
                endpoints.Files(agent),
                endpoints.Stores(setup.pool, agent.open_copies),
                endpoints.Copies(setup.pool),
            ]
            server = rpc.server(transport, messages.AGENT_TOPIC, setup.host, offered)
            daemon.serve([server], [agent.supervising, agent.reporting, agent.fetching_keys])
            agent.end()
    except BlockingIOError:
        raise StoreError(f"another agent is using {setup.state_dir!r}; stop that one") from None


def main() -> None:
    daemon.run(_serve)
