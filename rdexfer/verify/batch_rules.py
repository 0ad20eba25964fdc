"""Applies rules to batches of objects: the value rules, and any that a caller adds."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

from rdexfer.model import syntax
from rdexfer.model.findings import MAX_FINDINGS_PER_CODE, Code, Finding, Findings
from rdexfer.model.objects import IDN_TABLE, Comparison, ObjectType, Property
from rdexfer.model.policy import Policy
from rdexfer.model.screens import positions_of
from rdexfer.model.value_rules import NOT_ALLOCATED, ValueRule
from rdexfer.reader.batches import ChildRows, ObjectBatch
from rdexfer.reader.records import Selection

Fault = tuple[int, Code, str]  # an object's position in its batch, and the finding's code and message


@dataclass
class Scan:
    """What extra rules found in a deposit's objects, or in a part of them."""

    findings: Findings = field(default_factory=Findings)
    counts: Counter[tuple[str, str]] = field(default_factory=Counter)  # by the kind's name and the model
    policies: dict[Policy, None] = field(default_factory=dict)
    idn_tables: set[str] = field(default_factory=set)  # those that the rules look for and the deposit has
    unread: dict[str, Finding] = field(default_factory=dict)  # why, by the kind's name

    def count(self, kind: ObjectType) -> int:
        """Return the number of objects of one type, in both models."""
        return self.counts[kind.name, "xml"] + self.counts[kind.name, "csv"]

    def add(self, other: "Scan") -> None:
        """Add what was found in another part of the deposit."""
        self.findings.extend(other.findings)
        self.counts += other.counts
        self.policies |= other.policies
        self.idn_tables |= other.idn_tables


class ExtraRules(Protocol):
    """Rules that the verifier applies to the XML objects as it reads them. They must be picklable."""

    @property
    def selection(self) -> Selection:
        """The properties that the rules read."""

    def check(self, batches: Iterable[ObjectBatch]) -> Scan:
        """Return what the rules find in these objects."""

    def replaces(self, code: Code, kind: str, name: str) -> bool:
        """Return whether these rules report, in both models, what a value rule would for this property."""


def faults_of(rule: ValueRule, batch: ObjectBatch) -> Iterator[Fault]:
    """Yield the objects of `batch` that break `rule`."""
    if batch.kind.by_name[rule.name].table is not None:
        rows = batch.rows(rule.name)
        if rule.name in rows.columns:
            yield from ((rows.parents[row], rule.code, message) for row, message in rule.faults(rows.column))
    elif faults := list(rule.faults(batch.column)):
        excused = with_status(batch, NOT_ALLOCATED) if rule.only_if_allocated else set()
        yield from ((row, rule.code, message) for row, message in faults if row not in excused)


def with_status(batch: ObjectBatch, status: str) -> set[int]:
    """Return the positions of the objects that have `status`."""
    rows = batch.rows("status")
    return {rows.parents[row] for row in positions_of({status}, rows.column("status"))}


def with_repeats(rows: ChildRows, name: str) -> list[int]:
    """Return the positions of the objects in two of whose rows the property `name` is the same."""
    if len(set(rows.parents)) == len(rows.parents):
        return []
    pairs = Counter(zip(rows.parents, rows.column(name), strict=True))
    return list(dict.fromkeys(parent for (parent, _), number in pairs.items() if number > 1))


def add_faults(findings: Findings, faults: Iterable[tuple[ObjectBatch, Iterable[Fault]]]) -> None:
    """Add a finding for each fault, in the order of the objects' lines."""
    by_code: dict[Code, list[tuple[int, int, str, ObjectBatch]]] = {}
    for batch, own in faults:
        last = None
        for position, code, message in own:
            if code is not last:  # hashing a code is slow
                last, found = code, by_code.setdefault(code, [])
            found.append((batch.lines[position], position, message, batch))
    for code, found in sorted(by_code.items(), key=lambda item: item[0].name):
        found.sort(key=lambda fault: fault[:2])
        for line, position, message, batch in found[:MAX_FINDINGS_PER_CODE]:
            label = batch.column(batch.kind.label or "")[position]
            name = object_name(batch.kind, batch.model, label)
            findings.add(code.finding(message, object=name, file=batch.file, line=line))
        findings.add_unlisted(code, len(found[MAX_FINDINGS_PER_CODE:]))


def object_name(kind: ObjectType, model: str, label: str | None) -> str:
    """Return what a finding calls an object: its type, and its identifier if that is safe to show."""
    if not label:
        return kind.name
    # In CSV, a malformed identifier may be another column's value, such as an address.
    if model == "xml" or kind is IDN_TABLE:
        is_safe = True
    elif kind.fields[0].form is Comparison.DNS_NAME:
        is_safe = syntax.is_host_name(label)
    else:
        is_safe = syntax.is_client_id(label) and "@" not in label
    return f"{kind.name} {label}" if is_safe else kind.name


def merged(*selections: Selection) -> Selection:
    """Return a selection with the properties of all of these."""
    whole: dict[str, dict[str, Property]] = {}
    for selection in selections:
        for kind, properties in selection.items():
            whole.setdefault(kind, {}).update({each.name: each for each in properties})
    return {kind: list(properties.values()) for kind, properties in whole.items()}
