"""Signed receipts, in each depositor's receipts folder."""

import os
from collections.abc import Iterable
from datetime import date, timedelta
from pathlib import Path
from typing import cast

from rdexfer import clock
from rdexfer.context import AgentContext
from rdexfer.durable import durable_write, make_dirs, sweep_temporaries
from rdexfer.files import FileDigest
from rdexfer.ledger import deposits, events, received_deposits
from rdexfer.model.findings import Finding
from rdexfer.model.names import DepositName, name_in
from rdexfer.ryde.receipt import SUFFIX, Receipt, Verdict, sign_receipt


def issue_due(context: AgentContext, tld: str) -> None:
    """Write the receipts that the TLD's deposits are waiting for."""
    with context.ledger.read() as db:
        due = received_deposits.with_receipt_due(db, tld)
    for deposit in due:
        receipt = Receipt(
            agent=context.config.agent.name,
            deposit=deposit.name,
            verdict=cast(Verdict, deposit.state.value),
            serial=deposit.serial,
            issued_at=clock.now(),
            files=tuple(file for file in deposit.files if not file.name.endswith(".asc")),
            members=deposit.members,
            findings=deposit.findings,
        )
        sha256 = _write(context, tld, receipt)
        with context.ledger.write() as db:
            received_deposits.update(db, deposit, receipt_due=False)
            events.append_for(db, "receipt", deposit, verdict=receipt.verdict, sha256=sha256)


def issue_for_upload(
    context: AgentContext, name: DepositName, verdict: Verdict, files: Iterable[FileDigest], finding: Finding
) -> None:
    """Write a receipt for an upload that is not a deposit. Its serial is 0, so any verdict overrides it.

    It lists what arrived, so that the sender can tell damage from a wrong key.
    """
    with context.ledger.read() as db:
        if received_deposits.with_name(db, name.tld, str(name)):
            return  # the upload may be forged, so it must not overwrite a real deposit's receipt
    receipt = Receipt(
        context.config.agent.name, str(name), verdict, 0, clock.now(), tuple(files), (), (finding,)
    )
    sha256 = _write(context, name.tld, receipt)
    with context.ledger.write() as db:
        events.append(db, "receipt", tld=name.tld, deposit=str(name), verdict=receipt.verdict, sha256=sha256)


def _folder(context: AgentContext, tld: str) -> Path:
    return context.config.depositors[context.config.depositor_of[tld]].receipts_path


def _write(context: AgentContext, tld: str, receipt: Receipt) -> str:
    """Sign the receipt, put it in the depositor's folder, and return its SHA-256."""
    data = sign_receipt(context.engine, receipt)
    folder = _folder(context, tld)
    make_dirs(folder)
    context.ledger.confirm_lock()
    with durable_write(folder / (receipt.deposit + SUFFIX)) as out:
        os.fchmod(out.fileno(), 0o644)  # the depositor is another user, whatever our umask
        out.write(data)
    return FileDigest.of("", [data]).sha256


def remove_old(context: AgentContext) -> None:
    """Delete old receipts.

    The deposit's date must be old too, so that a clock that jumps ahead deletes no unfetched receipt.
    """
    age, now = timedelta(days=context.config.agent.receipt_days), clock.now()
    with context.ledger.read() as db:
        present = deposits.trusted_now(db)
    last_old_day = (present - age).date() if present else date.min
    for depositor in context.config.depositors.values():
        sweep_temporaries(depositor.receipts_path)
        for path in depositor.receipts_path.glob("*" + SUFFIX):
            name = name_in(path.stem)
            is_recent = name is not None and last_old_day < name.date <= now.date()
            if not is_recent and path.lstat().st_mtime < (now - age).timestamp():
                path.unlink(missing_ok=True)
