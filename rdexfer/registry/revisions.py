"""Which export goes out next, and as which revision. No I/O."""

from collections.abc import Iterable, Sequence
from datetime import date

from rdexfer.ledger import Deposit, State
from rdexfer.ledger.exports import Export

SENT_OR_SENDING = (State.SEALED, State.DELIVERED, State.ACCEPTED, State.REJECTED)


def current(exports: Iterable[Export]) -> list[Export]:
    """The export that stands for each date and type, oldest first."""
    by_slot = {export.slot: export for export in sorted(exports, key=lambda export: export.number)}
    return sorted(by_slot.values(), key=lambda export: (export.envelope.watermark, export.type != "full"))


def latest(history: Iterable[Deposit], slot: tuple[date, str], destination: str) -> Deposit | None:
    sent = (d for d in history if (d.slot, d.party) == (slot, destination) and d.state in SENT_OR_SENDING)
    return max(sent, key=lambda deposit: deposit.revision, default=None)


def is_withdrawable(deposit: Deposit | None) -> bool:
    """No byte of it has left, so its revision is still free."""
    return deposit is not None and deposit.state is State.SEALED and deposit.files_started == 0


def is_due(export: Export, last: Deposit | None) -> bool:
    if last is None or last.resend is not None:
        return True
    # An older export that is still lying around does not displace the one that corrected it.
    return export.sha256 != last.content_sha256 and export.number > last.export_number


def next_revision(export: Export, last: Deposit | None) -> int:
    ours = 0 if last is None else last.revision + (not is_withdrawable(last))
    return max(ours, export.envelope.resend or 0)


def known_number(
    export: Export, sha256: str, exports: Sequence[Export], history: Sequence[Deposit]
) -> int | None:
    """The place in line of contents that were only touched or copied; None if they count as new."""
    if export.sha256 is not None:
        return export.number if export.sha256 == sha256 else None
    numbers = [other.number for other in exports if other.sha256 == sha256 and other.slot == export.slot]
    numbers += (d.export_number for d in history if d.content_sha256 == sha256 and d.slot == export.slot)
    return max(numbers, default=None)
