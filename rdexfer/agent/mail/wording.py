"""The text of a mail. Its headers are made of the configuration and fixed words only."""

import textwrap
from collections.abc import Iterator, Sequence
from email import policy
from email.headerregistry import Address
from email.message import EmailMessage
from email.utils import format_datetime
from typing import NamedTuple

from rdexfer.config import AgentConfig
from rdexfer.ledger.mail import MailItem, QueuedMail, Topic
from rdexfer.text import printable

WIDTH = 72
_POLICY = policy.SMTP.clone(cte_type="7bit")  # not every server takes 8-bit text


class _Wording(NamedTuple):
    summary: str  # for the subject
    what_happened: str
    what_to_do: str


_OPEN = {
    Topic.REJECTED: _Wording(
        "deposit rejected",
        "These deposits failed verification and are rejected:",
        "Correct the cause, and send each deposit again with the next revision number (R1 after R0). The "
        "signed receipt in your receipts folder gives the place of each finding.",
    ),
    Topic.HELD: _Wording(
        "deposit held",
        "These deposits are held, because a deposit that they build on has not been accepted:",
        "Send the missing or corrected earlier deposit, or a new FULL. A held deposit is then verified "
        "without being sent again.",
    ),
    Topic.UNDECRYPTABLE: _Wording(
        "deposit cannot be decrypted",
        "These uploads are signed by you, but we cannot decrypt them, so they do not count as deposits yet:",
        "Check that you encrypt to our current key, and send each deposit again. If you did use that key, "
        "tell us. The signed receipt in your receipts folder names the key that was used.",
    ),
    Topic.MISSED: _Wording(
        "deposit missed",
        "No deposit arrived by the deadline for these days:",
        "Check your export and upload, and send each missing deposit, or a new FULL, as soon as you can.",
    ),
    Topic.NO_FULL: _Wording(
        "FULL missed",
        "A FULL deposit was due for these days, and only another type was accepted:",
        "Send a FULL as soon as you can.",
    ),
    Topic.KEY_EXPIRED: _Wording(
        "signing key expired",
        "These OpenPGP keys of yours have expired, and uploads signed with them are refused:",
        "If you still sign with such a key, extend or replace it, and send us the public key.",
    ),
    Topic.KEY_EXPIRING: _Wording(
        "signing key expires soon",
        "These OpenPGP keys of yours expire soon. After that, uploads signed with them are refused:",
        "Extend or replace each key that you still sign with, and send us the public key before that day.",
    ),
    Topic.REFUSED: _Wording(
        "uploads refused",
        "Uploads to your inbox were refused, and do not count as deposits. This summary comes at most once "
        "a day. The number of uploads for each cause:",
        "Check the files' names and signatures, and upload any deposit that is still missing. If the uploads "
        "are not yours, tell us at once: someone else has your login.",
    ),
}
_PUT_RIGHT = _Wording(
    "put right",
    "These have been put right, by a deposit for that day or a later one:",
    "Nothing more is needed for them.",
)
_REJECTED_BUT_COVERED = _Wording(
    "deposit rejected but covered",
    "These deposits were rejected, but an accepted deposit covers each one's day:",
    "Nothing more is needed, unless one was meant to correct the accepted deposit. If so, remove the cause "
    "and send it again with the next revision number.",
)
_MISSED_BUT_COVERED = _Wording(
    "deposit missed but covered",
    "The deposit that was due for these days did not arrive, but a later FULL is accepted:",
    "Nothing more is needed for them.",
)
_ORDER = (*_OPEN.values(), _REJECTED_BUT_COVERED, _MISSED_BUT_COVERED, _PUT_RIGHT)


def compose(config: AgentConfig, queued: QueuedMail) -> EmailMessage:
    """Return the message for a queued mail. Each try has the same Date and Message-ID."""
    assert config.mail is not None
    sections = list(_sections(queued.items))
    agent, depositor = printable(config.agent.name), config.depositors[queued.depositor]
    tlds = {item.tld for item in queued.items if item.tld in depositor.tlds}
    scope = f" ({len(tlds):,} TLDs)" if len(tlds) > 1 else "".join(f" ({tld})" for tld in tlds)
    summaries = ", ".join(wording.summary for wording, _ in sections)
    message = EmailMessage(_POLICY)
    message["From"] = Address(agent, addr_spec=config.mail.sender)
    message["To"] = ", ".join(dict.fromkeys(depositor.contacts))
    message["Subject"] = f"Escrow for {queued.depositor}{scope}: {summaries}"
    message["Date"] = format_datetime(queued.written_at)
    message["Message-ID"] = f"<{queued.name}@{config.mail.sender.rpartition('@')[2]}>"
    message["Auto-Submitted"] = "auto-generated"  # RFC 3834: no automatic replies
    opening = (
        f"This is {agent}, the escrow agent of {queued.depositor}, "
        f"with the state of your deposits at {queued.written_at:%Y-%m-%d %H:%M} UTC."
    )
    paragraphs = [textwrap.fill(opening, WIDTH)]
    for wording, items in sections:
        paragraphs += (
            textwrap.fill(wording.what_happened, WIDTH),
            "\n".join(f"  {line}" for item in items for line in _lines(item)),
            textwrap.fill(f"What to do: {wording.what_to_do}", WIDTH),
        )
    message.set_content("\n\n".join(paragraphs) + "\n")
    return message


def _sections(items: Sequence[MailItem]) -> Iterator[tuple[_Wording, list[MailItem]]]:
    """Yield the items in groups that share a wording, the most urgent first."""
    ordered = sorted(items, key=lambda item: (item.tld, item.date, item.name))
    for wording in _ORDER:
        if group := [item for item in ordered if _wording_of(item) is wording]:
            yield wording, group


def _wording_of(item: MailItem) -> _Wording:
    if item.stage == "overtaken":
        return _REJECTED_BUT_COVERED if item.topic is Topic.REJECTED else _MISSED_BUT_COVERED
    return _PUT_RIGHT if item.stage == "put-right" else _OPEN[item.topic]


def _lines(item: MailItem) -> Iterator[str]:
    counts = [f"{printable(code)}: {count:,}" for code, count in item.codes]
    if item.topic is Topic.REFUSED:
        yield from counts
    elif item.topic in (Topic.KEY_EXPIRING, Topic.KEY_EXPIRED):
        yield f"{item.name}, valid until {item.date}"
    else:
        subject = printable(item.name) or f"{item.tld}, {item.date}"
        fate = "without a FULL" if item.topic is Topic.NO_FULL else item.topic
        yield f"{subject}, which was {fate}" if item.stage == "put-right" else subject
        yield from (f"    {count}" for count in counts)
