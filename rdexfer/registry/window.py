"""Loads the part of a TLD's history that its open work depends on, so that old days cost nothing."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from datetime import date

from sqlalchemy import Connection

from rdexfer.ledger import SentDeposit, SentState, exports, sent_deposits
from rdexfer.ledger.exports import Export
from rdexfer.pipeline.layers import KEPT_FULLS

MAX_PERIODS = 50  # with more, one query for everything is simpler and no slower
ALWAYS = [(date.min, date.max)]


def periods(open_days: Iterable[date], full_days: Sequence[date]) -> list[tuple[date, date]]:
    """Return the periods that hold the chains before, around and after each open day, and the newest ones."""
    found: list[tuple[date, date]] = []
    for day in sorted({*open_days, date.max}):
        before, after = bisect_left(full_days, day) - KEPT_FULLS, bisect_right(full_days, day)
        first = full_days[before] if before >= 0 else date.min
        last = full_days[after] if after < len(full_days) else date.max
        if found and first <= found[-1][1]:
            first = found.pop()[0]
        found.append((first, last))
    return found if len(found) <= MAX_PERIODS else ALWAYS


def load(
    db: Connection, tld: str, ignore_before: date | None, today: date
) -> tuple[list[Export], list[SentDeposit]]:
    """Return the exports and the deposits near the days that have a pending export or an unsent deposit."""
    open_days = exports.pending_days(db, tld) | sent_deposits.unsent_days(db, tld)
    full_days = sent_deposits.full_days(db, tld, today)
    wanted = periods(open_days, full_days)
    found = exports.within(db, tld, wanted, ignore_before)
    history = sent_deposits.within(db, tld, wanted)
    # A deposit may name a base from further back, though few do.
    held_back = {d.content_sha256 for d in history if d.state is SentState.INVALID and not d.replaced}
    named = {e.prev_id for e in found if e.prev_id and (e.pending or e.sha256 in held_back)}
    missing = named - {e.deposit_id for e in found} - {d.deposit_id for d in history}
    if missing and (bases := sent_deposits.days_with_ids(db, tld, missing)):
        wanted = [(periods(open_days | bases, full_days)[0][0], date.max)]
        return exports.within(db, tld, wanted, ignore_before), sent_deposits.within(db, tld, wanted)
    return found, history
