"""Giving protections new keys, and taking keys out of the key manager for safe keeping."""

import functools
import time
from collections.abc import Collection, Iterator
from pathlib import Path

import sqlalchemy as sa

from consnap_agent.errors import ConSnapError
from consnap_agent.keys import key_file
from consnap_agent.units import SECOND
from nova_consnap.controller import assignments, scheduling
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.keys import keeping
from nova_consnap.controller.scope import Row
from nova_consnap.db.tables import copies, protections, stores, wrapping_keys


def _replace(cloud: Cloud, db: sa.Connection, row: Row, fingerprint: str) -> bool:
    same = protections.update().filter_by(id=row.id, key_fingerprint=row.key_fingerprint)
    values = {"key_fingerprint": fingerprint, "generation": protections.c.generation + 1}
    if not db.execute(
        same.where(protections.c.held_server_id.is_not(None)).values(values)
    ).rowcount:
        return False
    keeping.claim(db, fingerprint)
    own = copies.c.protection_id == row.id
    # Work that is under way still has the old key, and so do a copy's locked commits.
    needed_until = max(
        time.time_ns() + 2 * cloud.conf.reclamation.lease * SECOND,
        db.scalar(sa.select(sa.func.max(copies.c.locked_until)).where(own)) or 0,
    )
    old = wrapping_keys.update().filter_by(fingerprint=row.key_fingerprint)
    db.execute(old.values(destroy_at=needed_until))
    db.execute(scheduling.mark_changed(stores.c.protection_id == row.id))
    db.execute(copies.update().where(own).values(is_changed=True))
    return True


def give_new_keys(cloud: Cloud, ids: Collection[str], *, to_clear_ones: bool) -> Iterator[Row]:
    """Yield each protection that has got one. Its agents then see to its stores and copies."""
    query = protections.select().where(protections.c.held_server_id.is_not(None))
    with cloud.db.transaction() as db:
        rows = db.execute(query.where(protections.c.id.in_(ids)) if ids else query).all()
    if unknown := set(ids) - {row.id for row in rows}:
        raise ConSnapError(
            f"there is no protection {min(unknown)!r}; give ids from `openstack consnap protection "
            "list --all-projects`"
        )
    for row in rows:
        if bool(row.key_fingerprint) != to_clear_ones:
            fingerprint = keeping.make(cloud, row.id)
            if cloud.db.write(functools.partial(_replace, cloud, row=row, fingerprint=fingerprint)):
                assignments.push(cloud, [row.host])
                yield row


def drop_clear_copies(db: sa.Connection) -> tuple[int, int]:
    """Of histories that have a key. Return how many go, and how many have to wait."""
    keyed = sa.select(protections.c.id).where(protections.c.key_fingerprint.is_not(None))
    filled = copies.select().where(copies.c.protection_id.in_(keyed), copies.c.newest_id > 0)
    rows = db.execute(filled).all()
    replaced = {row.protection_id for row in rows if row.is_encrypted}
    clear = [row for row in rows if not row.is_encrypted]
    # A round that is under way would tell of its points again.
    ready = [r.id for r in clear if r.protection_id in replaced and r.expires_at < time.time_ns()]
    db.execute(copies.update().where(copies.c.id.in_(ready)).values(newest_id=None, check_at=0))
    return len(ready), len(clear) - len(ready)


def file_of(folder: Path, fingerprint: str) -> Path:
    return folder / f"{fingerprint}.key"


def export(cloud: Cloud, folder: Path) -> tuple[int, int]:
    """Write a key file for each key that the folder lacks. Return how many, and of how many."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    with cloud.db.transaction() as db:
        rows = db.execute(wrapping_keys.select()).all()
    missing = [row for row in rows if not file_of(folder, row.fingerprint).exists()]
    for row in missing:
        key = cloud.key_manager.get(row.secret_id, row.fingerprint)
        key_file.write(file_of(folder, row.fingerprint), key, f"of protection {row.protection_id}")
    return len(missing), len(rows)
