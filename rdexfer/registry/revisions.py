"""Decides which export is sent next, and as which revision. No I/O."""

from collections.abc import Iterable, Sequence
from datetime import date

from rdexfer.ledger import SentDeposit, SentState
from rdexfer.ledger.chain import sent_chain
from rdexfer.ledger.exports import Export
from rdexfer.model import codes
from rdexfer.model.chain import Chain, Outcome, continues, order
from rdexfer.model.findings import Code, Finding

SENT_OR_SENDING = (SentState.SEALED, SentState.DELIVERED, SentState.ACCEPTED, SentState.REJECTED)


def has_finding(deposit: SentDeposit, code: Code) -> bool:
    """Tell whether the deposit is held back with this finding."""
    return deposit.state is SentState.INVALID and any(f.code == code.name for f in deposit.findings)


def links(history: Iterable[SentDeposit]) -> list[SentDeposit]:
    """Return the deposits that later ones may build on, which leaves out bulk files under a FULL's name."""
    doubts = codes.EXPORT_LOOKS_THIN, codes.EXPORT_HAS_FEWER_DOMAINS
    return [deposit for deposit in history if not any(has_finding(deposit, code) for code in doubts)]


def current(exports: Iterable[Export]) -> list[Export]:
    """Return the exports to send, oldest first: the newest of each date and type, and those they need."""
    by_number = sorted(exports, key=lambda export: export.number)
    distinct = list({(export.sha256, export.type): export for export in by_number}.values())
    bulk = {export.date_and_type: export for export in by_number if export.deposit_type is None}
    standing = Chain(distinct, lambda _export: Outcome.PASSED).standing
    # If a prevId names a superseded export, send that too: the agent must see both ids to link them.
    unknown_ids = {export.prev_id for export in standing} - {export.deposit_id for export in standing}
    named = {e.deposit_id: e for e in by_number if e.deposit_id in unknown_ids and e.deposit_type is not None}
    return sorted((*standing, *named.values(), *bulk.values()), key=order)


def latest(
    history: Iterable[SentDeposit], date_and_type: tuple[date, str], destination: str
) -> SentDeposit | None:
    """Return the highest revision that was sealed for `destination`."""
    sent = (
        d
        for d in history
        if (d.date_and_type, d.peer) == (date_and_type, destination) and d.state in SENT_OR_SENDING
    )
    return max(sent, key=lambda deposit: deposit.revision, default=None)


def is_withdrawable(deposit: SentDeposit | None) -> bool:
    """Return whether the deposit's upload has not begun, so that its revision is still free."""
    return deposit is not None and deposit.state is SentState.SEALED and deposit.files_started == 0


def replaces_unsent(export: Export, last: SentDeposit | None, needed: Iterable[Export]) -> bool:
    """Return whether `export` takes the revision of `last`, which is unsent and is not needed."""
    if last is None or not is_withdrawable(last) or continues(export, last):
        return False
    return all(other.sha256 != last.content_sha256 for other in needed if other.path != export.path)


def is_due(export: Export, history: Sequence[SentDeposit], destination: str) -> bool:
    """Return whether `export` must be sealed for `destination`."""
    last = latest(history, export.date_and_type, destination)
    if last is None:
        return True
    if export.sha256 == last.content_sha256:
        return last.resend is not None
    # An older export that is still in the folder does not displace the one that corrected it.
    if export.number > last.export_number:
        return True
    sent = [d for d in history if d.peer == destination and d.state in SENT_OR_SENDING]
    return any(continues(export, d) for d in sent) and all(d.content_sha256 != export.sha256 for d in sent)


def next_revision(export: Export, last: SentDeposit | None, needed: Iterable[Export]) -> int:
    """Return the export's revision: the next free one after `last`, or its own `resend` if higher."""
    if last is None:
        ours = 0
    elif replaces_unsent(export, last, needed):
        ours = last.revision
    else:
        ours = last.revision + 1
    return max(ours, export.envelope.resend or 0)


def misleading(draft: SentDeposit, history: Sequence[SentDeposit]) -> Finding | None:
    """Return an error if the agent would put the deposit in the wrong place, and so lose changes."""
    known = [d for d in links(history) if d.peer == draft.peer and d.content_sha256 != draft.content_sha256]
    if first := next((d for d in known if continues(draft, d) and not d.replaced), None):
        return codes.RESEND_OF_OWN_BASE.finding(
            f"it is a further DIFF for {draft.date} that builds on the first (id {first.deposit_id}), but"
            " under its name it would replace that one. Export one DIFF with the changes of both, or a FULL"
        )
    at_agent = sent_chain(d for d in known if d.state in SENT_OR_SENDING).bases(draft)
    gap = sent_chain(known).resolve(draft).gap
    if at_agent and gap and gap.deposit is draft:
        return codes.BASE_HELD_BACK.finding(
            f"it builds on {gap.needs}, which was not sent because it is invalid, so the agent would"
            f" apply it to {at_agent[-1].name} instead. Correct that export, or export a FULL"
        )
    return None


def known_number(
    export: Export, sha256: str, exports: Sequence[Export], history: Sequence[SentDeposit]
) -> int | None:
    """Return the export number of contents that were only touched or copied, or None if they are new."""
    if export.sha256 is not None:
        return export.number if export.sha256 == sha256 else None
    numbers = [
        other.number
        for other in exports
        if other.sha256 == sha256 and other.date_and_type == export.date_and_type
    ]
    numbers += (
        d.export_number
        for d in history
        if d.content_sha256 == sha256 and d.date_and_type == export.date_and_type
    )
    return max(numbers, default=None)
