"""Which export goes out next, and as which revision. No I/O."""

from collections.abc import Iterable, Sequence
from datetime import date

from rdexfer.ledger import SentDeposit, SentState
from rdexfer.ledger.exports import Export
from rdexfer.model.envelope import DepositType

SENT_OR_SENDING = (SentState.SEALED, SentState.DELIVERED, SentState.ACCEPTED, SentState.REJECTED)


def current(exports: Iterable[Export]) -> list[Export]:
    """Return the export to send for each date and type, oldest first."""
    newest = {export.date_and_type: export for export in sorted(exports, key=lambda export: export.number)}
    return sorted(
        newest.values(),
        key=lambda export: (export.envelope.watermark, export.deposit_type is not DepositType.FULL),
    )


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


def is_due(export: Export, last: SentDeposit | None) -> bool:
    """Return whether `export` must be sealed, given the latest revision for its destination."""
    if last is None or last.resend is not None:
        return True
    # An older export that is still lying around does not displace the one that corrected it.
    return export.sha256 != last.content_sha256 and export.number > last.export_number


def next_revision(export: Export, last: SentDeposit | None) -> int:
    if last is None:
        ours = 0
    elif is_withdrawable(last):
        ours = last.revision
    else:
        ours = last.revision + 1
    return max(ours, export.envelope.resend or 0)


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
