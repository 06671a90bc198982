"""A restore as a new server knows the volumes that it has made."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("restores", sa.Column("volumes", sa.JSON(), nullable=True))
