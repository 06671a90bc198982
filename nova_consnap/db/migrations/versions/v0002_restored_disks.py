"""A restore says what its server's disks hold."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("restores", sa.Column("disks", sa.String(16), nullable=True))
    op.execute("UPDATE restores SET disks = 'restored' WHERE phase = 'done'")
