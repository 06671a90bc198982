"""Where a VM is."""

import dataclasses
import os

from consnap_agent import plugins
from consnap_agent.monitors.base import Monitor


@dataclasses.dataclass(frozen=True)
class Address:
    monitor: str
    where: str

    def connect(self) -> Monitor:
        connection: Monitor = plugins.load("monitor", self.monitor)(self.where)
        return connection

    def __str__(self) -> str:
        """The same from any working directory."""
        where = os.path.realpath(self.where) if self.monitor == "qmp" else self.where
        return f"{self.monitor}:{where}"
