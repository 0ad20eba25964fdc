"""Withdraws sealed deposits that the configuration no longer allows to be sent."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace

from sqlalchemy import Connection

from rdexfer.context import RegistryContext
from rdexfer.files import read_chunks
from rdexfer.ledger import SentDeposit, SentState, deposits, events, exports, sent_deposits
from rdexfer.ledger.sent_deposits import ResendCause
from rdexfer.model import codes
from rdexfer.model.findings import Finding
from rdexfer.openpgp.summary import HIDDEN_RECIPIENT, MAX_HEAD_BYTES, summarise_message
from rdexfer.registry import revisions, spool
from rdexfer.streams import Reader

log = logging.getLogger(__name__)


def take_back(db: Connection, deposit: SentDeposit, finding: Finding, *, stored: bool) -> None:
    """Mark a sealed deposit as invalid. It never arrived whole, so its revision is free."""
    findings = (finding, *deposit.findings)
    sent_deposits.update(
        db, deposit, state=SentState.INVALID, findings=findings, verdict_inputs_digest=None, stored=stored
    )
    if previous := sent_deposits.previous_revision(db, deposit):
        # The request that the deposit answered is open again.
        sent_deposits.update(db, previous, resend=ResendCause.OPERATOR)


def is_too_old(context: RegistryContext, deposit: SentDeposit) -> bool:
    """Tell whether `ignore_before` keeps back a deposit whose upload has not begun."""
    first_day = context.config.tld(deposit.tld).ignore_before
    return first_day is not None and deposit.date < first_day and revisions.is_withdrawable(deposit)


def removed_keys(context: RegistryContext, sealed: Sequence[SentDeposit]) -> dict[str, list[str]]:
    """Return, by deposit, the ids of the keys that can open it but are revoked or no longer recipients."""
    destinations = context.config.destinations
    sealed = [deposit for deposit in sealed if deposit.peer in destinations]
    keys = context.engine.keyring.keys() if sealed else {}
    found = {}
    for deposit in sealed:
        recipients = [keys[each] for each in destinations[deposit.peer].recipients if each in keys]
        allowed = {part.key_id for key in recipients for part in key.parts if not key.is_revoked(part)}
        removed = sorted(_encrypted_to(context, deposit) - allowed - {HIDDEN_RECIPIENT})
        if removed and spool.is_intact(context, deposit, deposit.files[0]):
            found[deposit.key] = removed
    return found


def _encrypted_to(context: RegistryContext, deposit: SentDeposit) -> set[str]:
    """Return the key ids at the start of the sealed message."""
    folder = spool.folder_of(context, deposit)
    pieces = (folder / file.name for file in deposit.files if file.name.endswith(".ryde"))
    try:
        return set(summarise_message([Reader(read_chunks(*pieces)).peek(MAX_HEAD_BYTES)]).recipients)
    except FileNotFoundError:
        return set()  # the upload finds and reports a damaged spool


def review(context: RegistryContext, history: Collection[SentDeposit]) -> bool:
    """Withdraw the deposits that may not be sent, and queue those that may again. Tell if any changed.

    The caller has the TLD's lock. A deposit for a removed key keeps its files, which may be the only copy.
    """
    sealed = [d for d in history if d.state is SentState.SEALED]
    withdrawn = [d for d in history if d.stored and revisions.has_finding(d, codes.SEALED_TO_REMOVED_KEY)]
    removed = removed_keys(context, sealed + withdrawn)
    changed = False
    for seen in sealed + withdrawn:
        if seen.state is SentState.SEALED and not (seen.key in removed or is_too_old(context, seen)):
            continue
        with context.ledger.write() as db:
            deposit = sent_deposits.get(db, seen.key)
            if deposit is None or deposit.state is not seen.state:
                continue
            if is_too_old(context, deposit):
                deposits.remove(db, [deposit])
                exports.reopen(db, deposit.tld, deposit.date)
                events.append_for(db, "withdrawn", deposit, cause="ignore_before")
            elif deposit.state is SentState.SEALED and deposit.key in removed:
                _withdraw(db, deposit, removed[deposit.key])
            elif deposit.key in removed or not _release(context, db, deposit):
                continue
        changed = True
    return changed


def _withdraw(db: Connection, deposit: SentDeposit, key_ids: list[str]) -> None:
    finding = codes.SEALED_TO_REMOVED_KEY.finding(
        f"it is encrypted to the key {', '.join(key_ids)}, which is revoked or no longer a recipient of "
        f"{deposit.peer}. It is sealed again if its export is there; if not, put that back or export a FULL"
    )
    log.warning("%s is held back: %s", deposit.name, finding)
    take_back(db, deposit, finding, stored=True)
    events.append_for(db, "withdrawn", deposit, cause="removed key", keys=key_ids)
    if not any(e.sha256 == deposit.content_sha256 for e in exports.of_day(db, deposit.tld, deposit.date)):
        events.append_for(db, "invalid", deposit, findings=[finding.code])


def _release(context: RegistryContext, db: Connection, deposit: SentDeposit) -> bool:
    """Queue a withdrawn deposit whose key is back, unless its revision is taken. Return whether it was."""
    same_day = sent_deposits.of_day(db, deposit.tld, deposit.date)
    last = revisions.latest(same_day, deposit.date_and_type, deposit.peer)
    if deposit.state is not SentState.INVALID or deposit.peer not in context.config.destinations:
        return False
    if last is not None and last.revision >= deposit.revision:
        return False
    deposits.save(db, replace(deposit.with_state(SentState.SEALED), findings=deposit.findings[1:]))
    if last is not None:
        sent_deposits.update(db, last, resend=None)
    events.append_for(db, "sealed", deposit, cause="its key is a recipient again")
    return True
