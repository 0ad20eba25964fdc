"""Format version 2: more of each verdict, and tables for drills, nodes and the installation's facts."""

from datetime import UTC, datetime

import sqlalchemy as sa
from alembic import op

from rdexfer.ledger import version1
from rdexfer.model.findings import Finding

revision = "2"
down_revision = "1"


def upgrade() -> None:
    for column in (
        sa.Column("format", sa.Text, nullable=False, server_default="rfc"),
        sa.Column("rules_version", sa.Integer, nullable=False, server_default=str(version1.RULES_VERSION)),
        sa.Column("reverify_requested", sa.Boolean, nullable=False, server_default=sa.false()),
        sa.Column("accepted_on", sa.JSON),
    ):
        op.add_column("deposits", column)
    op.add_column("incidents", sa.Column("node", sa.Text))
    op.create_table(
        "facts", sa.Column("name", sa.Text, primary_key=True), sa.Column("value", sa.Text, nullable=False)
    )
    op.create_table(
        "drills",
        sa.Column("tld", sa.Text, primary_key=True),
        sa.Column("tried_at", sa.DateTime, nullable=False),
        sa.Column("succeeded_at", sa.DateTime),
        sa.Column("restored", sa.Text),
    )
    op.create_table(
        "destinations",
        sa.Column("tld", sa.Text, primary_key=True),
        sa.Column("destination", sa.Text, primary_key=True),
        sa.Column("added_at", sa.DateTime),
        sa.Column("first_full", sa.DateTime),
    )
    op.create_table(
        "nodes",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("seen_at", sa.DateTime, nullable=False),
        sa.Column("details", sa.JSON, nullable=False),
    )
    _upgrade_exports()

    deposits = sa.table(
        "deposits",
        sa.column("key", sa.Text),
        sa.column("findings", sa.JSON),
        sa.column("basis", sa.Text),
        sa.column("format", sa.Text),
        sa.column("reverify_requested", sa.Boolean),
    )
    db = op.get_bind()
    db.execute(
        deposits.update()
        .where(deposits.c.basis == version1.REVERIFY_MARKER)
        .values(reverify_requested=True, basis=version1.LOST_DIGEST)
    )
    may_be_draft = sa.cast(deposits.c.findings, sa.Text).contains(version1.DRAFT_FINDING)
    for key, findings in db.execute(sa.select(deposits.c.key, deposits.c.findings).where(may_be_draft)).all():
        format = version1.format_from(map(Finding.from_json, findings))
        db.execute(deposits.update().where(deposits.c.key == key).values(format=format))


def _upgrade_exports() -> None:
    """Add each export's date, whether it awaits a decision, and the reasons why files are not sent."""
    for column in (
        sa.Column("date", sa.Date),
        sa.Column("pending", sa.Boolean, nullable=False, server_default=sa.true()),
        sa.Column("unsent_reason", sa.Text),
        sa.Column("unsent_message", sa.Text),
    ):
        op.add_column("exports", column)
    op.create_index("exports_by_date", "exports", ["tld", "date"])
    op.create_table(
        "passed_over",
        sa.Column("path", sa.Text, primary_key=True),
        sa.Column("tld", sa.Text),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("message", sa.Text, nullable=False),
    )
    exports = sa.table(
        "exports", sa.column("path", sa.Text), sa.column("envelope", sa.JSON), sa.column("date", sa.Date)
    )
    db = op.get_bind()
    for path, envelope in db.execute(sa.select(exports.c.path, exports.c.envelope)).all():
        day = datetime.fromisoformat(envelope["watermark"]).astimezone(UTC).date()
        db.execute(exports.update().where(exports.c.path == path).values(date=day))
