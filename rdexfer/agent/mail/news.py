"""Finds what a depositor has yet to be told. `service.overview` says what is missed, rejected or held."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from typing import Any

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.agent.notices import NON_RECEIPT_DAYS, Pending
from rdexfer.config import AgentConfig
from rdexfer.ledger import (
    ReceivedDeposit,
    ReceivedState,
    events,
    incidents,
    mail,
    received_deposits,
    summaries,
)
from rdexfer.ledger.dismissals import Dismissals
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.ledger.mail import Correspondence, MailItem, Topic, TrailPosition
from rdexfer.ledger.summaries import GOOD
from rdexfer.model import codes
from rdexfer.model.findings import Severity
from rdexfer.model.names import CHAIN_TYPES, name_in
from rdexfer.service.deadlines import DayStatus, DeadlineStatus
from rdexfer.service.keys_and_disks import KEY_WARNING_DAYS, Pin
from rdexfer.service.overview import calendar, days_until

REFUSALS_EVERY = timedelta(days=1)
_OF_DAY = {DayStatus.MISSED: Topic.MISSED, DayStatus.NO_FULL: Topic.NO_FULL}


@dataclass(frozen=True)
class NewsFinder:
    """Compares the ledger with what one depositor has been told."""

    db: Connection
    config: AgentConfig
    depositor: str
    state: Correspondence
    statuses: Mapping[str, DeadlineStatus]  # of the depositor's TLDs
    now: datetime

    def find(self, pending: Pending, expiries: Mapping[Pin, float]) -> list[MailItem]:
        """Return the items for the next mail."""
        known = {item.identity for item in self.state.told}
        news = []
        uploads = (*self._faulty(), *self._rejections(), *self._undecryptable())
        for item in (*uploads, *self._missed(pending), *self._keys(expiries)):
            if item.identity not in known:
                known.add(item.identity)
                news.append(item)
        return [*news, *self._put_right(), *self._refusals()]

    @property
    def _last_mail(self) -> TrailPosition:
        return self.state.last_mail or self.state.start

    def _faulty(self) -> Iterator[MailItem]:
        """Yield the deposits that were rejected, or have been held too long, since mail was turned on."""
        grace = timedelta(seconds=self.config.agent.grace_seconds)
        for tld, status in self.statuses.items():
            for entry in status.faulty:
                for deposit in self._current(tld, entry.name):
                    began_at = deposit.judged_at or deposit.created_at
                    is_held = deposit.state is ReceivedState.HELD
                    if is_held and not entry.was_accepted:
                        began_at = deposit.created_at
                    if began_at >= self.state.start.at and not (is_held and self.now - began_at < grace):
                        yield _about(deposit)

    def _rejections(self) -> Iterator[MailItem]:
        """Yield the deposits that were first rejected since the last mail, even if others have followed."""
        position = self._last_mail
        for event in self._events_after(position, f'"party":"{self.depositor}"', ReceivedState.REJECTED):
            tld, name = event["tld"], event["deposit"]
            earlier = (e for e in events.timeline(self.db, [name]) if e["number"] <= position.number)
            if tld not in self.statuses or any(e["action"] == ReceivedState.REJECTED for e in earlier):
                continue
            for deposit in self._current(tld, name):
                if deposit.state is ReceivedState.REJECTED:
                    item = _about(deposit)
                    yield replace(item, stage="overtaken") if self._is_settled(item) else item

    def _undecryptable(self) -> Iterator[MailItem]:
        """Yield the uploads that have begun to wait for a secret key since mail was turned on."""
        for incident in self._waiting_for_key():
            if incident.since >= self.state.start.at and (name := name_in(incident.deposit or "")):
                identity = name.tld, name.date.isoformat(), name.type, str(name)
                counts = tuple((finding.code, finding.total) for finding in incident.findings)
                yield MailItem(Topic.UNDECRYPTABLE, *identity, codes=counts)

    def _waiting_for_key(self) -> list[Incident]:
        return [i for i in incidents.list_all(self.db, IncidentKind.UNDECRYPTABLE) if i.tld in self.statuses]

    def _watermark_day(self, item: MailItem) -> date:
        """Return the day that an upload turned out to be for, which its name may miss by one."""
        named = date.fromisoformat(item.date)
        for deposit in reversed(received_deposits.of_tld(self.db, item.tld)):
            if (name := name_in(deposit.name)) and (name.date, name.type) == (named, item.type):
                return deposit.date
        return named

    def _current(self, tld: str, name: str) -> list[ReceivedDeposit]:
        """Return the deposit that has this name now, unless it was imported."""
        return [d for d in received_deposits.with_name(self.db, tld, name) if not (d.replaced or d.imported)]

    def _missed(self, pending: Pending) -> Iterator[MailItem]:
        """Yield the recent days without a deposit, or without their FULL, unless an upload may be it."""
        statuses = [status for tld, status in self.statuses.items() if tld not in pending.unreadable_tlds]
        lag = max((status.route.schedule.settings.deadline_days for status in statuses), default=0)
        days = days_until(self.now.date(), NON_RECEIPT_DAYS + lag + 1)
        rows = calendar(self.db, self.config, statuses, days, self.now)
        known = {item.identity for item in self.state.told}
        unopened = (i for i in (*self.state.told, *self._undecryptable()) if i.topic is Topic.UNDECRYPTABLE)
        arrived = {(item.tld, item.date) for item in unopened if item.type in CHAIN_TYPES}
        for status, row in zip(statuses, rows, strict=True):
            tld = status.route.tld
            for day in (day for day in row if day.status in _OF_DAY):
                item = MailItem(_OF_DAY[day.status], tld, day.date.isoformat())
                deadline = status.route.schedule.deadline(day.date)
                if deadline < self.state.start.at or item.identity in known:
                    continue
                if status.last_full is not None and status.last_full >= day.date:
                    if deadline >= self._last_mail.at and (tld, item.date) not in arrived:
                        yield replace(item, stage="overtaken")
                elif not self._may_be_in_inbox(pending, tld, day.date):
                    yield item

    def _may_be_in_inbox(self, pending: Pending, tld: str, day: date) -> bool:
        has_uploads = any(name.tld == tld for name in (*pending.untried, *pending.stuck))
        return has_uploads and day in pending.dates(tld, received_deposits.of_tld(self.db, tld))

    def _put_right(self) -> Iterator[MailItem]:
        for item in self.state.told:
            if item.tld in self.statuses and self._is_settled(item):
                yield replace(item, stage="put-right")

    def _is_settled(self, item: MailItem) -> bool:
        """Tell whether the depositor put the item right. A dismissal, import or removal is no repair."""
        status, day = self.statuses[item.tld], date.fromisoformat(item.date)
        if item.topic is Topic.UNDECRYPTABLE:
            if any(incident.deposit == item.name for incident in self._waiting_for_key()):
                return False
            day = self._watermark_day(item)
        types: Collection[str] = CHAIN_TYPES if item.type in ("", *CHAIN_TYPES) else [item.type]
        if any(entry.date == day and entry.type in types for entry in status.faulty):
            return False
        entries = [entry for entry in summaries.between(self.db, [item.tld], day, day) if entry.type in types]
        dismissals = Dismissals(self.db) if entries else ()
        dismissed = [entry for entry in entries if entry in dismissals]
        if any(entry.was_accepted for entry in dismissed):  # only a higher revision ends a reversal
            return False
        good = [] if item.topic is Topic.NO_FULL else self._good(item.tld, day, types)
        if types is CHAIN_TYPES and status.last_full is not None and status.last_full >= day:
            good += self._good(item.tld, status.last_full, ["full"])
        if good:
            return not all(deposit.imported for deposit in good)
        if any(entry.name == item.name and entry.state == ReceivedState.EXPIRED for entry in entries):
            return False  # pruned or destroyed, with nothing in its place
        # A later thin file also settles an earlier one, and any later FULL settles an implausible date.
        return item.topic in (Topic.REJECTED, Topic.HELD) and not dismissed

    def _good(self, tld: str, day: date, types: Collection[str]) -> list[ReceivedDeposit]:
        return [d for d in received_deposits.of_day(self.db, tld, day) if d.state in GOOD and d.type in types]

    def _keys(self, expiries: Mapping[Pin, float]) -> Iterator[MailItem]:
        """Yield the depositor's signing keys that will soon expire, or have since mail was turned on."""
        horizon = self.now + timedelta(days=KEY_WARNING_DAYS)
        for pin, end in expiries.items():
            if pin.owner == self.depositor and self.state.start.at.timestamp() <= end < horizon.timestamp():
                expiry = datetime.fromtimestamp(end, UTC)
                topic = Topic.KEY_EXPIRING if expiry > self.now else Topic.KEY_EXPIRED
                yield MailItem(topic, date=expiry.date().isoformat(), name=pin.fingerprint)

    def _refusals(self) -> Iterator[MailItem]:
        """Yield the number of refused uploads for each code, at most once a day."""
        last = self.state.last_refusals
        if last is not None and abs(self.now - last.at) < REFUSALS_EVERY:
            return
        prefix, actions = f"{self.depositor}/", (IncidentKind.REFUSED, IncidentKind.CONFLICT)
        counts = Counter(
            event["details"]["finding"].partition(":")[0]
            for event in self._events_after(last or self.state.start, f'"upload":"{prefix}', *actions)
            if event["details"]["upload"].startswith(prefix)
        )
        if counts:
            yield MailItem(Topic.REFUSED, codes=tuple(sorted(counts.items())))

    def _events_after(self, position: TrailPosition, text: str, *actions: str) -> list[dict[str, Any]]:
        """Return the matching events, without those recovered from before mail was turned on."""
        start = clock.rfc3339(self.state.start.at)
        return [e for e in mail.events_after(self.db, position, text, *actions) if e["at"] >= start]


def _about(deposit: ReceivedDeposit) -> MailItem:
    """Return the item for a rejected or held deposit, with the codes that decide its state."""
    deciding = {
        finding.code: finding.total
        for finding in deposit.findings
        if finding.severity is Severity.ERROR or finding.code == codes.BASE_NOT_ACCEPTED.name
    }
    identity = deposit.tld, deposit.date.isoformat(), deposit.type, deposit.name, deposit.key
    return MailItem(Topic(deposit.state), *identity, codes=tuple(sorted(deciding.items())))
