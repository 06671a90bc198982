"""A restore can fetch its point from another pool, make one volume, and act as its tenant."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("restores", sa.Column("home", sa.Integer(), nullable=True))
    op.add_column("restores", sa.Column("new_volume", sa.JSON(), nullable=True))
    op.add_column("restores", sa.Column("trust_id", sa.String(64), nullable=True))
