"""The ledger's tables as they are today. A change here needs a migration."""

from datetime import UTC, datetime
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Date,
    DateTime,
    Dialect,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    TypeDecorator,
    false,
    true,
)

from rdexfer.files import FileDigest
from rdexfer.model.findings import Finding


class Utc(TypeDecorator[datetime]):
    """A time, stored as naive UTC on both back ends because SQLite has no time zones."""

    impl = DateTime
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC).replace(tzinfo=None)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.replace(tzinfo=UTC)


class FindingList(TypeDecorator[tuple[Finding, ...]]):
    """Findings, stored as a JSON array."""

    impl = JSON
    cache_ok = True

    def process_bind_param(self, value: tuple[Finding, ...] | None, dialect: Dialect) -> Any:
        return [finding.to_json() for finding in value or ()]

    def process_result_value(self, value: Any, dialect: Dialect) -> tuple[Finding, ...]:
        return tuple(map(Finding.from_json, value))


class DigestList(TypeDecorator[tuple[FileDigest, ...]]):
    """File digests, stored as a JSON array."""

    impl = JSON
    cache_ok = True

    def process_bind_param(self, value: tuple[FileDigest, ...] | None, dialect: Dialect) -> Any:
        return [vars(file) for file in value or ()]

    def process_result_value(self, value: Any, dialect: Dialect) -> tuple[FileDigest, ...]:
        return tuple(FileDigest(**file) for file in value)


def _required(name: str, kind: Any, **options: Any) -> Column[Any]:
    return Column(name, kind, nullable=False, **options)


metadata = MetaData()

# The dataclasses next to each table's queries say what the columns mean. A `key` is the field's name where
# that differs from the column's. A `default` fills a column that only the other side's record has.
deposits = Table(
    "deposits",
    metadata,
    Column("key", Text, primary_key=True),
    _required("tld", Text),
    _required("date", Date),
    _required("type", Text),
    _required("revision", Integer),
    _required("state", Text),
    _required("name", Text),
    _required("party", Text, key="peer"),
    _required("created_at", Utc),
    Column("delivered_at", Utc),
    Column("judged_at", Utc),
    Column("deposit_id", Text),
    Column("prev_id", Text),
    Column("watermark", Utc),
    Column("content_sha256", Text),
    _required("files", DigestList),
    _required("members", DigestList),
    _required("counts", JSON),
    _required("findings", FindingList),
    _required("serial", Integer),
    Column("base", Text),
    Column("basis", Text, key="verdict_inputs_digest"),
    _required("signers", JSON, default=()),
    _required("recipients", JSON, default=()),
    _required("replaced", Boolean, default=False),
    _required("receipt_due", Boolean, default=False),
    Column("scrubbed_at", Utc),
    _required("stored", Boolean),
    _required("export_number", BigInteger, default=0),
    _required("files_started", Integer, default=0),
    Column("resend", Text),
    _required("automatic_resends", Integer, default=0),
    Column("watch_until", Utc),
    Column("report", LargeBinary),
    _required("format", Text, server_default="rfc"),
    _required("rules_version", Integer, server_default="1"),
    _required("reverify_requested", Boolean, server_default=false()),
    Column("accepted_on", JSON),
    Column("imported", Utc),
    Index("deposits_by_tld", "tld", "date", "type", "revision"),
    Index("deposits_by_state", "state", "type", "tld", "peer", "date"),
    Index("deposits_by_date", "date"),
    Index("deposits_by_watch", "watch_until"),
)

exports = Table(
    "exports",
    metadata,
    Column("path", Text, primary_key=True),
    _required("stamp", Text),
    _required("tld", Text),
    _required("type", Text),
    _required("envelope", JSON),
    Column("sha256", Text),
    Column("hashed_stamp", Text),
    _required("number", BigInteger),
    Column("override", Text),
    Column("date", Date),
    _required("pending", Boolean, server_default=true()),
    Column("unsent_reason", Text),
    Column("unsent_message", Text),
    Index("exports_by_tld", "tld"),
    Index("exports_by_date", "tld", "date"),
)

passed_over = Table(
    "passed_over",
    metadata,
    Column("path", Text, primary_key=True),
    Column("tld", Text),
    _required("reason", Text),
    _required("message", Text),
)

destinations = Table(
    "destinations",
    metadata,
    Column("tld", Text, primary_key=True),
    Column("destination", Text, primary_key=True),
    Column("added_at", Utc),
    Column("first_full", Utc),
)

tlds = Table(
    "tlds",
    metadata,
    Column("tld", Text, primary_key=True),
    _required("since", Utc),
    _required("requested", BigInteger),
    _required("done", BigInteger),
)

incidents = Table(
    "incidents",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("subject", Text, primary_key=True),
    Column("tld", Text),
    _required("message", Text),
    _required("findings", FindingList),
    _required("since", Utc),
    _required("attempts", Integer),
    Column("deposit", Text),
    Column("stamp", Text),
    Column("node", Text),
)

holds = Table(
    "holds",
    metadata,
    Column("id", Text, primary_key=True),
    _required("tld", Text),
    Column("first", Date),
    Column("last", Date),
    _required("reason", Text),
    _required("placed_at", Utc),
    Column("lifted_at", Utc),
)

outbox = Table(
    "outbox",
    metadata,
    Column("name", Text, primary_key=True),
    _required("number", BigInteger),
    _required("kind", Text),
    _required("tld", Text),
    _required("deposit_id", Text),
    _required("document", LargeBinary),
    Column("outcome", Text),
    Index("outbox_by_outcome", "outcome"),
)

marks = Table("marks", metadata, Column("name", Text, primary_key=True), _required("number", BigInteger))

facts = Table("facts", metadata, Column("name", Text, primary_key=True), _required("value", Text))

drills = Table(
    "drills",
    metadata,
    Column("tld", Text, primary_key=True),
    _required("tried_at", Utc),
    Column("succeeded_at", Utc),
    Column("restored", Text),
)

nodes = Table(
    "nodes",
    metadata,
    Column("name", Text, primary_key=True),
    _required("seen_at", Utc),
    _required("details", JSON),
)

events = Table(
    "events",
    metadata,
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    _required("action", Text),
    Column("deposit", Text),
    _required("line", Text),
    Index("events_by_deposit", "deposit"),
    Index("events_by_action", "action", "number"),
)
