"""The entry points of the programs that need the extra `controller`."""

import functools

from consnap_agent import launch

_run = functools.partial(launch.run, extra="controller")

api = functools.partial(_run, "nova_consnap.cmd.api")
controller = functools.partial(_run, "nova_consnap.cmd.controller")
manage = functools.partial(_run, "nova_consnap.cmd.manage")
status = functools.partial(_run, "nova_consnap.cmd.status")
