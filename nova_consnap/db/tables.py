"""The schema. Times are nanoseconds from the Unix epoch, as in the stores."""

from typing import Any

import sqlalchemy as sa

metadata = sa.MetaData()


def _table(name: str, *items: sa.schema.SchemaItem) -> sa.Table:
    return sa.Table(name, metadata, *items, mysql_charset="utf8mb4", mysql_collate="utf8mb4_bin")


def _required(name: str, kind: Any, *items: Any, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, *items, nullable=False, **options)


_ID, _PROJECT, _STORE, _NAME = (sa.String(length) for length in (36, 64, 48, 255))
_FINGERPRINT, _TARGET = sa.String(16), sa.String(64)
_BIG = sa.BigInteger

policies = _table(
    "policies",
    _required("id", _ID, primary_key=True),
    # Empty for a public policy, so that those have unique names too
    _required("project_id", _PROJECT),
    _required("name", _NAME),
    _required("revision", sa.Integer),
    _required("interval", _BIG),
    _required("retention", _NAME),
    sa.Column("io_limit", _BIG),
    _required("max_size", _BIG),
    sa.Column("copy_target", _TARGET),
    sa.UniqueConstraint("project_id", "name", name="uniq_policies_name"),
)

protections = _table(
    "protections",
    _required("id", _ID, primary_key=True),
    _required("project_id", _PROJECT, index=True),
    _required("server_id", _ID),
    # The server's id until the protection is deleted: a server has one at a time.
    sa.Column("held_server_id", _ID),
    _required("name", _NAME),
    _required("policy_id", _ID, sa.ForeignKey("policies.id"), index=True),
    _required("suspended", sa.Boolean),
    _required("server_deleted", sa.Boolean),
    _required("generation", sa.Integer),
    # Null while no host is to write points: the server is shelved, or either is deleted
    sa.Column("host", _NAME, index=True),
    # The store that is being written
    _required("store", _STORE),
    _required("details", sa.JSON),
    _required("created_at", _BIG),
    # When to ask Nova about the server
    sa.Column("check_at", _BIG, index=True),
    # The most that the store which is being written may take; null for no limit
    sa.Column("room", _BIG),
    # What the flavor's RAM and disks could hold when the protection began
    sa.Column("server_size", _BIG),
    # The cap that cut an earlier store short, and when those points would have expired anyway
    sa.Column("cut_cap", _BIG),
    sa.Column("cut_until", _BIG),
    # Of the key that its stores are to open with; null leaves them clear
    sa.Column("key_fingerprint", _FINGERPRINT),
    sa.UniqueConstraint("held_server_id", name="uniq_protections_server"),
)

# A protection gets another each time that its server moves to another pool.
stores = _table(
    "stores",
    _required("name", _STORE, primary_key=True),
    _required("protection_id", _ID, sa.ForeignKey("protections.id"), index=True),
    _required("number", sa.Integer),
    _required("pool_id", _ID),
    sa.Column("closed_at", _BIG),
    _required("size", _BIG, default=0),
    sa.Column("oldest_at", _BIG),
    sa.Column("newest_at", _BIG),
    sa.Column("newest_id", _BIG),
    _required("state", sa.String(16), default="starting"),
    _required("reason", sa.Text, default=""),
    sa.Column("engine", sa.String(64)),
    sa.Column("achieved_interval", _BIG),
    sa.Column("pause", _BIG),
    # 0 once the store is to be deleted, which puts it at the head of the queue
    _required("reclaimed_at", _BIG, index=True),
    # What the last reclamation left, or -1 to ask for another
    _required("reclaimed_size", _BIG, default=0),
    _required("reclaim_error", sa.Text, default=""),
    # As in `messages.Summary` and `messages.Cut`. An agent of the first release leaves them null.
    sa.Column("cause", sa.String(32)),
    sa.Column("no_cold_restore", sa.Text),
    sa.Column("wanted_room", _BIG),
    sa.Column("reach", _BIG),
    sa.Column("cut_cap", _BIG),
    sa.Column("cut_fixed_size", _BIG),
    sa.Column("cut_needed", _BIG),
    # Of the key that it does open with: empty if it is clear, and null if that is not known
    sa.Column("key_fingerprint", _FINGERPRINT),
)

# These two outlast their protection for as long as a copy is locked.
wrapping_keys = _table(
    "wrapping_keys",
    _required("fingerprint", _FINGERPRINT, primary_key=True),
    _required("protection_id", _ID, index=True),
    _required("secret_id", _NAME),
    # From when it is destroyed, once nothing needs it
    sa.Column("destroy_at", _BIG, index=True),
)

# One store's, in one target
copies = _table(
    "copies",
    _required("id", _ID, primary_key=True),
    _required("target", _TARGET),
    _required("store", _STORE),
    _required("is_encrypted", sa.Boolean),
    _required("protection_id", _ID, index=True),
    _required("number", sa.Integer),
    # If it was adopted as it stood at an earlier time. It is then only read.
    sa.Column("as_of", _BIG),
    sa.Column("key_fingerprint", _FINGERPRINT),
    _required("size", _BIG, default=0),
    sa.Column("oldest_at", _BIG),
    sa.Column("newest_at", _BIG),
    sa.Column("newest_id", _BIG),
    _required("locked_until", _BIG, default=0),
    # When an agent last worked on it, and when a controller is next to look at it
    _required("copied_at", _BIG, default=0),
    _required("check_at", _BIG, default=0, index=True),
    _required("error", sa.Text, default=""),
    _required("is_behind", sa.Boolean, default=False),
    # Whether it has work although its store has not grown, as after a pin
    _required("is_changed", sa.Boolean, default=False),
    # Its lease
    sa.Column("token", _ID),
    sa.Column("host", _NAME),
    _required("expires_at", _BIG, default=0, index=True),
    sa.UniqueConstraint("store", "target", "is_encrypted", name="uniq_copies_place"),
)

leases = _table(
    "leases",
    _required("store", _STORE, primary_key=True),
    _required("token", _ID),
    _required("host", _NAME, index=True),
    _required("pool_id", _ID),
    _required("expires_at", _BIG),
)

services = _table(
    "services",
    _required("host", _NAME, primary_key=True),
    _required("pool_id", _ID, index=True),
    _required("version", sa.String(64)),
    _required("abilities", sa.JSON),
    _required("capacity", _BIG),
    _required("free", _BIG),
    # On the agent's clock, to tell which report is the later
    _required("sent_at", _BIG),
    _required("seen_at", _BIG),
    _required("up_until", _BIG),
)

restores = _table(
    "restores",
    _required("id", _ID, primary_key=True),
    _required("project_id", _PROJECT, index=True),
    _required("protection_id", _ID, sa.ForeignKey("protections.id"), index=True),
    _required("point_id", _BIG),
    _required("point_taken_at", _BIG),
    _required("in_place", sa.Boolean),
    # Null until Nova has accepted a new server
    sa.Column("server_id", _ID),
    # The server's id while this is under way: a server has one at a time.
    sa.Column("held_server_id", _ID),
    # Empty until Nova's scheduler has chosen one for a new server
    _required("host", _NAME),
    _required("phase", sa.String(16)),
    sa.Column("method", sa.String(16)),
    _required("reason", sa.Text, default=""),
    # What the server's disks hold, as far as is known: see `messages.Disks`
    sa.Column("disks", sa.String(16)),
    # As in `messages.RestoreOrder`. It is empty while they are being made, and null if none are.
    sa.Column("volumes", sa.JSON(none_as_null=True)),
    # The number of the store that the server has, if the point is in another
    sa.Column("home", sa.Integer),
    # For a restore of one disk: see `disk_restores.NewVolume`
    sa.Column("new_volume", sa.JSON(none_as_null=True)),
    # Keystone's, if its later steps are taken as the tenant
    sa.Column("trust_id", sa.String(64)),
    sa.Column("instant", sa.Boolean),
    # In per cent, once the guest of an instant restore runs
    sa.Column("loaded", sa.Integer),
    # A `messages.CopyPlace` to fall back on, and whether the point comes from there
    sa.Column("copy", sa.JSON(none_as_null=True)),
    sa.Column("from_copy", sa.Boolean),
    sa.Column("undo_point_id", _BIG),
    sa.Column("undoes", _ID, index=True),
    # Who asked for it, and the name of its new server or volume
    sa.Column("user_id", sa.String(64)),
    sa.Column("user_name", _NAME),
    sa.Column("new_name", _NAME),
    _required("reboots", sa.Integer, default=0),
    _required("rebooted_at", _BIG, default=0),
    _required("created_at", _BIG),
    _required("advanced_at", _BIG),
    sa.Column("finished_at", _BIG),
    # When a controller is next to take it up
    sa.Column("check_at", _BIG, index=True),
    sa.UniqueConstraint("held_server_id", name="uniq_restores_server"),
)

# A null is the configured default. A project's row is also the lock for what it counts.
quotas = _table(
    "quotas",
    _required("project_id", _PROJECT, primary_key=True),
    sa.Column("protections", sa.Integer),
    sa.Column("bytes", _BIG),
    sa.Column("min_interval_ms", sa.Integer),
    _required("changes", _BIG, default=0),
)

# Work that one controller at a time does for all
turns = _table(
    "turns",
    _required("name", sa.String(32), primary_key=True),
    _required("taken_at", _BIG),
)
