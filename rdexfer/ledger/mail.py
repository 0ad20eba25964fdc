"""The mail to depositors: what each has been told, and the messages that wait in the outbox.

Each change is an audit event, which `apply` carries out. So a ledger that recovers the archived trail
also learns what was queued and sent. No address is stored.
"""

import hashlib
import json
import secrets
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from enum import StrEnum
from typing import Any, Literal, Self

from sqlalchemy import Connection, insert, select, update

from rdexfer import clock
from rdexfer.ledger import events, facts, outbox, tables

VERSION = 1  # of the state, and of a message in the outbox
_PREFIX = "mail to "
_ROW = tables.outbox.c  # a message has no TLD, and its `deposit_id` holds the depositor's name
_IS_UNSENT = _ROW.outcome.is_(None) & (_ROW.kind == outbox.MAIL)


class Topic(StrEnum):
    """What an item of a mail is about. The values are stored."""

    REJECTED = "rejected"
    HELD = "held"
    UNDECRYPTABLE = "undecryptable"
    MISSED = "missed"
    NO_FULL = "no-full"
    KEY_EXPIRED = "key-expired"
    KEY_EXPIRING = "key-expiring"
    REFUSED = "refused"


@dataclass(frozen=True)
class MailItem:
    """One thing that a mail tells. It holds no text from a deposit, and no name of a refused file."""

    topic: Topic
    tld: str = ""
    date: str = ""  # of the deposit, or of the key's expiry
    type: str = ""  # of the deposit, as in its name
    name: str = ""  # the deposit's name, or the key's fingerprint
    key: str = ""  # the deposit's key in the ledger, which tells two uploads of one name apart
    codes: tuple[tuple[str, int], ...] = ()  # each finding's code, and how often it was found
    # "overtaken": it was settled before the depositor could be told of it.
    stage: Literal["open", "put-right", "overtaken"] = "open"

    @property
    def identity(self) -> tuple[str, ...]:
        """What stays the same from the first mail about it to the last."""
        return self.topic, self.tld, self.date, self.name, self.key

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        codes = tuple((code, count) for code, count in data.get("codes", ()))
        return replace(cls(**data), topic=Topic(data["topic"]), codes=codes)


@dataclass(frozen=True)
class TrailPosition:
    """An event's number and a time. What came after both is new."""

    number: int
    at: datetime

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        return cls(data["number"], datetime.fromisoformat(data["at"]))


@dataclass(frozen=True)
class Correspondence:
    """What one depositor has been told."""

    start: TrailPosition  # when its mail was turned on
    is_in_trail: bool = False  # whether an event records that
    last_mail: TrailPosition | None = None
    last_refusals: TrailPosition | None = None  # the last mail that summed up refused uploads
    told: tuple[MailItem, ...] = ()  # the items that were mailed and are not yet resolved


@dataclass(frozen=True)
class QueuedMail:
    """A message that some of its depositor's contacts have yet to get."""

    name: str
    number: int  # of the event that queued it
    depositor: str
    written_at: datetime
    items: tuple[MailItem, ...]
    reached: tuple[str, ...]  # the `digest` of each address that has it

    def digest(self, address: str) -> str:
        return hashlib.sha256(f"{self.name} {address}".encode()).hexdigest()[:16]


def queue_name(depositor: str) -> str:
    """Return the name of all of a depositor's unsent mail, in incidents and for `dismiss`."""
    return _PREFIX + depositor


def depositors(db: Connection) -> set[str]:
    """Return the depositors whose mail is turned on."""
    name = tables.facts.c.name
    return {found.removeprefix(_PREFIX) for found in db.scalars(select(name).where(name.startswith(_PREFIX)))}


def correspondence(db: Connection, depositor: str) -> Correspondence | None:
    """Return what the depositor has been told, or None if its mail is turned off."""
    if (value := facts.get(db, _PREFIX + depositor)) is None:
        return None
    data = json.loads(value)
    return Correspondence(
        TrailPosition.from_json(data["start"]),
        data["is_in_trail"],
        data["last_mail"] and TrailPosition.from_json(data["last_mail"]),
        data["last_refusals"] and TrailPosition.from_json(data["last_refusals"]),
        tuple(map(MailItem.from_json, data["told"])),
    )


def _save(db: Connection, depositor: str, state: Correspondence) -> None:
    data = asdict(replace(state, told=())) | {"version": VERSION, "told": [i.to_json() for i in state.told]}
    facts.put(db, _PREFIX + depositor, json.dumps(data, default=str))


def position_now(db: Connection) -> TrailPosition:
    return TrailPosition(events.head(db)[0], clock.now())


def start(db: Connection, depositor: str) -> None:
    """Turn a depositor's mail on. This writes no event, since the ledger may be behind the archive."""
    _save(db, depositor, Correspondence(position_now(db)))


def record_start(db: Connection, depositor: str, position: TrailPosition) -> None:
    """Record in the audit trail the position at which the depositor's mail starts."""
    _record(db, "mail-started", depositor, start=asdict(position))


def stop(db: Connection, depositor: str) -> None:
    """Turn a depositor's mail off, and give up what it has not been sent."""
    for queued in unsent(db, depositor):
        close(db, queued, "dismissed")
    _record(db, "mail-stopped", depositor)


def queue(db: Connection, depositor: str, items: Sequence[MailItem], now: datetime) -> None:
    name = f"mail-{depositor}-{now:%Y%m%d}-{secrets.token_hex(4)}"
    listed = [item.to_json() for item in items]
    _record(db, "mail-queued", depositor, document=name, written_at=now.isoformat(), items=listed)


def note_reached(db: Connection, queued: QueuedMail, addresses: Iterable[str]) -> None:
    """Record that these addresses have a message which others have yet to get."""
    reached = [*queued.reached, *map(queued.digest, addresses)]
    _record(db, "mail-partly-sent", queued.depositor, document=queued.name, reached=reached)


def close(db: Connection, queued: QueuedMail, outcome: Literal["sent", "dismissed"]) -> None:
    _record(db, f"mail-{outcome}", queued.depositor, document=queued.name)


def depositors_with_unsent(db: Connection) -> dict[str, int]:
    """Return each depositor that has unsent mail, with the number of the newest."""
    return dict(
        db.execute(select(_ROW.deposit_id, _ROW.number).where(_IS_UNSENT).order_by(_ROW.number)).all()
    )


def unsent(db: Connection, depositor: str) -> list[QueuedMail]:
    """Return the depositor's unsent mail, oldest first."""
    query = select(_ROW.name, _ROW.number, _ROW.document).where(_IS_UNSENT, _ROW.deposit_id == depositor)
    found = []
    for name, number, document in db.execute(query.order_by(_ROW.number)):
        data = json.loads(document)
        written_at, items = datetime.fromisoformat(data["written_at"]), map(MailItem.from_json, data["items"])
        found.append(QueuedMail(name, number, depositor, written_at, tuple(items), tuple(data["reached"])))
    return found


def is_unsent(db: Connection, queued: QueuedMail) -> bool:
    return db.scalar(select(_ROW.name).where(_IS_UNSENT, _ROW.name == queued.name)) is not None


def events_after(db: Connection, position: TrailPosition, text: str, *actions: str) -> list[dict[str, Any]]:
    """Return the events after `position` that have one of `actions`, and `text` in their line."""
    event = tables.events.c
    query = select(event.line).where(
        event.action.in_(actions), event.number > position.number, event.line.contains(text, autoescape=True)
    )
    return [json.loads(line) for line in db.scalars(query.order_by(event.number))]


def _record(db: Connection, action: str, depositor: str, **details: Any) -> None:
    number = events.append(db, action, party=depositor, **details)
    apply(db, json.loads(events.line(db, number) or ""))


def apply(db: Connection, event: dict[str, Any]) -> None:
    """Make the change that an event about mail stands for. Any other event is ignored."""
    details = event["details"]
    match event["action"]:
        case "mail-started":
            _save(db, details["party"], Correspondence(TrailPosition.from_json(details["start"]), True))
        case "mail-stopped":
            facts.remove(db, _PREFIX + details["party"])
        case "mail-queued" if not outbox.has(db, details["document"]):
            _insert(db, event["number"], details)
            _note_told(db, event["number"], details)
        case "mail-partly-sent":
            row = _IS_UNSENT & (_ROW.name == details["document"])
            if document := db.scalar(select(_ROW.document).where(row)):
                data = json.loads(document) | {"reached": details["reached"]}
                db.execute(update(tables.outbox).where(row).values(document=json.dumps(data).encode()))
        case "mail-sent" | "mail-dismissed":
            closed = {"outcome": event["action"].removeprefix("mail-"), "document": b""}
            db.execute(update(tables.outbox).where(_ROW.name == details["document"]).values(closed))


def _insert(db: Connection, number: int, details: dict[str, Any]) -> None:
    data = {"version": VERSION, "written_at": details["written_at"], "items": details["items"], "reached": []}
    row = {"name": details["document"], "number": number, "kind": outbox.MAIL, "tld": ""}
    contents = {"deposit_id": details["party"], "document": json.dumps(data).encode()}
    db.execute(insert(tables.outbox), row | contents)


def _note_told(db: Connection, number: int, details: dict[str, Any]) -> None:
    if (state := correspondence(db, details["party"])) is None:
        return
    position = TrailPosition(number, datetime.fromisoformat(details["written_at"]))
    state = replace(state, last_mail=position)
    told = {item.identity: item for item in state.told}
    for item in map(MailItem.from_json, details["items"]):
        if item.topic is Topic.REFUSED:
            state = replace(state, last_refusals=position)
        elif item.stage == "open":
            told[item.identity] = replace(item, codes=())
        else:
            told.pop(item.identity, None)
    _save(db, details["party"], replace(state, told=tuple(told.values())))
