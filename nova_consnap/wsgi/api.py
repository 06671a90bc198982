"""`nova_consnap.wsgi.api:application`. OS_CONSNAP_CONFIG_DIR may name consnap.conf's folder."""

import os

from consnap_agent.service import daemon
from nova_consnap import conf
from nova_consnap.api.application import create

_folder = os.environ.get("OS_CONSNAP_CONFIG_DIR")
_config = conf.parse(
    conf.create(), [], [os.path.join(_folder, "consnap.conf")] if _folder else None
)
daemon.begin_log(_config, conf.ignored(_config))
application = create(_config)
