"""The agent's signed answer to a deposit."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from pydantic import AwareDatetime

from rdexfer import stored
from rdexfer.files import FileDigest
from rdexfer.model.findings import Finding
from rdexfer.openpgp import Engine
from rdexfer.ryde import signed

VERSION = 1
SUFFIX = ".receipt"
MAX_RECEIPT_BYTES = 16 * 1024 * 1024

# `refused` is for an upload that was not shown to be the depositor's, and so never became a deposit.
# `held` is never final: the deposit waits for its base or, with serial 0, for a key to decrypt it.
Verdict = Literal["accepted", "superseded", "held", "rejected", "refused"]


@dataclass(frozen=True)
class Receipt:
    """The agent's verdict on a deposit, with the digests of the files that it received."""

    agent: str
    deposit: str  # the first piece's name, without its extension
    verdict: Verdict
    serial: int  # rises with each new verdict on these files, so an old receipt cannot undo a newer one
    issued_at: AwareDatetime
    files: tuple[FileDigest, ...]
    members: tuple[FileDigest, ...]
    findings: tuple[Finding, ...]


def sign_receipt(engine: Engine, receipt: Receipt) -> bytes:
    return signed.attach(engine, stored.dump("receipt", VERSION, stored.fields_of(receipt)))


def read_receipt(engine: Engine, data: bytes, signers: Collection[str], name: str) -> Receipt:
    """Check a receipt's signature, and only then parse it."""
    document, signature = signed.detach(data, name)
    engine.verify(lambda: [document], signature, signers, name=name)
    return stored.from_fields(Receipt, stored.load("receipt", VERSION, document, name), name)
