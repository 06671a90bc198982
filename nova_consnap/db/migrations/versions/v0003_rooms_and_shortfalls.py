"""Each protection's part of the quota, typed causes, and what a cap has cut."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    # All are nullable, so that a controller of the release before can go on until it restarts.
    for name in ("room", "server_size", "cut_cap", "cut_until"):
        op.add_column("protections", sa.Column(name, sa.BigInteger(), nullable=True))
    for name in ("wanted_room", "reach", "cut_cap", "cut_fixed_size", "cut_needed"):
        op.add_column("stores", sa.Column(name, sa.BigInteger(), nullable=True))
    op.add_column("stores", sa.Column("cause", sa.String(32), nullable=True))
    op.add_column("stores", sa.Column("no_cold_restore", sa.Text(), nullable=True))
