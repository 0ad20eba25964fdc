"""Says what today's rules find wrong with a deposit that an earlier release accepted."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from rdexfer.ledger import ReceivedDeposit
from rdexfer.model import codes
from rdexfer.model.chain import Resolution
from rdexfer.model.findings import Finding, Severity


def lasting_errors(findings: Iterable[Finding]) -> list[Finding]:
    """Return the errors in something that was accepted, except the one that a slow clock would cause."""
    return [f for f in findings if f.severity is Severity.ERROR and f.code != codes.WATERMARK_IN_FUTURE.name]


def objections(findings: Iterable[Finding], place: Resolution[ReceivedDeposit]) -> Iterator[Finding]:
    """Turn each reason why the deposit would not be accepted today into a warning."""
    code, start = codes.ACCEPTED_UNDER_EARLIER_RULES, "an earlier release accepted it, but this one would"
    if place.gap:
        yield code.finding(f"{start} hold it: it builds on {place.gap.needs}, which is not accepted")
    for error in lasting_errors(findings):
        warning = code.finding(f"{start} reject it: {error.code}: {error.message}")
        yield replace(warning, object=error.object, file=error.file, line=error.line)
