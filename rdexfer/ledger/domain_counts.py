"""How many domains each TLD's deposits have, and the summary of them that is kept for the metrics."""

import datetime as dt
import json
from collections.abc import Mapping
from typing import NamedTuple

from sqlalchemy import Connection, Text, cast, exists, select

from rdexfer.ledger import facts
from rdexfer.ledger.bulk import all_rows
from rdexfer.ledger.states import ReceivedState, SentState
from rdexfer.ledger.tables import deposits as table
from rdexfer.ledger.tables import facts as facts_table
from rdexfer.model.names import CHAIN_TYPES

_PREFIX = "domain counts 1 of "  # with the TLD, the name of a fact; the number is the version of its format
_WITHOUT_TOTALS = "no totals in "  # with the key of a deposit, the name of a fact


class DomainCount(NamedTuple):
    """The number of domains that a TLD has according to one deposit."""

    deposit: str
    date: dt.date
    domains: int


class Fall(NamedTuple):
    """A sharp fall from one deposit to the next, which no later deposit has made up for."""

    deposit: str  # the name of the deposit with fewer domains
    date: str
    before: int
    after: int
    dismissed: bool = False


class DomainTrend(NamedTuple):
    """What a TLD's deposits say about its domains."""

    since: dt.datetime  # deposits that were sealed or received earlier are not compared
    domains: int | None = None  # in the newest deposit
    falls: tuple[Fall, ...] = ()  # oldest first


def domains_in(counts: Mapping[str, int]) -> int | None:
    """Return the domains among a deposit's counts, in both models together, or None if it counts none."""
    found = [
        n for uri, n in counts.items() if uri.rpartition(":")[2].startswith(("rdeDomain-", "csvDomain-"))
    ]
    return sum(found) if found else None


def mark_without_totals(db: Connection, key: str) -> None:
    """Record that a DIFF or INCR was verified without its base, so that its counts are only its own."""
    facts.put(db, _WITHOUT_TOTALS + key, "")


def series(db: Connection, tld: str, since: dt.datetime, latest: dt.date) -> list[DomainCount]:
    """Return, oldest first, the count of each good deposit's last revision, up to the date `latest`."""
    # Retention must not end a warning by removing the deposit that had the higher count.
    expired = (table.c.state == ReceivedState.EXPIRED) & (cast(table.c.accepted_on, Text) != "null")
    query = (
        select(table.c.name, table.c.date, table.c.type, table.c.watermark, table.c.counts)
        .where(table.c.tld == tld, table.c.date <= latest, table.c.type.in_(CHAIN_TYPES))
        .where(table.c.state.in_((SentState.DELIVERED, ReceivedState.ACCEPTED)) | expired)
        .where(~table.c.replaced, table.c.imported.is_(None), table.c.created_at >= since)
        .where(~exists().where(facts_table.c.name == _WITHOUT_TOTALS + table.c.key))
        .order_by(table.c.export_number, table.c.revision)
    )
    last = {(row.date, row.type): row for row in db.execute(query)}
    rows = sorted(last.values(), key=lambda row: (row.date, row.watermark or since, row.type != "full"))
    return [DomainCount(row.name, row.date, domains_in(row.counts) or 0) for row in rows if row.counts]


def trend_of(db: Connection, tld: str) -> DomainTrend | None:
    text = facts.get(db, _PREFIX + tld)
    return None if text is None else _parse(text)


def trends(db: Connection) -> dict[str, DomainTrend]:
    """Return the trend of each TLD that has one."""
    query = select(facts_table.c.name, facts_table.c.value).where(facts_table.c.name.startswith(_PREFIX))
    return {name.removeprefix(_PREFIX): _parse(text) for name, text in all_rows(db, query)}


def save(db: Connection, tld: str, trend: DomainTrend) -> None:
    facts.put(db, _PREFIX + tld, json.dumps([trend.since.isoformat(), trend.domains, trend.falls]))


def _parse(text: str) -> DomainTrend:
    since, domains, falls = json.loads(text)
    return DomainTrend(dt.datetime.fromisoformat(since), domains, tuple(map(Fall._make, falls)))
