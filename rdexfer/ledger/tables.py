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
)

from rdexfer.files import FileDigest
from rdexfer.model.findings import Finding


class Utc(TypeDecorator[datetime]):
    """SQLite has no time zones, so both back ends hold naive UTC."""

    impl = DateTime
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC).replace(tzinfo=None)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.replace(tzinfo=UTC)


class FindingList(TypeDecorator[tuple[Finding, ...]]):
    impl = JSON
    cache_ok = True

    def process_bind_param(self, value: tuple[Finding, ...] | None, dialect: Dialect) -> Any:
        return [finding.to_json() for finding in value or ()]

    def process_result_value(self, value: Any, dialect: Dialect) -> tuple[Finding, ...]:
        return tuple(map(Finding.from_json, value))


class DigestList(TypeDecorator[tuple[FileDigest, ...]]):
    impl = JSON
    cache_ok = True

    def process_bind_param(self, value: tuple[FileDigest, ...] | None, dialect: Dialect) -> Any:
        return [vars(file) for file in value or ()]

    def process_result_value(self, value: Any, dialect: Dialect) -> tuple[FileDigest, ...]:
        return tuple(FileDigest(**file) for file in value)


def _required(name: str, kind: Any) -> Column[Any]:
    return Column(name, kind, nullable=False)


metadata = MetaData()

# The dataclasses beside each table's queries say what the columns mean.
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
    _required("party", Text),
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
    Column("basis", Text),
    _required("signers", JSON),
    _required("recipients", JSON),
    _required("replaced", Boolean),
    _required("receipt_due", Boolean),
    Column("scrubbed_at", Utc),
    _required("stored", Boolean),
    _required("export_number", BigInteger),
    _required("files_started", Integer),
    Column("resend", Text),
    _required("automatic_resends", Integer),
    Column("watch_until", Utc),
    Column("report", LargeBinary),
    Index("deposits_by_tld", "tld", "date", "type", "revision"),
    Index("deposits_by_state", "state", "type", "tld", "party", "date"),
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
    Index("exports_by_tld", "tld"),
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
