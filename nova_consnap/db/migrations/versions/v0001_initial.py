"""The first schema, with the default policy."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_OPTIONS: dict[str, Any] = {"mysql_charset": "utf8mb4", "mysql_collate": "utf8mb4_bin"}
# The same id everywhere, so that a rebuilt catalogue finds it again
_DEFAULT_POLICY = {
    "id": "00000000-0000-7000-8000-000000000001",
    "project_id": "",
    "name": "default",
    "revision": 1,
    "interval": 10**9,
    "retention": "all:10m,10s:1h,5m:1d,6h:7d",
    "max_size": 50 * 10**9,
}


def upgrade() -> None:
    op.create_table(
        "leases",
        sa.Column("store", sa.String(48), nullable=False),
        sa.Column("token", sa.String(36), nullable=False),
        sa.Column("host", sa.String(255), nullable=False),
        sa.Column("pool_id", sa.String(36), nullable=False),
        sa.Column("expires_at", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("store"),
        **_OPTIONS,
    )
    op.create_index("ix_leases_host", "leases", ["host"])
    policies = op.create_table(
        "policies",
        sa.Column("id", sa.String(36), nullable=False),
        sa.Column("project_id", sa.String(64), nullable=False),
        sa.Column("name", sa.String(255), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("interval", sa.BigInteger(), nullable=False),
        sa.Column("retention", sa.String(255), nullable=False),
        sa.Column("io_limit", sa.BigInteger(), nullable=True),
        sa.Column("max_size", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("project_id", "name", name="uniq_policies_name"),
        **_OPTIONS,
    )
    op.create_table(
        "quotas",
        sa.Column("project_id", sa.String(64), nullable=False),
        sa.Column("protections", sa.Integer(), nullable=True),
        sa.Column("bytes", sa.BigInteger(), nullable=True),
        sa.Column("min_interval_ms", sa.Integer(), nullable=True),
        sa.Column("changes", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("project_id"),
        **_OPTIONS,
    )
    op.create_table(
        "services",
        sa.Column("host", sa.String(255), nullable=False),
        sa.Column("pool_id", sa.String(36), nullable=False),
        sa.Column("version", sa.String(64), nullable=False),
        sa.Column("abilities", sa.JSON(), nullable=False),
        sa.Column("capacity", sa.BigInteger(), nullable=False),
        sa.Column("free", sa.BigInteger(), nullable=False),
        sa.Column("sent_at", sa.BigInteger(), nullable=False),
        sa.Column("seen_at", sa.BigInteger(), nullable=False),
        sa.Column("up_until", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("host"),
        **_OPTIONS,
    )
    op.create_index("ix_services_pool_id", "services", ["pool_id"])
    turns = op.create_table(
        "turns",
        sa.Column("name", sa.String(32), nullable=False),
        sa.Column("taken_at", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("name"),
        **_OPTIONS,
    )
    op.create_table(
        "protections",
        sa.Column("id", sa.String(36), nullable=False),
        sa.Column("project_id", sa.String(64), nullable=False),
        sa.Column("server_id", sa.String(36), nullable=False),
        sa.Column("held_server_id", sa.String(36), nullable=True),
        sa.Column("name", sa.String(255), nullable=False),
        sa.Column("policy_id", sa.String(36), nullable=False),
        sa.Column("suspended", sa.Boolean(), nullable=False),
        sa.Column("server_deleted", sa.Boolean(), nullable=False),
        sa.Column("generation", sa.Integer(), nullable=False),
        sa.Column("host", sa.String(255), nullable=True),
        sa.Column("store", sa.String(48), nullable=False),
        sa.Column("details", sa.JSON(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("check_at", sa.BigInteger(), nullable=True),
        sa.ForeignKeyConstraint(
            ["policy_id"],
            ["policies.id"],
        ),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("held_server_id", name="uniq_protections_server"),
        **_OPTIONS,
    )
    op.create_index("ix_protections_check_at", "protections", ["check_at"])
    op.create_index("ix_protections_host", "protections", ["host"])
    op.create_index("ix_protections_policy_id", "protections", ["policy_id"])
    op.create_index("ix_protections_project_id", "protections", ["project_id"])
    op.create_table(
        "restores",
        sa.Column("id", sa.String(36), nullable=False),
        sa.Column("project_id", sa.String(64), nullable=False),
        sa.Column("protection_id", sa.String(36), nullable=False),
        sa.Column("point_id", sa.BigInteger(), nullable=False),
        sa.Column("point_taken_at", sa.BigInteger(), nullable=False),
        sa.Column("in_place", sa.Boolean(), nullable=False),
        sa.Column("server_id", sa.String(36), nullable=True),
        sa.Column("held_server_id", sa.String(36), nullable=True),
        sa.Column("host", sa.String(255), nullable=False),
        sa.Column("phase", sa.String(16), nullable=False),
        sa.Column("method", sa.String(16), nullable=True),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("undo_point_id", sa.BigInteger(), nullable=True),
        sa.Column("undoes", sa.String(36), nullable=True),
        sa.Column("reboots", sa.Integer(), nullable=False),
        sa.Column("rebooted_at", sa.BigInteger(), nullable=False),
        sa.Column("created_at", sa.BigInteger(), nullable=False),
        sa.Column("advanced_at", sa.BigInteger(), nullable=False),
        sa.Column("finished_at", sa.BigInteger(), nullable=True),
        sa.Column("check_at", sa.BigInteger(), nullable=True),
        sa.ForeignKeyConstraint(
            ["protection_id"],
            ["protections.id"],
        ),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("held_server_id", name="uniq_restores_server"),
        **_OPTIONS,
    )
    op.create_index("ix_restores_check_at", "restores", ["check_at"])
    op.create_index("ix_restores_project_id", "restores", ["project_id"])
    op.create_index("ix_restores_protection_id", "restores", ["protection_id"])
    op.create_table(
        "stores",
        sa.Column("name", sa.String(48), nullable=False),
        sa.Column("protection_id", sa.String(36), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("pool_id", sa.String(36), nullable=False),
        sa.Column("closed_at", sa.BigInteger(), nullable=True),
        sa.Column("size", sa.BigInteger(), nullable=False),
        sa.Column("oldest_at", sa.BigInteger(), nullable=True),
        sa.Column("newest_at", sa.BigInteger(), nullable=True),
        sa.Column("newest_id", sa.BigInteger(), nullable=True),
        sa.Column("state", sa.String(16), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("engine", sa.String(64), nullable=True),
        sa.Column("achieved_interval", sa.BigInteger(), nullable=True),
        sa.Column("pause", sa.BigInteger(), nullable=True),
        sa.Column("reclaimed_at", sa.BigInteger(), nullable=False),
        sa.Column("reclaimed_size", sa.BigInteger(), nullable=False),
        sa.Column("reclaim_error", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["protection_id"],
            ["protections.id"],
        ),
        sa.PrimaryKeyConstraint("name"),
        **_OPTIONS,
    )
    op.create_index("ix_stores_protection_id", "stores", ["protection_id"])
    op.create_index("ix_stores_reclaimed_at", "stores", ["reclaimed_at"])
    op.bulk_insert(policies, [_DEFAULT_POLICY])
    op.bulk_insert(turns, [{"name": "reclamation", "taken_at": 0}])
