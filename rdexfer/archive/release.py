"""Hands a TLD's deposits to a beneficiary (Specification 2, B.6). Plaintext stays in pipes."""

from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any

from rdexfer import clock, stored
from rdexfer.archive import certificates
from rdexfer.archive.archive import Archive
from rdexfer.archive.consistency import require_current
from rdexfer.archive.retention import with_bases
from rdexfer.config import Destination
from rdexfer.context import AgentContext, operator
from rdexfer.durable import make_dirs, write_bytes
from rdexfer.errors import BadDeposit, ConfigError
from rdexfer.files import FileDigest
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events, received_deposits
from rdexfer.ledger.acceptances import former_way
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding
from rdexfer.model.names import name_in
from rdexfer.openpgp.base import NoSecretKey
from rdexfer.ryde.seal import encrypt_and_sign, sign_file
from rdexfer.ryde.unseal import decrypted

MANIFEST_VERSION = 1
_DESCRIBED = ("name", "date", "type", "revision", "state", "deposit_id", "prev_id", "watermark", "members")


@dataclass
class Released:
    """The manifest's entries: the deposits that were released, and those that could not be."""

    deposits: list[dict[str, Any]] = field(default_factory=list)
    not_released: list[dict[str, str]] = field(default_factory=list)

    def leave_out(self, deposit: ReceivedDeposit, reason: str) -> None:
        """List a deposit as not released."""
        self.not_released.append({"name": deposit.name, "state": deposit.state, "reason": reason})


def release(
    context: AgentContext,
    tld: str,
    beneficiary: str,
    out: Path,
    first: date | None,
    last: date | None,
    reason: str | None = None,
) -> Released:
    """Write the deposits of those dates, and those they are built on, with a signed manifest last."""
    engine = context.engine
    if trouble := engine.keyring.why_unusable(beneficiary, "e"):
        raise ConfigError(f"cannot encrypt to {beneficiary}: {trouble}")
    if out.exists() and any(out.iterdir()):
        raise ConfigError(f"{out} is not empty; release into a new folder")
    require_current(context, tld)
    with context.ledger.read() as db:
        history = received_deposits.of_tld(db, tld)
        certificates.require_not_destroyed(db, tld, history)
    chosen = _chosen(history, tld, first, last)
    with context.ledger.write() as db:  # before the first byte, so that a release cut short is on record too
        names = [deposit.name for deposit in chosen]
        events.append(
            db, "release", tld=tld, beneficiary=beneficiary, deposits=names, by=operator(), reason=reason
        )

    archive, released = Archive(context), Released()
    make_dirs(out)
    for deposit in chosen:
        # A deposit that is not accepted is kept apart, so that nobody restores from it by mistake.
        folder = (
            Path() if deposit.state is ReceivedState.ACCEPTED else Path(deposit.state, Path(deposit.key).name)
        )
        try:
            files = _reencrypt(context, archive, deposit, beneficiary, out / folder)
        except FatalFinding as error:
            released.leave_out(deposit, str(error))
            continue
        except NoSecretKey:
            if not _was_never_decryptable(deposit):
                raise  # the agent has had the key, so it can be imported
            key_ids = ", ".join(deposit.recipients)
            released.leave_out(deposit, f"it is encrypted to key {key_ids}, and the agent cannot decrypt it")
            continue
        fields = stored.fields_of(deposit)
        listed = [vars(file) | {"name": str(folder / file.name)} for file in files]
        entry = {name: fields[name] for name in _DESCRIBED} | {"files": listed}
        if deposit.is_formerly_accepted and (way := former_way(deposit, history)):
            entry["accepted_on"] = [base.name for base in way.deposits[:-1]]
        released.deposits.append(entry)

    about = {"agent": context.config.agent.name, "tld": tld, "beneficiary": beneficiary}
    body = about | {"released_at": clock.rfc3339(clock.now())} | vars(released)
    write_bytes(out / "agent.asc", engine.keyring.export(engine.settings.key))
    write_bytes(out / "manifest.json", stored.dump("release", MANIFEST_VERSION, body))
    sign_file(engine, out / "manifest.json", {})
    return released


def _chosen(
    history: list[ReceivedDeposit], tld: str, first: date | None, last: date | None
) -> list[ReceivedDeposit]:
    """Return the unexpired deposits of those dates, with their bases."""
    live = [deposit for deposit in history if deposit.state is not ReceivedState.EXPIRED]
    keys = with_bases((d for d in live if (first or date.min) <= d.date <= (last or date.max)), history)
    if not keys:
        raise BadDeposit(f"the archive has no deposit of {tld}" + (" on those dates" if live else ""))
    return [deposit for deposit in live if deposit.key in keys]


def _was_never_decryptable(deposit: ReceivedDeposit) -> bool:
    """Return whether the operator rejected the deposit while it waited for a secret key."""
    return any(finding.code == codes.UNKNOWN_RECIPIENT.name for finding in deposit.findings)


def _reencrypt(
    context: AgentContext, archive: Archive, deposit: ReceivedDeposit, beneficiary: str, folder: Path
) -> tuple[FileDigest, ...]:
    name = name_in(deposit.name)
    assert name is not None
    limits = archive.limits_for(deposit)
    with archive.authenticated(deposit) as signed, decrypted(context.engine, signed, limits) as file:
        make_dirs(folder)
        destination = Destination(recipients=(beneficiary,), folder=folder)
        named = replace(file, name=f"{name}.tar", compression="fast")
        return encrypt_and_sign(context.engine, named, name, destination, folder)
