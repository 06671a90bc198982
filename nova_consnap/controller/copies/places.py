"""Where a copy is, and which hosts can get at it."""

import dataclasses
import time

import sqlalchemy as sa

from consnap_agent.service.messages import CopyPlace
from nova_consnap.conf.copies import Target
from nova_consnap.controller.scope import Row
from nova_consnap.db.tables import services

# In place of a pool's id: for the store of an adopted protection that has no host yet, and for a
# point that is read from a copy
NO_POOL, COPY_POOL = "", "copy"
# A clear copy cannot go on once its store is encrypted, so the two have a folder each.
CLEAR = ".clear"


def place(
    target: Target, store: str, is_encrypted: bool, as_of: int | None, stamp: int
) -> CopyPlace:
    address = target.address.below(store if is_encrypted else store + CLEAR)
    location = str(dataclasses.replace(address, before=as_of))
    return CopyPlace(location=location, is_encrypted=is_encrypted, copied_at=stamp)


def of(targets: dict[str, Target], copy: Row) -> CopyPlace:
    return place(targets[copy.target], copy.store, copy.is_encrypted, copy.as_of, copy.copied_at)


def able_hosts(db: sa.Connection) -> dict[str, str]:
    """Return the pool of each agent that is up, and knows copies."""
    query = sa.select(services.c.host, services.c.pool_id, services.c.abilities)
    rows = db.execute(query.where(services.c.up_until >= time.time_ns()))
    return {row.host: row.pool_id for row in rows if row.abilities.get("copies")}


@dataclasses.dataclass(frozen=True)
class InCopy:
    """Stands for a store's row, where its point has to come from a copy."""

    name: str
    number: int
    copy: CopyPlace
    pool_id: str = COPY_POOL
