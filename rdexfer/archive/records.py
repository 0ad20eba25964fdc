"""The JSON files that describe deposits and legal holds, from which the ledger can be rebuilt.

An intact record is never rewritten. A new verdict is a new record, and the highest serial counts.
"""

import json
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from rdexfer import stored
from rdexfer.files import FileDigest, combined_sha256
from rdexfer.ledger import ReceivedDeposit, version1
from rdexfer.ledger.holds import Hold
from rdexfer.model.names import DepositName

RECORD_VERSION = 2
HOLD_VERSION = 2
CHECKSUM_SINCE = 2  # of records and of holds
HOLDS = "_holds"  # no TLD has an underscore
AUDIT = "_audit"

_RECORDED = (
    *("key", "tld", "date", "type", "revision", "state", "serial", "name", "peer", "replaced"),
    *("created_at", "delivered_at", "judged_at", "deposit_id", "prev_id", "watermark", "base"),
    *("verdict_inputs_digest", "format", "rules_version", "accepted_on"),
    *("signers", "recipients", "content_sha256", "files", "members", "counts", "findings"),
)
# The fields whose key in a record is not their name. The key "format" says what kind of document it is.
_JSON_KEYS = {"peer": "party", "verdict_inputs_digest": "basis", "format": "deposit_format"}
_RECORD = re.compile(r".*/record-([0-9]+)\.json")


def deposit_key(name: DepositName, files: Iterable[FileDigest]) -> str:
    """Return a deposit's folder. Its digest separates different files that were sent under one name."""
    digest = combined_sha256(file.sha256 for file in files)[:16]
    return f"{name.tld}/{name.date.isoformat()}_{name.type}_R{name.revision}_{digest}"


def signers_file_name(sha256: str) -> str:
    """Return the name of the file of signers' public keys that has this digest."""
    return f"signer-{sha256[:8]}.asc"


def record_key(deposit: ReceivedDeposit, serial: int | None = None) -> str:
    """Return the key of the deposit's current record, or of the one with `serial`."""
    return f"{deposit.key}/record-{serial or deposit.serial:04}.json"


def former_key(deposit: ReceivedDeposit, file: FileDigest) -> str:
    """Return the key under which a file is kept once a new upload has replaced it."""
    return f"{deposit.key}/former-{file.sha256[:8]}-{file.name}"


def former_files(keys: Iterable[str]) -> list[str]:
    """Return those of `keys` that `former_key` gave."""
    return [key for key in keys if key.rpartition("/")[2].startswith("former-")]


def serial_of(key: str) -> int:
    """Return the serial in a record's file name, or 0 for a file that is not a record."""
    return int(match[1]) if (match := _RECORD.fullmatch(key)) else 0


def recorded_fields(deposit: ReceivedDeposit) -> dict[str, Any]:
    """Return the body of the deposit's record, as JSON values. Only an imported one has `imported`."""
    fields = stored.fields_of(deposit)
    names = (*_RECORDED, "imported") if deposit.imported else _RECORDED
    return {_JSON_KEYS.get(name, name): fields[name] for name in names}


def agrees_with_ledger(record: ReceivedDeposit, row: ReceivedDeposit) -> bool:
    """Return whether a loaded record, of any format version, says what the ledger's row says."""
    if row.verdict_inputs_digest == version1.LOST_DIGEST:
        record = replace(record, verdict_inputs_digest=version1.LOST_DIGEST)
    return recorded_fields(record) == recorded_fields(row)


def dump_record(deposit: ReceivedDeposit) -> bytes:
    return stored.dump("record", RECORD_VERSION, recorded_fields(deposit), checksum=True)


def load_record(data: bytes, key: str) -> ReceivedDeposit:
    """Read a record of any format version. Raises Unreadable or NewerFormat."""
    body = stored.load("record", RECORD_VERSION, data, key, checksum_since=CHECKSUM_SINCE)
    body |= {name: body[json_key] for name, json_key in _JSON_KEYS.items() if json_key in body}
    deposit = stored.from_fields(ReceivedDeposit, body, key)
    if json.loads(data)["version"] == 1:
        deposit = _from_version_1(deposit)
    if record_key(deposit) != key or any("/" in file.name for file in deposit.files):
        raise stored.Unreadable(f"{key} describes files outside its own folder")
    return deposit


def is_record_of(data: bytes, row: ReceivedDeposit) -> bool:
    """Return whether `data` is a readable record that says what the ledger's row says."""
    try:
        return agrees_with_ledger(load_record(data, record_key(row)), row)
    except stored.Unreadable:
        return False


def record_of(row: ReceivedDeposit, copies: Iterable[bytes]) -> bytes:
    """Return a copy of the row's record that agrees with it, or else a record made from the row."""
    return next((data for data in copies if is_record_of(data, row)), None) or dump_record(row)


def _from_version_1(deposit: ReceivedDeposit) -> ReceivedDeposit:
    """Fill in the fields that version 1 did not have, as the ledger's migration does."""
    if deposit.verdict_inputs_digest == version1.REVERIFY_MARKER:
        deposit = replace(deposit, reverify_requested=True, verdict_inputs_digest=version1.LOST_DIGEST)
    return replace(
        deposit, format=version1.format_from(deposit.findings), rules_version=version1.RULES_VERSION
    )


def hold_key(hold: Hold) -> str:
    return f"{HOLDS}/{hold.tld}_{hold.id}_{'lifted' if hold.lifted_at else 'placed'}.json"


def dump_hold(hold: Hold) -> bytes:
    return stored.dump("hold", HOLD_VERSION, stored.fields_of(hold), checksum=True)


def load_hold(data: bytes, key: str) -> Hold:
    """Read a hold of any format version. Raises Unreadable or NewerFormat."""
    body = stored.load("hold", HOLD_VERSION, data, key, checksum_since=CHECKSUM_SINCE)
    hold = stored.from_fields(Hold, body, key)
    if hold_key(hold) != key:
        raise stored.Unreadable(f"{key} describes another hold than its name says")
    return hold
