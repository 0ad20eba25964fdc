"""Warns when a TLD's domains fall sharply from one deposit to the next.

RFC 9022's tests compare a deposit only with itself, so one that leaves out half the domains passes them.
The counts are compared whenever a deposit changes state, so a scrape only reads the result.
"""

import logging
from collections.abc import Iterable, Sequence
from datetime import date
from fractions import Fraction
from itertools import pairwise

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.config import Config
from rdexfer.config.tld import Tld
from rdexfer.ledger import domain_counts
from rdexfer.ledger.deposits import Deposit
from rdexfer.ledger.domain_counts import DomainCount, DomainTrend, Fall
from rdexfer.service.deadlines import latest_credible_date
from rdexfer.service.problems import Alert, Problem

log = logging.getLogger(__name__)


def review(db: Connection, config: Config, tld: str, new: Iterable[Deposit] = ()) -> None:
    """Compare the TLD's counts again after a deposit has changed state, and log each change of the warning.

    `new` has the deposits that have just arrived or left. The first of them starts the comparison, so what
    an earlier release recorded raises no warning.
    """
    old = domain_counts.trend_of(db, tld)
    starts = [deposit.created_at for deposit in new] + ([old.since] if old else [])
    if not starts:
        return
    old = old or DomainTrend(min(starts))
    counts = domain_counts.series(db, tld, min(starts), latest_credible_date(clock.now()))
    # A resend that is just as short is the same fall.
    known = {(fall.date, fall.after): fall for fall in old.falls}
    falls = []
    for fall in _open_falls(counts, config.tld(tld)):
        if earlier := known.pop((fall.date, fall.after), None):
            falls.append(fall._replace(dismissed=earlier.dismissed))
        else:
            falls.append(fall)
            log.warning("%s: %s", tld, _describe(fall))
    for fall in known.values():
        log.info("%s: the fall to %d domains in %s no longer stands", tld, fall.after, fall.deposit)
    domain_counts.save(db, tld, DomainTrend(min(starts), counts[-1].domains if counts else None, (*falls,)))


def subject_of(tld: str) -> str:
    """Return the name under which `status` lists a TLD's fall, and `dismiss` takes it."""
    return f"{tld}/domains"


def alerting(trend: DomainTrend) -> list[Fall]:
    """Return the falls that are not dismissed."""
    return [fall for fall in trend.falls if not fall.dismissed]


def shortfall(trend: DomainTrend) -> int:
    """Return how many domains are still missing, compared with the count before the falls that alert."""
    return max((fall.before - (trend.domains or 0) for fall in alerting(trend)), default=0)


def problems(tld: str, trend: DomainTrend) -> list[Problem]:
    """Return a problem for each fall that is not dismissed."""
    return [
        Problem(
            "domains",
            Alert.DOMAINS_FELL,
            subject_of(tld),
            f"{_describe(fall)}; the newest deposit has {trend.domains:,}",
            tld,
            date.fromisoformat(fall.date),
        )
        for fall in alerting(trend)
    ]


def dismiss(db: Connection, tld: str, trend: DomainTrend) -> None:
    """Accept the TLD's falls so far as real. A further one alerts again."""
    falls = tuple(fall._replace(dismissed=True) for fall in trend.falls)
    domain_counts.save(db, tld, trend._replace(falls=falls))


def _open_falls(counts: Sequence[DomainCount], settings: Tld) -> list[Fall]:
    """Return the sharp falls after which every deposit has stayed that far below the earlier count."""
    share = Fraction(str(settings.domain_fall_percent)) / 100

    def is_sharp(before: int, after: int) -> bool:
        return before - after >= settings.domain_fall_minimum and before - after > before * share

    falls: list[Fall] = []
    for previous, count in pairwise(counts):
        falls.append(Fall(count.deposit, count.date.isoformat(), previous.domains, count.domains))
        falls = [fall for fall in falls if is_sharp(fall.before, count.domains)]
    return falls


def _describe(fall: Fall) -> str:
    lost = (fall.before - fall.after) / fall.before
    return (
        f"the domains fell by {lost:.1%}, from {fall.before:,} to {fall.after:,}, in {fall.deposit}, "
        "which may be incomplete"
    )
