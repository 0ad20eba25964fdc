"""What an operator can ask of the registry daemon. Each is recorded; the next run acts on it."""

from datetime import date
from pathlib import Path

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.context import RegistryContext, operator
from rdexfer.errors import ConfigError
from rdexfer.ledger import Deposit, State, deposits, events, exports, tlds
from rdexfer.model import codes
from rdexfer.registry import revisions


def _matching(
    db: Connection, tld: str, day: date, type: str | None, destination: str | None
) -> list[Deposit]:
    """Bulk data is included only when asked for by type."""
    found = [
        d for d in deposits.of_day(db, tld, day) if d.type == type or (type is None and d.type != "thin")
    ]
    return [deposit for deposit in found if destination in (None, deposit.party)]


def _latest_sent(found: list[Deposit], tld: str, day: date) -> list[Deposit]:
    latest = {(d.slot, d.party): revisions.latest(found, d.slot, d.party) for d in found}
    if not (sent := [deposit for deposit in latest.values() if deposit is not None]):
        raise ConfigError(f"no such deposit of {tld} for {day} has been sent; see `rdexfer status`")
    return sent


def resend(
    context: RegistryContext, tld: str, day: date, type: str | None, destination: str | None
) -> list[Deposit]:
    """Gives the deposits that will be followed by a new revision."""
    with context.ledger.write() as db:
        sent = _latest_sent(_matching(db, tld, day, type, destination), tld, day)
        delivered = [deposit for deposit in sent if deposit.state is not State.SEALED]
        if not delivered:
            raise ConfigError(
                f"{sent[0].name} is still on its way to {sent[0].party}; there is nothing to resend"
            )
        present = {export.slot for export in exports.list_all(db, tld) if Path(export.path).is_file()}
        for deposit in delivered:
            if deposit.slot not in present:
                raise ConfigError(
                    f"the export of {deposit.name} is gone, and a resend is sealed from it; "
                    "put it back, let the daemon see it, and ask again"
                )
            deposits.change(db, deposit, resend="operator")
            events.append_for(db, "resend-requested", deposit, by=operator())
        tlds.request_work(db, tld)
    return delivered


def send_anyway(context: RegistryContext, tld: str, day: date, type: str | None, reason: str) -> list[str]:
    """Lets these very contents pass, once. Gives the paths of the exports."""
    with context.ledger.write() as db:
        invalid = {
            d.content_sha256: d for d in _matching(db, tld, day, type, None) if d.state is State.INVALID
        }
        held_back = [export for export in exports.list_all(db, tld) if export.sha256 in invalid]
        if not held_back:
            raise ConfigError(f"no export of {tld} for {day} is held back as invalid; see `rdexfer status`")
        for export in held_back:
            exports.change(db, export, override=reason)
            events.append_for(
                db, "override", invalid[export.sha256], path=export.path, reason=reason, by=operator()
            )
        tlds.request_work(db, tld)
    return [export.path for export in held_back]


def record_verdict(
    context: RegistryContext,
    tld: str,
    day: date,
    state: State,
    note: str,
    type: str | None,
    destination: str | None,
    revision: int | None,
) -> Deposit:
    """For an agent whose verdict comes by e-mail."""
    with context.ledger.write() as db:
        found = [d for d in _matching(db, tld, day, type, destination) if revision in (None, d.revision)]
        deposit, *others = _latest_sent(found, tld, day)
        if others:
            choices = ", ".join(f"{d.type} to {d.party}" for d in (deposit, *others))
            raise ConfigError(f"several deposits match ({choices}); choose with --type or --destination")
        if deposit.state is State.SEALED:
            raise ConfigError(f"{deposit.name} has not been delivered to {deposit.party} yet")
        findings = tuple(
            finding for finding in deposit.findings if finding.code != codes.REJECTED_BY_AGENT.name
        )
        if state is State.REJECTED:
            findings += (codes.REJECTED_BY_AGENT.finding(note or "the agent rejected the deposit"),)
        events.append_for(db, "verdict-recorded", deposit, verdict=state, note=note, by=operator())
        tlds.request_work(db, tld)
        return deposits.change(
            db, deposit, state=state, findings=findings, judged_at=clock.now(), watch_until=None
        )
