"""Histories are encrypted, and copied to targets."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"

_OPTIONS: dict[str, Any] = {"mysql_charset": "utf8mb4", "mysql_collate": "utf8mb4_bin"}


def upgrade() -> None:
    op.add_column("policies", sa.Column("copy_target", sa.String(64), nullable=True))
    for table in ("protections", "stores"):
        op.add_column(table, sa.Column("key_fingerprint", sa.String(16), nullable=True))
    op.add_column("restores", sa.Column("copy", sa.JSON(none_as_null=True), nullable=True))
    op.add_column("restores", sa.Column("from_copy", sa.Boolean(), nullable=True))
    op.create_table(
        "wrapping_keys",
        sa.Column("fingerprint", sa.String(16), nullable=False),
        sa.Column("protection_id", sa.String(36), nullable=False),
        sa.Column("secret_id", sa.String(255), nullable=False),
        sa.Column("destroy_at", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("fingerprint"),
        **_OPTIONS,
    )
    op.create_table(
        "copies",
        sa.Column("id", sa.String(36), nullable=False),
        sa.Column("target", sa.String(64), nullable=False),
        sa.Column("store", sa.String(48), nullable=False),
        sa.Column("is_encrypted", sa.Boolean(), nullable=False),
        sa.Column("protection_id", sa.String(36), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("as_of", sa.BigInteger(), nullable=True),
        sa.Column("key_fingerprint", sa.String(16), nullable=True),
        sa.Column("size", sa.BigInteger(), nullable=False),
        sa.Column("oldest_at", sa.BigInteger(), nullable=True),
        sa.Column("newest_at", sa.BigInteger(), nullable=True),
        sa.Column("newest_id", sa.BigInteger(), nullable=True),
        sa.Column("locked_until", sa.BigInteger(), nullable=False),
        sa.Column("copied_at", sa.BigInteger(), nullable=False),
        sa.Column("check_at", sa.BigInteger(), nullable=False),
        sa.Column("error", sa.Text(), nullable=False),
        sa.Column("is_behind", sa.Boolean(), nullable=False),
        sa.Column("is_changed", sa.Boolean(), nullable=False),
        sa.Column("token", sa.String(36), nullable=True),
        sa.Column("host", sa.String(255), nullable=True),
        sa.Column("expires_at", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("store", "target", "is_encrypted", name="uniq_copies_place"),
        **_OPTIONS,
    )
    for table, columns in (
        ("wrapping_keys", ("protection_id", "destroy_at")),
        ("copies", ("protection_id", "check_at", "expires_at")),
    ):
        for column in columns:
            op.create_index(f"ix_{table}_{column}", table, [column])
    turns = sa.table("turns", sa.column("name"), sa.column("taken_at"))
    op.bulk_insert(turns, [{"name": "copying", "taken_at": 0}])
