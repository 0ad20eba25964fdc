"""Reads a deposit's objects once, and checks each against the suite's rules."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field

from lxml import etree

from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Findings
from rdexfer.model.objects import CONTENTS, IDN_TABLE, OBJECT_TYPES, POLICY, Comparison, ObjectType
from rdexfer.model.policy import Policy, read_policy
from rdexfer.reader.manifest import Manifest
from rdexfer.reader.records import Record
from rdexfer.reader.xml_records import XmlRecordReader
from rdexfer.reader.xml_split import XmlFragment, read_fragments
from rdexfer.rst import syntax
from rdexfer.rst.csv_objects import has_stray_quote
from rdexfer.rst.rules import Rules
from rdexfer.verify.csv_batches import csv_batches
from rdexfer.verify.policies import MAX_POLICIES
from rdexfer.verify.run import VerifyRun


@dataclass
class Scan:
    """What was found in a deposit's objects, or in a part of them."""

    findings: Findings = field(default_factory=Findings)
    counts: Counter[tuple[str, str]] = field(default_factory=Counter)  # by the kind's name and the model
    policies: dict[Policy, None] = field(default_factory=dict)
    idn_tables: set[str] = field(default_factory=set)  # those of the TLD's that the deposit has
    unread: dict[str, str] = field(default_factory=dict)  # why, by the kind's name

    def count(self, kind: ObjectType) -> int:
        """Return the number of objects of one type, in both models."""
        return self.counts[kind.name, "xml"] + self.counts[kind.name, "csv"]

    def add(self, other: "Scan") -> None:
        """Add what was found in another part of the deposit."""
        self.findings.extend(other.findings)
        self.counts += other.counts
        self.policies |= other.policies
        self.idn_tables |= other.idn_tables


def scan(job: VerifyRun, manifest: Manifest, rules: Rules, idn_tables: frozenset[str]) -> Scan:
    """Check every object against `rules`. Raises `FatalFinding` if the XML cannot be read."""
    reader, whole = XmlRecordReader(rules.selection), Scan()

    def check(objects: Iterable[Record]) -> Scan:
        part = Scan()
        for found in objects:
            part.counts[found.kind.name, found.model] += 1
            if found.kind is IDN_TABLE:
                part.idn_tables |= {found.one("id").lower()} & idn_tables
            if rule := rules.by_kind.get(found.kind.name):
                for code, message in rule(found):
                    part.findings.add(
                        code.finding(message, object=_name(found), file=found.file, line=found.line)
                    )
        return part

    def xml_records(piece: XmlFragment, root: etree._Element) -> Iterator[Record]:
        kinds = job.profile.kinds
        for section in root.iterchildren(CONTENTS):
            for member in section:
                if kind := kinds.get(member.tag):
                    yield reader.read(kind, member, piece.file, piece.line_of(member))

    def read(piece: XmlFragment) -> Scan:
        root = piece.parse(keep_blanks=False)
        part = check(xml_records(piece, root))
        part.policies = dict.fromkeys(map(read_policy, root.iterfind(f"{CONTENTS}/{POLICY}")))
        job.advance(piece.size)
        return part

    # The rules are Python, so threads would only wait for each other.
    options = job.options
    with closing(
        read_fragments(job.xml, read, piece_bytes=options.piece_bytes, exact=options.exact_cuts)
    ) as parts:
        for part in parts:
            whole.add(part)
            if len(whole.policies) > MAX_POLICIES:
                raise FatalFinding(
                    codes.CONTENT_LIMIT_EXCEEDED.finding(f"there are over {MAX_POLICIES} policies")
                )

    for kind in OBJECT_TYPES:
        definitions = [d for d in manifest.definitions if d.kind is kind and not d.deletes]
        try:
            batches = csv_batches(job, kind, definitions, rules.selection.get(kind.name, ()))
            whole.add(check(record for batch in batches for record in batch.records()))
        except FatalFinding as refusal:
            whole.unread[kind.name] = f"{refusal.finding.file}: {refusal.finding.message}"
    return whole


def _name(record: Record) -> str:
    """Return what a finding calls the object: its type, and its identifier if that is safe to show."""
    kind = record.kind
    label = record.one(kind.label or "")
    # In CSV, an identifier that is not of its form may be another column's value, such as an address.
    if record.model == "xml" or kind is IDN_TABLE:
        is_safe = True
    elif kind.fields[0].form is Comparison.DNS_NAME:
        is_safe = syntax.is_host_name(label)
    else:
        is_safe = syntax.is_client_id(label)
    return f"{kind.name} {label}".strip() if is_safe else kind.name


def stray_quotes(job: VerifyRun, manifest: Manifest) -> Findings:
    """Return a finding for each CSV file that has a quote in an unquoted field. All must be readable."""
    findings = Findings()
    for definition in (definition for definition in manifest.definitions if not definition.deletes):
        for file in definition.files:
            if has_stray_quote(job, definition, file):
                message = "a field that is not in quotes has a quote in it, which RFC 4180 forbids"
                findings.add(codes.INVALID_CSV.finding(message, file=file.reference))
    return findings
