"""Finds exports whose contents are not what their name says, though they may be valid. No I/O."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import NamedTuple

from rdexfer.ledger import SentDeposit, SentState
from rdexfer.ledger.exports import Export
from rdexfer.model import codes
from rdexfer.model.envelope import Envelope
from rdexfer.model.findings import Finding
from rdexfer.model.names import THIN
from rdexfer.model.objects import DOMAIN

_DOMAIN_URIS = DOMAIN.xml_uri, DOMAIN.csv_uri


def contacts_in_thin_file(type: str, counts: Mapping[str, int], way_out: str) -> Finding | None:
    """Return an error if verification counted contact objects in a thin file."""
    contacts = sum(number for uri, number in counts.items() if "contact" in uri.lower())
    if type != THIN or not contacts:
        return None
    return codes.THIN_EXPORT_HAS_CONTACTS.finding(
        f"it would go as a thin file, but has {contacts} contacts, which are personal data. Make the file "
        f"with `rdexfer thin`, or rename it if it is the FULL; to let the contacts go, use {way_out}"
    )


def doubtful_fulls(exports: Sequence[Export], history: Sequence[SentDeposit]) -> dict[str, Finding]:
    """Return, by path, an error for each export that would go as a FULL but seems to be a part of one."""
    looks_thin = codes.EXPORT_LOOKS_THIN.finding(
        "its header counts no hosts or contacts, unlike the TLD's other deposits, so it seems to be a "
        "thin (BRDA) file. Put _thin_ in its name; if it is the FULL, use `rdexfer registry send-anyway`"
    )
    thin = dict.fromkeys(_seem_thin(exports, history), looks_thin)
    return thin | _with_far_fewer_domains([e for e in exports if e.path not in thin], history)


class _StandingFull(NamedTuple):
    """A date's current FULL, which a later export would replace."""

    name: str
    export_number: int
    resend: int
    domains: int


def _with_far_fewer_domains(exports: Sequence[Export], history: Sequence[SentDeposit]) -> dict[str, Finding]:
    """Return an error for each FULL with under half the domains of the one that it would displace."""
    sent = [d for d in history if d.type == "full" and d.state is not SentState.INVALID]
    sent_contents = {deposit.content_sha256 for deposit in sent}
    standing: dict[date, _StandingFull] = {}
    for deposit in sorted(sent, key=lambda d: (d.export_number, d.revision)):
        counted = sum(number for uri, number in deposit.counts.items() if uri in _DOMAIN_URIS)
        standing[deposit.date] = _StandingFull(deposit.name, deposit.export_number, deposit.revision, counted)
    found = {}
    for export in sorted(exports, key=lambda export: export.number):
        other = standing.get(export.date)
        if export.type != "full" or not export.envelope.counts:
            continue
        if other and export.number <= other.export_number:
            continue
        domains, resend = _domains_in_header(export.envelope), export.envelope.resend or 0
        is_intended = export.override is not None or export.sha256 in sent_contents
        if other and 2 * domains < other.domains and resend <= other.resend and not is_intended:
            found[export.path] = codes.EXPORT_HAS_FEWER_DOMAINS.finding(
                f"it counts {domains} domains, and would take the place of {other.name}, which has "
                f"{other.domains}. If it is one registrar's thick file, move it away; if it is the FULL, "
                "give it a higher resend or use `rdexfer registry send-anyway`"
            )
        else:
            standing[export.date] = _StandingFull(export.path, export.number, resend, domains)
    return found


def _domains_in_header(envelope: Envelope) -> int:
    """Return the header's total of domains, or else the sum of its counts by registrar or by zone."""
    counts = [count for count in envelope.counts if count.uri in _DOMAIN_URIS]
    totals = [count for count in counts if count.rcdn is None and count.registrar_id is None]
    by_zone = [count for count in counts if count.registrar_id is None]
    return sum(count.value for count in totals or by_zone or counts)


def _seem_thin(exports: Sequence[Export], history: Iterable[SentDeposit]) -> set[str]:
    """Return the paths of the FULLs without hosts and contacts, in a TLD whose last deposit had some."""
    sent = [d for d in history if d.deposit_type is not None and d.state is not SentState.INVALID]
    with_more = {d.date for d in sent if _has_hosts_or_contacts(d.counts.items())}
    sent_without = {d.date for d in sent if d.type == "full" and not _has_hosts_or_contacts(d.counts.items())}
    sent_contents = {deposit.content_sha256 for deposit in sent}
    candidates = []
    for export in exports:
        counts = [(count.uri, count.value) for count in export.envelope.counts]
        if export.deposit_type is not None and _has_hosts_or_contacts(counts):
            with_more.add(export.date)
        elif export.type == "full" and counts and not export.override and export.sha256 not in sent_contents:
            candidates.append(export)
    found = set()
    for export in candidates:
        last = max((day for day in with_more if day <= export.date), default=None)
        if last is not None and not any(last <= day < export.date for day in sent_without):
            found.add(export.path)
    return found


def _has_hosts_or_contacts(counts: Iterable[tuple[str, int]]) -> bool:
    return any(value and ("host" in uri.lower() or "contact" in uri.lower()) for uri, value in counts)
