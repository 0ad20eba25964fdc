"""Format version 3: when a deposit was imported from another archive."""

import sqlalchemy as sa
from alembic import op

revision = "3"
down_revision = "2"


def upgrade() -> None:
    op.add_column("deposits", sa.Column("imported", sa.DateTime))
