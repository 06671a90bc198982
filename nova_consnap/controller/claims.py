"""One controller at a time takes a restore's next step."""

import contextlib
import threading
import time
from collections.abc import Iterator

from oslo_db.exception import DBError

from consnap_agent.units import SECOND
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.scope import Document, Row
from nova_consnap.db.tables import restores

# Longer than a step's calls to Nova and the agents take, unless several time out
_LENGTH = 35 * SECOND


class Claim:
    """The row's `check_at` is when the claim runs out, and tells whose it is."""

    def __init__(self, cloud: Cloud, row: Row) -> None:
        self._cloud, self._id, self._until = cloud, row.id, row.check_at
        self.is_lost = False

    def write(self, values: Document) -> bool:
        """Return False, with nothing written, if another controller has the restore."""
        ours = restores.update().filter_by(id=self._id, check_at=self._until).values(values)
        self.is_lost = not self._cloud.db.write(lambda db: db.execute(ours).rowcount)
        self._until = values.get("check_at", self._until)
        return not self.is_lost

    def extend(self) -> bool:
        return self.write({"check_at": time.time_ns() + _LENGTH})

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        """For a step that takes long, and writes nothing meanwhile."""
        done = threading.Event()

        def keep() -> None:
            while not done.wait(_LENGTH / SECOND / 5) and not self.is_lost:
                with contextlib.suppress(DBError):
                    self.extend()

        thread = threading.Thread(target=keep, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
