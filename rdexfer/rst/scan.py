"""One pass over a deposit's objects, holding each to the rules."""

from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, field

from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Findings
from rdexfer.model.objects import CONTENTS, IDN_TABLE, OBJECT_TYPES, POLICY, ObjectType
from rdexfer.model.policy import Policy, read_policy
from rdexfer.reader.manifest import Manifest
from rdexfer.reader.xml_split import XmlFragment, read_fragments
from rdexfer.rst.csv_objects import csv_objects, has_stray_quote
from rdexfer.rst.objects import Object, XmlReader
from rdexfer.rst.rules import Rules
from rdexfer.verify.policies import MAX_POLICIES
from rdexfer.verify.run import VerifyRun


@dataclass
class Scan:
    findings: Findings = field(default_factory=Findings)
    counts: Counter[tuple[str, str]] = field(default_factory=Counter)  # by the kind's name and the model
    policies: dict[Policy, None] = field(default_factory=dict)
    idn_tables: set[str] = field(default_factory=set)  # those of the TLD's that the deposit has
    unread: dict[str, str] = field(default_factory=dict)  # why, by the kind's name

    def count(self, kind: ObjectType) -> int:
        return self.counts[kind.name, "xml"] + self.counts[kind.name, "csv"]

    def take(self, other: "Scan") -> None:
        self.findings.extend(other.findings)
        self.counts += other.counts
        self.policies |= other.policies
        self.idn_tables |= other.idn_tables


def scan(job: VerifyRun, outline: Manifest, rules: Rules, idn_tables: frozenset[str]) -> Scan:
    """Raises `FatalFinding` if the XML cannot be read."""
    reader, whole = XmlReader(job.profile, rules.unwanted), Scan()

    def check(objects: Iterable[Object]) -> Scan:
        part = Scan()
        for found in objects:
            part.counts[found.kind.name, found.model] += 1
            if found.kind is IDN_TABLE:
                part.idn_tables |= {found.one("id").lower()} & idn_tables
            rule = rules.by_kind.get(found.kind.name)
            for code, message in rule(found) if rule else ():
                part.findings.add(code.finding(message, object=found.name, file=found.file, line=found.line))
        return part

    def read(piece: XmlFragment) -> Scan:
        root = piece.parse(keep_blanks=False)
        part = check(reader.objects(piece, root))
        part.policies = dict.fromkeys(map(read_policy, root.iterfind(f"{CONTENTS}/{POLICY}")))
        job.advance(piece.size)
        return part

    # The rules are Python, so threads would only wait for each other.
    options = job.options
    with closing(
        read_fragments(job.xml, read, piece_bytes=options.piece_bytes, exact=options.exact_cuts)
    ) as parts:
        for part in parts:
            whole.take(part)
            if len(whole.policies) > MAX_POLICIES:
                raise FatalFinding(
                    codes.CONTENT_LIMIT_EXCEEDED.finding(f"there are over {MAX_POLICIES} policies")
                )

    for kind in OBJECT_TYPES:
        definitions = [d for d in outline.definitions if d.kind is kind and not d.deletes]
        try:
            whole.take(check(csv_objects(job, kind, definitions, rules.unwanted)))
        except FatalFinding as refusal:
            whole.unread[kind.name] = f"{refusal.finding.file}: {refusal.finding.message}"
    return whole


def stray_quotes(job: VerifyRun, outline: Manifest) -> Findings:
    """For CSV files that are known to be readable."""
    findings = Findings()
    for definition in (definition for definition in outline.definitions if not definition.deletes):
        for file in definition.files:
            if has_stray_quote(job, definition, file):
                message = "a field that is not in quotes has a quote in it, which RFC 4180 forbids"
                findings.add(codes.INVALID_CSV.finding(message, file=file.reference))
    return findings
