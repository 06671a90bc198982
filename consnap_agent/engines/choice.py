"""Which engine captures a VM."""

from consnap_agent import plugins
from consnap_agent.conf import AUTOMATIC, Settings
from consnap_agent.engines import cow, screening
from consnap_agent.engines.base import Ability, Engine
from consnap_agent.errors import CommandError, Unsupported
from consnap_agent.machine import MAX_SPARSE_UNITS, MAX_UNITS
from consnap_agent.monitors.base import Monitor


def check(settings: Settings) -> None:
    if settings.engine != AUTOMATIC:
        plugins.load("engine", settings.engine)


def _protocol(monitor: Monitor) -> int:
    """0 for an unpatched QEMU."""
    try:
        return cow.protocol_of(monitor.execute("query-consnap"))
    except CommandError:
        return 0


def spools_nothing(name: str) -> bool:
    """Another engine may pass a disk's data through files of its own, in clear."""
    return name == "cow"


def attach(monitor: Monitor, settings: Settings) -> Engine:
    protocol, name = _protocol(monitor), settings.engine
    if name == AUTOMATIC:
        name = "cow" if protocol else "stock"
    is_sparse = name == "cow" and protocol > 1
    max_units = MAX_SPARSE_UNITS if is_sparse else MAX_UNITS
    is_safe = settings.allows_encrypted_disks and spools_nothing(name)
    if obstacle := screening.obstacle(monitor, max_units, allows_encrypted=is_safe):
        raise Unsupported(f"cannot protect this VM: {obstacle}")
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
