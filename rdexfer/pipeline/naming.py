"""A deposit's name against its contents. The signature does not cover the name."""

from collections.abc import Iterator, Mapping
from pathlib import PurePosixPath

from rdexfer.model import codes
from rdexfer.model.envelope import DepositType, Envelope
from rdexfer.model.findings import Finding
from rdexfer.model.names import CHAIN_TYPES, DepositName, tld_in
from rdexfer.ryde.unseal import Unsealed


def spelling(standard_names: Mapping[str, str]) -> Iterator[Finding]:
    """Report each file whose name is not the standard one that it is mapped to."""
    for written, standard in standard_names.items():
        if written != standard:
            yield codes.NAME_NOT_STANDARD.finding(f"the file should be named {standard}", file=written)


def against_contents(name: DepositName, envelope: Envelope, member: str = "") -> Iterator[Finding]:
    """`member` is the XML's name in the tar: all that is signed of the TLD, in a deposit without a header."""
    day = envelope.watermark.date()
    bulk = name.type not in CHAIN_TYPES and envelope.type == DepositType.FULL
    proper = DepositName(
        envelope.tld or tld_in(member) or name.tld,
        day,
        name.type if bulk else envelope.type.lower(),
        name.revision,
    )
    days_off = abs((name.date - day).days)
    if (proper.tld, proper.type) != (name.tld, name.type) or days_off > 1:
        message = f"it holds a {envelope.type} of {proper.tld} for {day}, so it should be named {proper}.ryde"
        yield codes.NAME_CONTRADICTS_CONTENTS.finding(message, file=f"{name}.ryde")
    elif days_off:
        message = f"the watermark is on {day}, so it should be named {proper}.ryde"
        yield codes.NAME_DATE_ONE_DAY_OFF.finding(message, file=f"{name}.ryde")
    if (envelope.resend or 0) != name.revision:
        found = "no resend attribute" if envelope.resend is None else f'resend="{envelope.resend}"'
        yield codes.RESEND_DIFFERS.finding(f'expected resend="{name.revision}" as in the name, found {found}')


def unexpected_members(unsealed: Unsealed, envelope: Envelope) -> Iterator[Finding]:
    expected = {unsealed.xml.name, unsealed.checksums, *(str(PurePosixPath(f)) for f in envelope.csv_files)}
    for member in unsealed.members:
        if member.name not in expected:
            yield codes.UNEXPECTED_MEMBER.finding("the deposit does not refer to this file", file=member.name)
