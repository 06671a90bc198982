"""A restore remembers who asked for it, and the name of what it makes."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.add_column("restores", sa.Column("user_id", sa.String(64), nullable=True))
    op.add_column("restores", sa.Column("user_name", sa.String(255), nullable=True))
    op.add_column("restores", sa.Column("new_name", sa.String(255), nullable=True))
    op.create_index("ix_restores_undoes", "restores", ["undoes"])
