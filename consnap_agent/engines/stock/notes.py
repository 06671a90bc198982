"""Notes that are kept in QEMU, where whoever cleans up after a dead agent finds them."""

import json
from typing import Any

from consnap_agent.engines.stock import PREFIX
from consnap_agent.errors import CommandError
from consnap_agent.monitors.base import Monitor


class Note:
    """An authz-simple object holds one string, and does nothing unless it is referred to."""

    def __init__(self, monitor: Monitor, name: str) -> None:
        self._monitor, self._id = monitor, PREFIX + name
        self._place = {"path": f"/objects/{self._id}", "property": "identity"}

    def read(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._monitor.execute("qom-get", self._place)))
        except CommandError:
            return {}

    def update(self, **changes: Any) -> None:
        old = self.read()
        text = json.dumps(old | changes)
        if old:
            self._monitor.execute("qom-set", self._place | {"value": text})
        else:
            created = {"qom-type": "authz-simple", "id": self._id, "identity": text}
            self._monitor.execute("object-add", created)

    def remove(self) -> None:
        self._monitor.execute("object-del", {"id": self._id})
