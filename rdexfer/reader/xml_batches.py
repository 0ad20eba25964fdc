"""Reads a fragment of XML as batches of objects, by patterns where it can and with libxml2 for the rest.

Each run of recognised objects is replaced by a marker element and its line breaks, and libxml2 parses what is
left. That proves that the objects were really members of `<contents>`, under the namespaces that the
patterns assumed, and not inside a comment or another element. If that fails, libxml2 reads it all.
"""

import secrets
import threading
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import accumulate, repeat
from operator import add

from lxml import etree

from rdexfer.model.findings import FatalFinding
from rdexfer.model.namespaces import local_name
from rdexfer.model.objects import CONTENTS
from rdexfer.reader.batches import ObjectBatch
from rdexfer.reader.patterns.compiler import PatternPlan, compile_object
from rdexfer.reader.patterns.content_model import NotRegular, Requirement, element_model, with_requirement
from rdexfer.reader.patterns.extraction import Normalize, extract
from rdexfer.reader.patterns.spelling import Scope, Spelling
from rdexfer.reader.records import Record, Selection, tidy
from rdexfer.reader.schemas import SchemaSet
from rdexfer.reader.xml_records import XmlRecordReader
from rdexfer.reader.xml_split import XmlFragment

MIN_BYTES_FOR_PATTERNS = 2 * 1024 * 1024  # for a smaller file, compiling them costs more than they save
MAX_COMPILATIONS = 60  # for one reader, so that a document that keeps changing its style stays linear
_MARKER = f"run-{secrets.token_hex(8)}"  # no document can guess it


@dataclass
class RecognisedObjects:
    """The objects with one tag that a pattern has matched."""

    batch: ObjectBatch
    sources: list[str]  # each object as it is written, with the space after it


@dataclass
class ParsedFragment:
    """A fragment as the objects that patterns recognised, which are valid, and a tree of everything else."""

    piece: XmlFragment  # the text that `root` was parsed from. Its lines are those of the original.
    root: etree._Element
    recognised: dict[str, RecognisedObjects] = field(default_factory=dict)  # by tag
    # The members of <contents> in order, if any were recognised: an element, or a run's tag and length.
    members: list[etree._Element | tuple[str, int]] = field(default_factory=list)


class XmlBatchReader:
    """Reads the properties in `selection` from the fragments of one document. Threads may share it.

    An object is recognised only if it also meets `requirements`, and its tag is not in `not_by_pattern`.
    """

    def __init__(
        self,
        schemas: SchemaSet,
        selection: Selection,
        normalize: Normalize = tidy,
        *,
        use_patterns: bool = True,
        requirements: Collection[Requirement] = (),
        not_by_pattern: Collection[str] = (),
    ) -> None:
        self._schemas = schemas
        self._selection = selection
        self._normalize = normalize
        self._records = XmlRecordReader(selection, normalize)
        self._requirements = requirements
        tags = [tag for tag, kind in schemas.kinds.items() if kind.key and tag not in not_by_pattern]
        self._tags = tags if use_patterns else []  # the last seen first
        self._lock = threading.Lock()
        self._spelling = Spelling()
        self._scope: Scope | None = None
        self._plans: dict[str, PatternPlan | None] = {}  # for the tags that the document has shown
        self._compilations = 0

    def parse(self, piece: XmlFragment, *, keep_blanks: bool = False) -> ParsedFragment:
        """Parse a fragment. Raises `FatalFinding` if it is not well-formed."""
        text = _plain_text(piece.data) if self._tags else None
        if text is None:
            return ParsedFragment(piece, piece.parse(keep_blanks=keep_blanks))
        parsed = self._parse(piece, text, keep_blanks)
        return self._parse(piece, text, keep_blanks) if self._learn(parsed) else parsed

    def batches(self, parsed: ParsedFragment) -> dict[str, ObjectBatch]:
        """Return all the fragment's objects of the selected types, valid or not, by the type's name."""
        kinds, piece = self._schemas.kinds, parsed.piece
        members = parsed.members or _members(parsed.root, self._schemas)
        # Where each type's objects come from, in order: a recognised tag or None for the tree, and how many.
        runs: dict[str, list[tuple[str | None, int]]] = {}
        records: dict[str, list[Record]] = {}
        for member in members:
            kind = kinds.get(member[0] if isinstance(member, tuple) else member.tag)
            if kind is None or kind.name not in self._selection:
                continue
            if isinstance(member, tuple):
                runs.setdefault(kind.name, []).append(member)
            else:
                runs.setdefault(kind.name, []).append((None, 1))
                record = self._records.read(kind, member, piece.file, piece.line_of(member))
                records.setdefault(kind.name, []).append(record)
        batches = {}
        for name, own in runs.items():
            sources = {
                tag: parsed.recognised[tag].batch if tag else ObjectBatch.of_records(records[name])
                for tag in dict.fromkeys(tag for tag, _ in own)
            }
            batches[name] = _interleaved(sources, own)
        return batches

    def _parse(self, piece: XmlFragment, text: str, keep_blanks: bool) -> ParsedFragment:
        with self._lock:
            scope, plans = self._scope, [(tag, plan) for tag in self._tags if (plan := self._plans.get(tag))]
        recognised: dict[str, RecognisedObjects] = {}
        runs: list[tuple[str, int]] = []
        for tag, plan in plans:
            parts = plan.pattern.split(text)
            if len(parts) > 1:
                text, recognised[tag] = self._recognised(piece, tag, plan, parts, runs)
        parsed = None
        if recognised:
            parsed = self._with_markers(replace(piece, data=text.encode()), runs, scope, keep_blanks)
        if parsed is None:
            return ParsedFragment(piece, piece.parse(keep_blanks=keep_blanks))
        parsed.recognised = recognised
        with self._lock:
            self._tags = sorted(self._tags, key=lambda tag: tag not in recognised)
        return parsed

    def _with_markers(
        self, rest: XmlFragment, runs: list[tuple[str, int]], scope: Scope | None, keep_blanks: bool
    ) -> ParsedFragment | None:
        """Parse what is left of a fragment, and take the markers out. Return None if one is misplaced."""
        try:
            root = rest.parse(keep_blanks=keep_blanks)
        except FatalFinding:
            return None
        marker = f"{{*}}{_MARKER}"
        sections = (section for section in _sections(root, self._schemas) if section.nsmap == scope)
        if sum(len(section.findall(marker)) for section in sections) != len(runs):
            return None
        members: list[etree._Element | tuple[str, int]] = [
            runs[int(member.attrib["run"])] if local_name(member.tag) == _MARKER else member
            for member in _members(root, self._schemas)
        ]
        etree.strip_elements(root, marker, with_tail=False)
        return ParsedFragment(rest, root, members=members)

    def _recognised(
        self, piece: XmlFragment, tag: str, plan: PatternPlan, parts: list[str], runs: list[tuple[str, int]]
    ) -> tuple[str, RecognisedObjects]:
        """Return the text with markers in place of the objects, and the objects. Adds to `runs`."""
        stride = len(plan.groups) + 1
        gaps, sources = parts[::stride], parts[1::stride]
        breaks = list(map(str.count, sources, repeat("\n")))
        starts = (
            [0, *(number for number in range(1, len(sources)) if gaps[number])] if any(gaps[1:-1]) else [0]
        )
        rest: list[str] = []
        lines: list[int] = []
        line = piece.line
        for start, end in zip(starts, [*starts[1:], len(sources)], strict=True):
            *own_lines, line = accumulate(breaks[start:end], initial=line + gaps[start].count("\n"))
            lines += own_lines
            rest += gaps[start], f'<{_MARKER} run="{len(runs)}"/>', "\n" * (line - own_lines[0])
            runs.append((tag, end - start))
        rest.append(gaps[-1])
        if plan.may_wrap_start_tag:  # libxml2 gives the line on which a start tag ends
            in_tags = (source.count("\n", 0, source.index(">")) for source in sources)
            lines = list(map(add, lines, in_tags))
        columns, tables = extract(plan, parts, self._normalize, b"&" in piece.data)
        batch = ObjectBatch(self._schemas.kinds[tag], "xml", piece.file, lines, columns, tables)
        return "".join(rest), RecognisedObjects(batch, sources)

    def _learn(self, parsed: ParsedFragment) -> bool:
        """Adapt the patterns to the objects that they missed, and return whether any has changed."""
        missed = [member for member in _members(parsed.root, self._schemas) if member.tag in self._tags]
        if not missed or self._compilations >= MAX_COMPILATIONS:
            return False
        with self._lock:
            scope = missed[0].getparent().nsmap  # type: ignore[union-attr]
            tags = {member.tag for member in missed}
            if self._spelling.learn(parsed.piece.data.decode()) or scope != self._scope:
                # The patterns of other tags stay, unless they assume other namespaces.
                self._plans = self._plans if scope == self._scope else {}
                self._scope = scope
            else:
                tags -= self._plans.keys()
            plans = {tag: self._compile(tag, scope) for tag in tags}
            has_changed = any(plan and plan != self._plans.get(tag) for tag, plan in plans.items())
            self._plans |= plans
        return has_changed

    def _compile(self, tag: str, scope: Scope) -> PatternPlan | None:
        self._compilations += 1
        try:
            model = element_model(self._schemas, tag)
            for requirement in self._requirements:
                if requirement.path[0] == self._schemas.kinds[tag].xml_tag:
                    model = with_requirement(model, requirement)
            return compile_object(model, self._records.paths(self._schemas.kinds[tag]), self._spelling, scope)
        except NotRegular:
            return None


def _plain_text(data: bytes) -> str | None:
    """Return the fragment as text, or None if it has characters that the patterns do not look for."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        return None
    if not text.isascii() and ("\ufffe" in text or "\uffff" in text):  # XML forbids these two
        return None
    # A carriage return by itself would make libxml2 count the lines differently.
    return None if "\r" in text and text.count("\r") != text.count("\r\n") else text


def _sections(root: etree._Element, schemas: SchemaSet) -> Iterator[etree._Element]:
    """Yield the elements whose children are objects: `<contents>`, or in the draft of 2011 its wrappers."""
    for contents in root.iterchildren(CONTENTS):
        if schemas.format.wrapped:
            yield from contents.iterchildren(*schemas.wrapper_tags)
        else:
            yield contents


def _members(root: etree._Element, schemas: SchemaSet) -> Iterator[etree._Element]:
    """Yield the members of `<contents>`, and of any wrappers in it."""
    for contents in root.iterchildren(CONTENTS):
        for member in contents:
            if member.tag in schemas.wrapper_tags:
                yield from member
            else:
                yield member


def _interleaved(
    sources: Mapping[str | None, ObjectBatch], runs: list[tuple[str | None, int]]
) -> ObjectBatch:
    """Return one batch that takes the next objects of the source that each run names."""
    together = reduce(ObjectBatch.followed_by, sources.values())
    if len(sources) == 1:
        return together
    next_of = dict(zip(sources, accumulate(map(len, sources.values()), initial=0), strict=False))
    positions: list[int] = []
    for source, count in runs:
        positions += range(next_of[source], next_of[source] + count)
        next_of[source] += count
    return together.taken(positions)
