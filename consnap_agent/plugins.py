"""Loading engines, monitors and store backends by name."""

from typing import Any

from stevedore import extension

from consnap_agent.errors import InvalidValue


def load(kind: str, name: str) -> Any:
    """Return the class registered as `name` in the entry point group `consnap.<kind>s`."""
    manager: extension.ExtensionManager[Any] = extension.ExtensionManager(f"consnap.{kind}s")
    if name not in manager:
        known = ", ".join(sorted(manager.names()))
        raise InvalidValue(f"there is no {kind} named {name!r}; choose from: {known}")
    return manager[name].plugin
