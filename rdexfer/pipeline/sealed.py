"""Opens an authenticated deposit and checks its file names against its contents.

The agent, `open` and `verify FILE.ryde` all come through `open_sealed`, so they give the same findings.
The checks are needed because a signature covers a file's bytes but not its name.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from rdexfer.config import Limits
from rdexfer.files import FileDigest
from rdexfer.model import codes
from rdexfer.model.envelope import DepositType, Envelope
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.model.names import CHAIN_TYPES, DepositName, bulk_type_in, is_tld, tld_in
from rdexfer.openpgp import Engine
from rdexfer.reader.manifest import read_envelope
from rdexfer.ryde.authenticate import Authenticated
from rdexfer.ryde.file_names import parse_file_name
from rdexfer.ryde.unseal import Unsealed, unseal

NAME_PATTERN = "{tld}_{YYYY-MM-DD}_{type}_S{n}_R{rev}"


@dataclass(frozen=True)
class OpenedDeposit:
    """What `open_sealed` found in a deposit, as far as it could be opened."""

    unsealed: Unsealed | None = None  # None if it could not be decrypted and unpacked
    envelope: Envelope | None = None  # None if, besides, the XML's envelope could not be read
    failure: Finding | None = None  # why there is no envelope
    checks: tuple[Finding, ...] = ()  # the findings about its names and its packing
    name_contradicts_contents: bool = False
    proper_name: DepositName | None = None  # for a misnamed deposit, the name that its contents call for

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Return the findings of the checks, and then the failure if there is one."""
        return (*self.checks, self.failure) if self.failure else self.checks

    @property
    def xml(self) -> Path | None:
        """Return the path of the deposit's XML, or None if its envelope could not be read."""
        return self.unsealed.xml if self.unsealed and self.envelope else None

    @property
    def members(self) -> tuple[FileDigest, ...]:
        """Return the files of the tar, or none if it could not be unpacked."""
        return self.unsealed.members if self.unsealed else ()

    @property
    def content_sha256(self) -> str | None:
        """Return the digest of the unpacked files, or None if there are none."""
        return self.unsealed.content_sha256 if self.unsealed else None


def open_sealed(
    engine: Engine,
    signed: Authenticated,
    file_names: Sequence[str],
    into: Path,
    limits: Limits,
    default_tld: str | None = None,
) -> OpenedDeposit:
    """Decrypt and unpack a deposit into the empty folder `into`, and check its names against its contents.

    `file_names` are those of its .ryde and .sig files as they arrived. `default_tld` is used only to suggest
    a name for a misnamed deposit that states no TLD. A fault of the deposit is returned as a finding; a
    local fault, such as a missing secret key, raises `Retryable`.
    """
    opened = _unpack(engine, signed, into, limits)
    first = parse_file_name(file_names[0])
    name = first.deposit if first else None
    checks = list(_misspellings(file_names)) if name else []
    if opened.unsealed:
        checks += opened.unsealed.findings

    contradicts, proper = False, None
    if opened.unsealed and opened.envelope:
        envelope = opened.envelope
        # A deposit in a draft format has no header, so the XML's name is all that is signed of its TLD.
        tld = envelope.tld or tld_in(opened.unsealed.xml.name)
        if name is None:
            bulk_type = bulk_type_in(file_names[0]) or bulk_type_in(opened.unsealed.xml.name)
            proper = _name_for(envelope, tld or default_tld, bulk_type)
        else:
            expected = _expected_name(name, envelope, tld)
            contradicts = _contradicts(name, expected)
            checks += _name_findings(name, expected, envelope)
        checks += _unexpected_members(opened.unsealed, envelope)
    if name is None:
        checks.append(misnamed(file_names[0], proper))
    return replace(opened, checks=tuple(checks), name_contradicts_contents=contradicts, proper_name=proper)


def misnamed(file_name: str, proper: DepositName | None) -> Finding:
    """Return the finding for a file whose name does not follow Specification 2, A.5."""
    message = f"it should be named {proper or NAME_PATTERN}.ryde, with its .sig"
    return codes.INVALID_FILENAME.finding(message, file=file_name)


def _unpack(engine: Engine, signed: Authenticated, into: Path, limits: Limits) -> OpenedDeposit:
    unsealed = None
    try:
        unsealed = unseal(engine, signed, into, limits)
        return OpenedDeposit(unsealed, read_envelope(unsealed.xml, engine.progress))
    except FatalFinding as error:
        return OpenedDeposit(unsealed, failure=error.finding)


def _misspellings(file_names: Sequence[str]) -> Iterator[Finding]:
    for written in file_names:
        name = parse_file_name(written)
        if name and written != name.standard:
            yield codes.NAME_NOT_STANDARD.finding(f"the file should be named {name.standard}", file=written)


def _name_for(envelope: Envelope, tld: str | None, bulk_type: str | None) -> DepositName | None:
    """Return the name that a deposit should have, or None without a valid TLD.

    A bulk data file says that it is a FULL. Under a FULL's name it would take the place of the real one.
    """
    if tld is None or not is_tld(tld):
        return None
    type = bulk_type if bulk_type and envelope.type is DepositType.FULL else envelope.type.lower()
    return DepositName(tld, envelope.watermark.date(), type, envelope.resend or 0)


def _expected_name(name: DepositName, envelope: Envelope, tld: str | None) -> DepositName:
    """Return `name` with the TLD, date and type that the contents have."""
    is_bulk_data = name.type not in CHAIN_TYPES and envelope.type == DepositType.FULL
    type = name.type if is_bulk_data else envelope.type.lower()
    return DepositName(tld or name.tld, envelope.watermark.date(), type, name.revision)


def _contradicts(name: DepositName, expected: DepositName) -> bool:
    """Tell whether `name` is that of another deposit. A date that is one day off is tolerated."""
    return (name.tld, name.type) != (expected.tld, expected.type) or abs((name.date - expected.date).days) > 1


def _name_findings(name: DepositName, expected: DepositName, envelope: Envelope) -> Iterator[Finding]:
    advice = f"so it should be named {expected}.ryde"
    if _contradicts(name, expected):
        message = f"it holds a {envelope.type} of {expected.tld} for {expected.date}, {advice}"
        yield codes.NAME_CONTRADICTS_CONTENTS.finding(message, file=f"{name}.ryde")
    elif name.date != expected.date:
        message = f"the watermark is on {expected.date}, {advice}"
        yield codes.NAME_DATE_ONE_DAY_OFF.finding(message, file=f"{name}.ryde")
    if (envelope.resend or 0) != name.revision:
        found = "no resend attribute" if envelope.resend is None else f'resend="{envelope.resend}"'
        yield codes.RESEND_DIFFERS.finding(f'expected resend="{name.revision}" as in the name, found {found}')


def _unexpected_members(unsealed: Unsealed, envelope: Envelope) -> Iterator[Finding]:
    expected = {unsealed.xml.name, unsealed.checksums, *(str(PurePosixPath(f)) for f in envelope.csv_files)}
    for member in unsealed.members:
        if member.name not in expected:
            yield codes.UNEXPECTED_MEMBER.finding("the deposit does not refer to this file", file=member.name)
