"""What an operator can ask of the registry daemon. Each is recorded; the next run acts on it."""

from datetime import date
from pathlib import Path

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.context import RegistryContext, operator
from rdexfer.errors import ConfigError
from rdexfer.ledger import SentDeposit, SentState, events, exports, sent_deposits, tlds
from rdexfer.ledger.exports import Export
from rdexfer.ledger.sent_deposits import ResendCause
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding
from rdexfer.reader.manifest import read_envelope
from rdexfer.registry import revisions, spool
from rdexfer.registry.scanning import export_stamp
from rdexfer.registry.selection import too_old
from rdexfer.service import domain_falls


def _matching(
    db: Connection, tld: str, day: date, type: str | None, destination: str | None
) -> list[SentDeposit]:
    """Return the day's deposits that match. Thin files are included only when `type` asks for them."""
    found = [
        d for d in sent_deposits.of_day(db, tld, day) if d.type == type or (type is None and d.type != "thin")
    ]
    return [deposit for deposit in found if destination in (None, deposit.peer)]


def _latest_sent(found: list[SentDeposit], tld: str, day: date) -> list[SentDeposit]:
    latest = {(d.date_and_type, d.peer): revisions.latest(found, d.date_and_type, d.peer) for d in found}
    if not (sent := [deposit for deposit in latest.values() if deposit is not None]):
        raise ConfigError(f"no such deposit of {tld} for {day} has been sent; see `rdexfer status`")
    return sent


def resend(
    context: RegistryContext, tld: str, day: date, type: str | None, destination: str | None
) -> list[SentDeposit]:
    """Ask for a new revision of the matching deposits, and return those deposits."""
    with context.ledger.write() as db:
        sent = _latest_sent(_matching(db, tld, day, type, destination), tld, day)
        delivered = [deposit for deposit in sent if deposit.state is not SentState.SEALED]
        if not delivered:
            raise ConfigError(
                f"{sent[0].name} is still on its way to {sent[0].peer}; there is nothing to resend"
            )
        if reason := too_old(context.config, tld, day):
            raise ConfigError(f"{delivered[0].name} cannot be resent: {reason}")
        present = [export for export in exports.of_day(db, tld, day) if _is_still_there(export)]
        for deposit in delivered:
            # An older export of that date may still be there, but would undo the correction that was sent.
            if not any(
                export.date_and_type == deposit.date_and_type
                and (export.sha256 == deposit.content_sha256 or export.number > deposit.export_number)
                for export in present
            ):
                raise ConfigError(_export_is_gone(context, deposit))
            sent_deposits.update(db, deposit, resend=ResendCause.OPERATOR)
            events.append_for(db, "resend-requested", deposit, by=operator())
        tlds.request_work(db, tld)
    return delivered


def _is_still_there(export: Export) -> bool:
    """Tell whether the export's file is there, and has not been overwritten with another day's."""
    xml = Path(export.path)
    if export_stamp(xml, export.envelope) == export.stamp:
        return True
    try:
        return read_envelope(xml).watermark.date() == export.date
    except (OSError, FatalFinding):
        return False


def _export_is_gone(context: RegistryContext, deposit: SentDeposit) -> str:
    """Return what an operator can do about a deposit that cannot be sealed again."""
    advice = (
        f"the export of {deposit.name} is gone or was overwritten, and a resend is sealed from it; "
        "put it back under a name of its own, let the daemon see it, and ask again. "
        "If that day cannot be exported again, export a new FULL"
    )
    if deposit.stored:
        advice += (
            f". If the agent only lost the files, hand over those in {spool.folder_of(context, deposit)}"
        )
    return advice


def send_anyway(context: RegistryContext, tld: str, day: date, type: str | None, reason: str) -> list[str]:
    """Allow the day's invalid exports to be sent with their present contents, and return their paths."""
    with context.ledger.write() as db:
        invalid = {
            d.content_sha256: d for d in _matching(db, tld, day, type, None) if d.state is SentState.INVALID
        }
        held_back = [export for export in exports.of_day(db, tld, day) if export.sha256 in invalid]
        if not held_back:
            raise ConfigError(f"no export of {tld} for {day} is held back as invalid; see `rdexfer status`")
        for export in held_back:
            exports.set_override(db, export, reason)
            events.append_for(
                db, "override", invalid[export.sha256], path=export.path, reason=reason, by=operator()
            )
        tlds.request_work(db, tld)
    return [export.path for export in held_back]


def record_verdict(
    context: RegistryContext,
    tld: str,
    day: date,
    state: SentState,
    note: str,
    type: str | None,
    destination: str | None,
    revision: int | None,
) -> SentDeposit:
    """Record a verdict that came by other means than a receipt, such as e-mail."""
    with context.ledger.write() as db:
        found = [d for d in _matching(db, tld, day, type, destination) if revision in (None, d.revision)]
        deposit, *others = _latest_sent(found, tld, day)
        if others:
            choices = ", ".join(f"{d.type} to {d.peer}" for d in (deposit, *others))
            raise ConfigError(f"several deposits match ({choices}); choose with --type or --destination")
        if deposit.state is SentState.SEALED:
            raise ConfigError(f"{deposit.name} has not been delivered to {deposit.peer} yet")
        findings = tuple(
            finding for finding in deposit.findings if finding.code != codes.REJECTED_BY_AGENT.name
        )
        if state is SentState.REJECTED:
            findings += (codes.REJECTED_BY_AGENT.finding(note or "the agent rejected the deposit"),)
        events.append_for(db, "verdict-recorded", deposit, verdict=state, note=note, by=operator())
        tlds.request_work(db, tld)
        deposit = sent_deposits.update(
            db, deposit, state=state, findings=findings, judged_at=clock.now(), watch_until=None
        )
        domain_falls.review(db, context.config, tld)
        return deposit
