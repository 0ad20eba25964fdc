"""The JSON records that let the archive explain itself.

Nothing in the archive is rewritten. A new verdict is a new record, and the highest serial counts.
"""

import re
from collections.abc import Iterable
from typing import Any

from rdexfer import stored
from rdexfer.files import FileDigest, combined_sha256
from rdexfer.ledger import Deposit
from rdexfer.ledger.holds import Hold
from rdexfer.model.names import DepositName

VERSION = 1
HOLDS = "_holds"  # no TLD has an underscore
AUDIT = "_audit"

_RECORDED = (
    *("key", "tld", "date", "type", "revision", "state", "serial", "name", "party", "replaced"),
    *("created_at", "delivered_at", "judged_at", "deposit_id", "prev_id", "watermark", "base", "basis"),
    *("signers", "recipients", "content_sha256", "files", "members", "counts", "findings"),
)
_RECORD = re.compile(r".*/record-([0-9]+)\.json")


def deposit_key(name: DepositName, files: Iterable[FileDigest]) -> str:
    """A deposit's folder. The digest keeps other bytes under the same name apart."""
    digest = combined_sha256(file.sha256 for file in files)[:16]
    return f"{name.tld}/{name.date.isoformat()}_{name.type}_R{name.revision}_{digest}"


def record_key(deposit: Deposit) -> str:
    return f"{deposit.key}/record-{deposit.serial:04}.json"


def serial_of(key: str) -> int:
    """0 for a file that is not a record."""
    return int(match[1]) if (match := _RECORD.fullmatch(key)) else 0


def recorded_fields(deposit: Deposit) -> dict[str, Any]:
    fields = stored.fields_of(deposit)
    return {name: fields[name] for name in _RECORDED}


def dump_record(deposit: Deposit) -> bytes:
    return stored.dump("record", VERSION, recorded_fields(deposit))


def load_record(data: bytes, key: str) -> Deposit:
    deposit = stored.from_fields(Deposit, stored.load("record", VERSION, data, key), key)
    if record_key(deposit) != key or any("/" in file.name for file in deposit.files):
        raise stored.Unreadable(f"{key} describes files outside its own folder")
    return deposit


def hold_key(hold: Hold) -> str:
    return f"{HOLDS}/{hold.tld}_{hold.id}_{'lifted' if hold.lifted_at else 'placed'}.json"


def dump_hold(hold: Hold) -> bytes:
    return stored.dump("hold", VERSION, stored.fields_of(hold))


def load_hold(data: bytes, key: str) -> Hold:
    return stored.from_fields(Hold, stored.load("hold", VERSION, data, key), key)
