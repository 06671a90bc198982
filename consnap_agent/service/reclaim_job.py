"""The process that reclaims or deletes one store. It prints how that went."""

import contextlib
import time

from consnap_agent.errors import ConSnapError, StoreInUse
from consnap_agent.flush import FlushController, FlushMode
from consnap_agent.reclaim import reclaimer
from consnap_agent.reclaim.retention import Retention
from consnap_agent.service import children
from consnap_agent.service.keeping import rekeying
from consnap_agent.service.messages import Reclaimed, Reclamation
from consnap_agent.service.pool import Pool
from consnap_agent.store import pins
from consnap_agent.store.store import Store

_WRITER_SECONDS = 10


def _is_beyond(retention: str, age: int | None) -> bool:
    return (age or 0) > Retention.parse(retention).tiers[-1].horizon


def has_run_out(store: Store, retention: str, age: int | None, *, has_room: bool = True) -> bool:
    """Whether nothing is wanted any more of a store, or a copy, that the protection has left."""
    if age is None:
        return False
    if not store.exists():
        return True
    with store.reading() as history:
        newest, held = history.catalog.newest(), pins.read(history).values()
    if not newest:
        return True
    if any(pin.expires is None or pin.expires > newest.clock + age for pin in held):
        return False
    return not has_room or _is_beyond(retention, age)


def run(pool: Pool, job: Reclamation, rate: int) -> Reclaimed:
    name = job["store"]
    result = Reclaimed(store=name, token=job["token"], deleted=False, extent=None, error="")
    try:
        if "key" in job and not job["delete"]:
            # Its worker will see to that as it starts again.
            with contextlib.suppress(StoreInUse):
                rekeying.rekey(pool, name, job["key"])
        store, limits = pool.store(name), (job["retention"], job["age"])
        if job["delete"] or has_run_out(store, *limits, has_room=job["max_size"] > 0):
            # A writer that is still there after this is on a host that is cut off.
            give_up_at = time.monotonic() + _WRITER_SECONDS
            while store.is_being_written() and time.monotonic() < give_up_at:
                time.sleep(0.1)
            result["shed"] = not job["delete"] and store.exists() and not _is_beyond(*limits)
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
        result["extent"], result["key"] = pool.extent(name), pool.key_of(name)
    except (ConSnapError, OSError) as error:
        result["error"] = str(error)[:500]
    return result


if __name__ == "__main__":
    children.work_in_the_background(lambda setup, arguments: run(setup.pool, **arguments))
