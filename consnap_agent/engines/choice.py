"""Which engine captures a VM."""

from consnap_agent import plugins
from consnap_agent.conf import AUTOMATIC, Settings
from consnap_agent.engines import screening
from consnap_agent.engines.base import Ability, Engine
from consnap_agent.errors import CommandError, Unsupported
from consnap_agent.monitors.base import Monitor


def check(settings: Settings) -> None:
    if settings.engine != AUTOMATIC:
        plugins.load("engine", settings.engine)


def _best(monitor: Monitor) -> str:
    try:
        monitor.execute("query-consnap")
    except CommandError:
        return "stock"
    return "cow"


def attach(monitor: Monitor, settings: Settings) -> Engine:
    if obstacle := screening.obstacle(monitor):
        raise Unsupported(f"cannot protect this VM: {obstacle}")
    name = _best(monitor) if settings.engine == AUTOMATIC else settings.engine
    engine: Engine = plugins.load("engine", name)(monitor, settings)
    return engine


def shortfall(engine: Engine) -> str:
    """Say what the patched engine would add, if anything."""
    if lacking := [ability for ability in Ability if ability not in engine.abilities]:
        return (
            f"using the {engine.name} engine; the patched one, in the QEMU from `consnap "
            f"build-qemu`, would add {', '.join(lacking)}"
        )
    return ""
