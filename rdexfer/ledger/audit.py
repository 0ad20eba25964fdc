"""Signed checkpoints in the audit trail, and the check of a whole trail."""

import base64
import json
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from rdexfer.durable import write_bytes
from rdexfer.errors import BadDeposit, ConfigError
from rdexfer.ledger import events
from rdexfer.ledger.database import Ledger
from rdexfer.stored import NewerFormat

CHECKPOINT = "checkpoint"


def signing_key(path: Path) -> Ed25519PrivateKey:
    """Return the key in `path`, creating it on first use."""
    if not path.exists():
        pem = Ed25519PrivateKey.generate().private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        write_bytes(path, pem, 0o600)
    with suppress(ValueError, TypeError, UnsupportedAlgorithm):
        if isinstance(key := serialization.load_pem_private_key(path.read_bytes(), None), Ed25519PrivateKey):
            return key
    raise ConfigError(f"{path} is not an Ed25519 private key in PEM form without a passphrase")


def public_key(key: Ed25519PrivateKey) -> str:
    return key.public_key().public_bytes_raw().hex()


def _statement(number: int, sha256: str) -> bytes:
    return f"rdexfer audit trail: event {number} has SHA-256 {sha256}".encode()


def checkpoint(ledger: Ledger, key_file: Path) -> None:
    """Sign the last event, and through the chain all before it, unless that is done."""
    with ledger.write() as db:
        number, sha256 = events.head(db)
        if number > events.last_number(db, CHECKPOINT):
            key = signing_key(key_file)
            signature = base64.b64encode(key.sign(_statement(number, sha256))).decode()
            events.append(db, CHECKPOINT, key=public_key(key), signature=signature)


@dataclass(frozen=True)
class Checked:
    """The result of checking a trail: its length, how far it is signed, and its last digest."""

    events: int
    signed: int  # the number of the last checkpoint; later events could have been written by anyone
    sha256: str


def check(lines: Iterable[str], keys: Collection[str] | None) -> Checked:
    """Check a trail's digests and signatures from its first event. If `keys` is None, any key may sign."""
    number, signed, sha256 = 0, 0, events.NO_EVENT
    for line in lines:
        where = f"line {number + 1} of the audit trail"
        try:
            event = json.loads(line)
            if event["version"] > events.VERSION:
                raise NewerFormat(f"{where} has format version {event['version']}. Upgrade rdexfer")
            if event["number"] != number + 1 or event["previous"] != sha256:
                raise BadDeposit(
                    f"{where} does not follow the line before it: one was changed, added or removed"
                )
            if event["action"] == CHECKPOINT:
                key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(event["details"]["key"]))
                if keys is not None and key.public_bytes_raw().hex() not in keys:
                    raise BadDeposit(
                        f"{where} is signed by the key {key.public_bytes_raw().hex()}, not one given"
                    )
                key.verify(base64.b64decode(event["details"]["signature"]), _statement(number, sha256))
                signed = number + 1
            number, sha256 = number + 1, events.line_sha256(line)
        except InvalidSignature:
            raise BadDeposit(f"{where} is a checkpoint whose signature does not verify") from None
        except (ValueError, KeyError, TypeError, RecursionError):
            raise BadDeposit(f"{where} is not an event") from None
    return Checked(number, signed, sha256)
