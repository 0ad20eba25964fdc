"""Reads one fragment of XML into findings and a row of identifiers for each object. Runs on the workers."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

from lxml import etree

from rdexfer.model import codes
from rdexfer.model.envelope import parse_date_time
from rdexfer.model.findings import Code, Findings
from rdexfer.model.keys import digest
from rdexfer.model.namespaces import local_name, token, with_prefixes
from rdexfer.model.objects import CONTENTS, DELETES, POLICY, ObjectType
from rdexfer.model.policy import Policy, read_policy
from rdexfer.reader.batches import Column, ObjectBatch
from rdexfer.reader.profile_types import XmlTypes, identify, unclear_delete
from rdexfer.reader.xml_batches import ParsedFragment, XmlBatchReader
from rdexfer.reader.xml_split import XmlFragment
from rdexfer.verify import validation
from rdexfer.verify.batch_rules import ExtraRules, Scan, merged
from rdexfer.verify.policies import Rule
from rdexfer.verify.tables import MANY, Role
from rdexfer.verify.xml_values import XmlValueChecks

# Far more than the schemas define. Each name takes memory, in our tables and in those of libxml2.
MAX_NAMES = 10_000

SEPARATOR = "\x1f"  # between the values of a row; XML cannot hold it
_ROW_END = "\x1e"
_PADDING = re.compile(f" ?([{SEPARATOR}{_ROW_END}{MANY}]) ?")

# A time of day without its "Z". Few fragments have one, and only theirs need their dates looked at.
_MAYBE_NOT_UTC = re.compile(rb"T\d\d:\d\d:\d\d[.\d]*+[^Z]")

NOT_UTC = 'the date does not end in "Z", which RFC 9022 section 4.1 requires'

_Rows = dict[tuple[str, Role], list[list[str]]]  # by the name of the type, and the role


def row_layout(kind: ObjectType) -> tuple[str, ...]:
    """Return the columns of the row for a standard object, or for a delete of one."""
    return "line", *(field.name for field in kind.fields if field.xml)


@dataclass
class FragmentResult:
    """What was found in one fragment."""

    size: int
    findings: Findings = field(default_factory=Findings)
    container_error: str | None = None
    rows: dict[tuple[str, Role], bytes] = field(default_factory=dict)  # by the kind's name
    tags: Counter[str] = field(default_factory=Counter)  # of the members of <contents>
    names: set[str] = field(default_factory=set)  # of its elements and attributes, if it is not valid
    has_deletes: bool = False
    policies: list[Policy] = field(default_factory=list)
    containers_lacking: set[Policy] = field(default_factory=set)
    containers_having: set[Policy] = field(default_factory=set)
    extra: Scan | None = None  # what the caller's extra rules found


class FragmentReader:
    """Reads the fragments of one deposit. It learns how the deposit is written, and threads may share it."""

    def __init__(
        self,
        types: XmlTypes,
        rules: Sequence[Rule],
        use_patterns: bool,
        is_thin: bool = False,
        extra: ExtraRules | None = None,
    ) -> None:
        self._types, self._rules, self._extra = types, rules, extra
        format = types.schemas.format
        self._values = XmlValueChecks(format, is_thin, extra)
        identifiers = {
            kind.name: [each for each in format.properties(kind) if each.name in row_layout(kind)]
            for kind in format.kinds
        }

        def reader(with_details: bool) -> XmlBatchReader:
            values = self._values.selection(with_details=with_details)
            return XmlBatchReader(
                types.schemas,
                merged(identifiers, values, extra.selection if extra else {}),
                use_patterns=use_patterns,
                requirements=[each for rule in rules for each in rule.requirements],
                not_by_pattern={tag for rule in rules for tag in rule.needs_tree},
            )

        self._detailed = reader(with_details=True)
        self._objects = reader(with_details=False)  # until a fragment needs the details

    def read(self, piece: XmlFragment) -> FragmentResult:
        """Validate a fragment, apply the policies and the value rules, and collect its identifiers."""
        reader = self._objects
        parsed = reader.parse(piece)
        result = _check_tree(parsed, self._types, self._rules)
        if len(result.names) > MAX_NAMES:
            return result
        batches = reader.batches(parsed)
        if reader is not self._detailed and self._values.needs_details(parsed, batches):
            self._objects = self._detailed
            return self.read(piece)
        result.tags.update({tag: len(objects.batch) for tag, objects in parsed.recognised.items()})
        for name, batch in batches.items():
            result.rows[name, Role.OBJECT] = _identifiers(batch)
        self._values.check(batches, result.findings)
        if self._extra:
            result.extra = self._extra.check(batches.values())
        if result.names:
            result.container_error = validation.container_error(parsed.root, self._types.schemas)
        return result


def _identifiers(batch: ObjectBatch) -> bytes:
    """Return a row for each object, as `row_layout` orders it."""
    columns: list[Iterable[str]] = [map(str, batch.lines)]
    for name in row_layout(batch.kind)[1:]:
        identifier = batch.kind.field(name)
        if not (identifier.many or identifier.table):
            columns.append(_filled(batch.column(name)))
        elif identifier.many or not batch.rows(name).parents:
            columns.append(batch.joined(name, MANY))
        else:  # only an invalid object has several
            columns.append([each and each.partition(MANY)[0] for each in batch.joined(name, MANY)])
    return ("\n".join(map(SEPARATOR.join, zip(*columns, strict=True))) + "\n").encode()


def _filled(column: Column) -> list[str]:
    """Return the column with "" in place of None. Most columns have every value, or none."""
    if all(column):
        return cast(list[str], column)
    return [value or "" for value in column] if any(column) else [""] * len(column)


def _check_tree(parsed: ParsedFragment, types: XmlTypes, rules: Sequence[Rule]) -> FragmentResult:
    """Check what no pattern has recognised, and collect the deletes and a profile's objects."""
    root, profile = parsed.root, types.schemas
    reader = _Reader(parsed.piece, types)
    valid = validation.is_valid(root, profile)
    if not valid:
        reader.result.names = {str(name) for each in root.iter("*") for name in (each.tag, *each.keys())}
        if len(reader.result.names) > MAX_NAMES:
            return reader.result
        for member, line, message in validation.object_errors(root, profile):
            reader.add(codes.SCHEMA_VALIDATION_ERROR, message, member, line)
    if profile.wrapper_tags:
        etree.strip_tags(root, *profile.wrapper_tags)
    reader.note_auth_info(root)
    reader.evaluate(root, rules)
    reader.check_dates(root)
    rows: _Rows = {}
    for section in root.iterchildren(DELETES):
        reader.read_deletes(section, rows)
    for section in root.iterchildren(CONTENTS):
        reader.read_contents(section, rows)
    reader.result.rows = {target: _encode(found) for target, found in rows.items() if found}
    return reader.result


class _Reader:
    """Collects the findings and rows of the part of a fragment that libxml2 has parsed."""

    def __init__(self, piece: XmlFragment, types: XmlTypes) -> None:
        self._piece = piece
        self._types = types
        self._profile = types.schemas
        self.result = FragmentResult(piece.size)

    def add(self, code: Code, message: str, element: etree._Element, line: int | None = None) -> None:
        place = self._piece.line + line - 1 if line else self._piece.line_of(element)
        self.result.findings.add(
            code.finding(message, object=self._name(element), file=self._piece.file, line=place)
        )

    def _name(self, element: etree._Element) -> str:
        """Return the type and key of the object that contains `element`."""
        around = (each for each in element.iterancestors() if each.tag not in self._profile.wrapper_tags)
        member = [element, *around][:-2] or [element]
        kind = self._profile.kinds.get(member[-1].tag)
        if kind is None or not kind.fields:
            return with_prefixes(member[-1].tag)
        label = kind.fields[0].xml or ""
        value = member[-1].get(label[1:]) if label.startswith("@") else member[-1].findtext(label)
        return f"{kind.name} {token(value)}".strip()

    def note_auth_info(self, root: etree._Element) -> None:
        tags = self._profile.format.auth_info
        if not tags:
            return
        for element in root.iter(*tags):
            message = "it has authInfo, a secret that RFC 9022 keeps out of escrow"
            self.add(codes.AUTH_INFO_ESCROWED, message, element)

    def evaluate(self, root: etree._Element, rules: Sequence[Rule]) -> None:
        """Report the elements that break a policy, and note which containers meet one."""
        lacking = []
        for rule in rules:
            if rule.having is None:
                lacking += [(element, rule) for element in rule.find(root, rule.lacking)]
            elif rule.find(root, rule.having):
                self.result.containers_having.add(rule.policy)
            elif rule.find(root, rule.lacking):
                self.result.containers_lacking.add(rule.policy)
        if lacking:
            order = {element: position for position, element in enumerate(root.iter())}
            for element, rule in sorted(lacking, key=lambda pair: order[pair[0]]):
                self.add(rule.code, rule.message, element)

    def read_deletes(self, section: etree._Element, rows: _Rows) -> None:
        self.result.has_deletes |= len(section) > 0
        for member in section:
            if kind := self._profile.deleted_kinds.get(member.tag):
                found, columns = rows.setdefault((kind.name, Role.DELETE), []), row_layout(kind)
                for name in member.iterchildren(*(kind.delete_tag(kind.field(n)) for n in kind.deleted_by)):
                    row = [str(self._piece.line_of(name))] + [""] * (len(columns) - 1)
                    row[columns.index(local_name(name.tag))] = name.text or ""
                    found.append(row)
            elif self._types.is_profile_delete(member):
                self._read_profile_delete(member, rows)

    def _read_profile_delete(self, delete: etree._Element, rows: _Rows) -> None:
        line, deletions = str(self._piece.line_of(delete)), list(self._types.deletions(delete))
        if not all(deletions):
            finding = unclear_delete(delete)
            self.result.findings.add(replace(finding, file=self._piece.file, line=int(line)))
        for each in filter(None, deletions):
            digests = (digest(each.value) if name == each.field else "" for name in each.kind.deleted_by)
            rows.setdefault((each.kind.name, Role.DELETE), []).append([line, *digests])

    def _read_profile_objects(self, section: etree._Element, tag: str, rows: _Rows) -> None:
        kind = self._types.profile[tag]
        objects = [element for element in section.iterchildren(tag) if self._types.type_of(element)]
        lines = (str(self._piece.line_of(element)) for element in objects)
        digests = (map(digest, identify(kind, objects, name)) for name in kind.deleted_by)
        rows.setdefault((kind.name, Role.OBJECT), []).extend(map(list, zip(lines, *digests, strict=True)))

    def check_dates(self, root: etree._Element) -> None:
        if not _MAYBE_NOT_UTC.search(self._piece.data):
            return
        for section in root.iterchildren(CONTENTS):
            for date in section.iter(*self._profile.date_tags):
                text = token(date.text)
                if not text.endswith("Z") and parse_date_time(text):
                    self.add(codes.DATE_NOT_UTC, f"{with_prefixes(date.tag)}: {NOT_UTC}", date)

    def read_contents(self, section: etree._Element, rows: _Rows) -> None:
        """Count the members of <contents>, and collect its policies and a profile's objects."""
        tags = _member_tags(section)
        self.result.tags += tags
        self.result.policies += map(read_policy, section.iterchildren(POLICY))
        for tag in tags:
            if tag in self._types.profile:
                self._read_profile_objects(section, tag, rows)


def _member_tags(section: etree._Element) -> Counter[str]:
    """Count the members by tag. Reading a tag is slow, and most fragments have only one."""
    size = len(section)
    if size and len(list(section.iterchildren(section[0].tag))) == size:
        return Counter({section[0].tag: size})
    return Counter(member.tag for member in section)


def _encode(rows: list[list[str]]) -> bytes:
    text = _ROW_END.join(map(SEPARATOR.join, rows))
    if any(space in text for space in " \t\r\n"):
        text = _PADDING.sub(r"\1", token(text))
    return (text.replace(_ROW_END, "\n") + "\n").encode()
