"""A key's life. The database has its fingerprint and its secret's id, and never the key."""

import time

import sqlalchemy as sa
from oslo_context.context import RequestContext
from oslo_log import log

from consnap_agent.errors import Cause
from consnap_agent.keys.keyring import WrappingKey
from consnap_agent.service import rpc
from consnap_agent.service.keeping import envelope
from consnap_agent.service.messages import KeyName
from consnap_agent.service.refusals import NotFound
from consnap_agent.units import HOUR, MINUTE, SECOND
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.scope import Row
from nova_consnap.db.tables import copies, protections, restores, stores, wrapping_keys

LOG = log.getLogger(__name__)

ROUND_SECONDS = 2
_PER_ROUND = 50
# A key whose protection has not come about by then is destroyed.
_UNCLAIMED = HOUR


def make(cloud: Cloud, protection_id: str) -> str:
    """Return the fingerprint of a new key. It lasts only if `claim` follows."""
    key = WrappingKey.generate()
    values = {"secret_id": cloud.key_manager.store(key), "destroy_at": time.time_ns() + _UNCLAIMED}
    row = wrapping_keys.insert().values(
        fingerprint=key.fingerprint, protection_id=protection_id, **values
    )
    cloud.db.write(lambda db: db.execute(row))
    return key.fingerprint


def claim(db: sa.Connection, fingerprint: str) -> None:
    db.execute(wrapping_keys.update().filter_by(fingerprint=fingerprint).values(destroy_at=None))


def learn(db: sa.Connection, protection_id: str, key: KeyName) -> None:
    """Of a key that a store's or a copy's label names."""
    if not db.execute(wrapping_keys.select().filter_by(fingerprint=key["fingerprint"])).first():
        db.execute(wrapping_keys.insert().values(protection_id=protection_id, **key))


def give_up(db: sa.Connection, protection_id: str) -> None:
    """Have all of a protection's keys destroyed."""
    own = wrapping_keys.update().filter_by(protection_id=protection_id)
    db.execute(own.values(destroy_at=time.time_ns()))


def name_of(db: sa.Connection, fingerprint: str | None) -> KeyName | None:
    query = sa.select(wrapping_keys.c.secret_id).filter_by(fingerprint=fingerprint)
    if not fingerprint:
        return None
    # Even without its row, nothing may be stored in clear.
    return KeyName(fingerprint=fingerprint, secret_id=db.scalar(query) or "")


def _is_needed(db: sa.Connection, key: Row, now: int) -> bool:
    """A locked copy is of no use without its key, whoever has deleted the protection."""

    def has(table: sa.Table, where: sa.ColumnElement[bool]) -> bool:
        own = table.select().where(table.c.protection_id == key.protection_id, where)
        return db.execute(own.limit(1)).first() is not None

    held = protections.c.id == key.protection_id, protections.c.held_server_id.is_not(None)
    if not (protection := db.execute(protections.select().where(*held)).first()):
        return has(copies, copies.c.locked_until > now)
    return (
        protection.key_fingerprint == key.fingerprint
        or has(stores, stores.c.key_fingerprint == key.fingerprint)
        or has(stores, stores.c.key_fingerprint.is_(None) & (stores.c.size > 0))
        or has(copies, copies.c.key_fingerprint == key.fingerprint)
        or has(restores, restores.c.finished_at.is_(None))
    )


def destroy_those_due(cloud: Cloud) -> None:
    now = time.time_ns()
    due = wrapping_keys.select().where(wrapping_keys.c.destroy_at <= now)
    with cloud.db.transaction() as db:
        found = db.execute(due.order_by(wrapping_keys.c.destroy_at).limit(_PER_ROUND)).all()
    later = now + min(cloud.conf.reclamation.period * SECOND, MINUTE)
    for key in found:
        same = wrapping_keys.update().filter_by(
            fingerprint=key.fingerprint, destroy_at=key.destroy_at
        )
        with cloud.db.transaction() as db:
            if not db.execute(same.values(destroy_at=later)).rowcount or _is_needed(db, key, now):
                continue
        cloud.key_manager.delete(key.secret_id)
        with cloud.db.transaction() as db:
            db.execute(wrapping_keys.delete().filter_by(fingerprint=key.fingerprint))
        LOG.info("Destroyed key %s of protection %s", key.fingerprint, key.protection_id)


@rpc.endpoint("keys")
class Keys:
    def __init__(self, cloud: Cloud) -> None:
        self._cloud = cloud

    def fetch(self, context: RequestContext, fingerprint: str, public_key: str) -> str:
        """For an agent, which has no way to the key manager, and so cannot destroy a key."""
        with self._cloud.db.transaction() as db:
            name = name_of(db, fingerprint)
        if not name or not name["secret_id"]:
            raise NotFound("the cloud does not know it, or has destroyed it", cause=Cause.NO_KEY)
        return envelope.seal(
            self._cloud.key_manager.get(name["secret_id"], fingerprint), public_key
        )
