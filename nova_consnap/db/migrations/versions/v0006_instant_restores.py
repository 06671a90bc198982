"""A restore can be instant."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.add_column("restores", sa.Column("instant", sa.Boolean(), nullable=True))
    op.add_column("restores", sa.Column("loaded", sa.Integer(), nullable=True))
