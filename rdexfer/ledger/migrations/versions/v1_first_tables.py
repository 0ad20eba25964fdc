"""Format version 1. A released migration is never edited."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "deposits",
        sa.Column("key", sa.Text, primary_key=True),
        sa.Column("tld", sa.Text, nullable=False),
        sa.Column("date", sa.Date, nullable=False),
        sa.Column("type", sa.Text, nullable=False),
        sa.Column("revision", sa.Integer, nullable=False),
        sa.Column("state", sa.Text, nullable=False),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("party", sa.Text, nullable=False),
        sa.Column("created_at", sa.DateTime, nullable=False),
        sa.Column("delivered_at", sa.DateTime),
        sa.Column("judged_at", sa.DateTime),
        sa.Column("deposit_id", sa.Text),
        sa.Column("prev_id", sa.Text),
        sa.Column("watermark", sa.DateTime),
        sa.Column("content_sha256", sa.Text),
        sa.Column("files", sa.JSON, nullable=False),
        sa.Column("members", sa.JSON, nullable=False),
        sa.Column("counts", sa.JSON, nullable=False),
        sa.Column("findings", sa.JSON, nullable=False),
        sa.Column("serial", sa.Integer, nullable=False),
        sa.Column("base", sa.Text),
        sa.Column("basis", sa.Text),
        sa.Column("signers", sa.JSON, nullable=False),
        sa.Column("recipients", sa.JSON, nullable=False),
        sa.Column("replaced", sa.Boolean, nullable=False),
        sa.Column("receipt_due", sa.Boolean, nullable=False),
        sa.Column("scrubbed_at", sa.DateTime),
        sa.Column("stored", sa.Boolean, nullable=False),
        sa.Column("export_number", sa.BigInteger, nullable=False),
        sa.Column("files_started", sa.Integer, nullable=False),
        sa.Column("resend", sa.Text),
        sa.Column("automatic_resends", sa.Integer, nullable=False),
        sa.Column("watch_until", sa.DateTime),
        sa.Column("report", sa.LargeBinary),
    )
    op.create_index("deposits_by_date", "deposits", ["date"])
    op.create_index("deposits_by_state", "deposits", ["state", "type", "tld", "party", "date"])
    op.create_index("deposits_by_tld", "deposits", ["tld", "date", "type", "revision"])
    op.create_index("deposits_by_watch", "deposits", ["watch_until"])
    op.create_table(
        "exports",
        sa.Column("path", sa.Text, primary_key=True),
        sa.Column("stamp", sa.Text, nullable=False),
        sa.Column("tld", sa.Text, nullable=False),
        sa.Column("type", sa.Text, nullable=False),
        sa.Column("envelope", sa.JSON, nullable=False),
        sa.Column("sha256", sa.Text),
        sa.Column("hashed_stamp", sa.Text),
        sa.Column("number", sa.BigInteger, nullable=False),
        sa.Column("override", sa.Text),
    )
    op.create_index("exports_by_tld", "exports", ["tld"])
    op.create_table(
        "tlds",
        sa.Column("tld", sa.Text, primary_key=True),
        sa.Column("since", sa.DateTime, nullable=False),
        sa.Column("requested", sa.BigInteger, nullable=False),
        sa.Column("done", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "incidents",
        sa.Column("kind", sa.Text, primary_key=True),
        sa.Column("subject", sa.Text, primary_key=True),
        sa.Column("tld", sa.Text),
        sa.Column("message", sa.Text, nullable=False),
        sa.Column("findings", sa.JSON, nullable=False),
        sa.Column("since", sa.DateTime, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("deposit", sa.Text),
        sa.Column("stamp", sa.Text),
    )
    op.create_table(
        "holds",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("tld", sa.Text, nullable=False),
        sa.Column("first", sa.Date),
        sa.Column("last", sa.Date),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("placed_at", sa.DateTime, nullable=False),
        sa.Column("lifted_at", sa.DateTime),
    )
    op.create_table(
        "outbox",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("number", sa.BigInteger, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("tld", sa.Text, nullable=False),
        sa.Column("deposit_id", sa.Text, nullable=False),
        sa.Column("document", sa.LargeBinary, nullable=False),
        sa.Column("outcome", sa.Text),
    )
    op.create_index("outbox_by_outcome", "outbox", ["outcome"])
    op.create_table(
        "marks",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("number", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "events",
        sa.Column("number", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("action", sa.Text, nullable=False),
        sa.Column("deposit", sa.Text),
        sa.Column("line", sa.Text, nullable=False),
    )
    op.create_index("events_by_action", "events", ["action", "number"])
    op.create_index("events_by_deposit", "events", ["deposit"])
