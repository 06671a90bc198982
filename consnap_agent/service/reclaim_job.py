"""The process that reclaims or deletes one store. It prints how that went."""

import json
import os
import signal
import time

from consnap_agent.errors import ConSnapError
from consnap_agent.flush import FlushController, FlushMode
from consnap_agent.reclaim import reclaimer
from consnap_agent.reclaim.retention import Retention
from consnap_agent.service.children import Setup
from consnap_agent.service.messages import Reclaimed, Reclamation
from consnap_agent.service.pool import Pool
from consnap_agent.store import pins
from consnap_agent.store.store import Store

_WRITER_SECONDS = 10


def _has_expired(job: Reclamation) -> bool:
    return (job["age"] or 0) > Retention.parse(job["retention"]).tiers[-1].horizon


def _has_run_out(store: Store, job: Reclamation) -> bool:
    """Whether nothing is wanted any more of a store that the protection has left."""
    if job["age"] is None:
        return False
    if not store.exists():
        return True
    with store.reading() as history:
        newest, held = history.catalog.newest(), pins.read(history).values()
    if not newest:
        return True
    if any(pin.expires is None or pin.expires > newest.clock + job["age"] for pin in held):
        return False
    return job["max_size"] <= 0 or _has_expired(job)


def run(pool: Pool, job: Reclamation, rate: int) -> Reclaimed:
    name = job["store"]
    result = Reclaimed(store=name, token=job["token"], deleted=False, extent=None, error="")
    try:
        store = pool.store(name)
        if job["delete"] or _has_run_out(store, job):
            # A writer that is still there after this is on a host that is cut off.
            give_up_at = time.monotonic() + _WRITER_SECONDS
            while store.is_being_written() and time.monotonic() < give_up_at:
                time.sleep(0.1)
            result["shed"] = not job["delete"] and store.exists() and not _has_expired(job)
            pool.delete(name)
            result["deleted"] = True
            return result
        if store.exists():
            retention = Retention.parse(job["retention"]).aged(job["age"] or 0)
            flush = FlushController(FlushMode.FIXED if rate else FlushMode.OFF, rate)
            cap, pace = max(job["max_size"], 1), reclaimer.paced_by(flush)
            result["shed"] = reclaimer.reclaim(store, retention, cap, pace).shed > 0
            if job["age"] is None:
                result["cut"] = pool.cut(name, job["retention"], cap)
        result["extent"] = pool.extent(name)
    except (ConSnapError, OSError) as error:
        result["error"] = str(error)[:500]
    return result


if __name__ == "__main__":
    setup, arguments = Setup.of_child()
    os.nice(10)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    print(json.dumps(run(setup.pool, **arguments)))
