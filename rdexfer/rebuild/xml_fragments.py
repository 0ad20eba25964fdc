"""Reads a chain's XML for the replay: the text of each member of `<contents>`, and the objects' keys.

Nearly all members are standard objects, which are copied as they are or not at all. So they stay text, and
only the rest of a fragment reaches the replay as a tree. For a large chain, worker processes do the reading.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from pathlib import Path

from rdexfer.model.envelope import FormatName
from rdexfer.model.formats import FORMATS
from rdexfer.model.keys import comparable
from rdexfer.model.objects import ObjectType, Property
from rdexfer.progress import Progress
from rdexfer.reader import xml_batches
from rdexfer.reader.batches import ObjectBatch
from rdexfer.reader.deposit_file import DepositFile
from rdexfer.reader.schemas import load_schemas
from rdexfer.reader.xml_batches import ParsedFragment, XmlBatchReader
from rdexfer.reader.xml_split import XmlFragment, read_fragments
from rdexfer.rebuild.xml_objects import Element, Members, ObjectKeys, column, sections
from rdexfer.rebuild.xml_writer import member_texts, serialize
from rdexfer.verify import Options
from rdexfer.verify.readers import reader_pool, uses_processes
from rdexfer.verify.run import VerifyRun

MAX_WORKERS = 4  # the one process that splits the XML and writes the result cannot keep more busy


@dataclass(frozen=True)
class Fragment:
    """A part of a deposit's XML."""

    root: Element  # without the standard objects
    sections: list[tuple[Element, Members]]  # each element whose children are objects


# Yields the fragments of one of the chain's files, and reports their bytes.
ReadXml = Callable[[Path, Progress], Iterator[Fragment]]


@dataclass(frozen=True)
class _ReadFragment:
    """A `Fragment` in a form that can be pickled."""

    rest: XmlFragment
    members: list[
        Members
    ]  # of each section. An empty `text` stands for the data of the fragment that was read.


@contextmanager
def chain_reader(
    chain: Sequence[DepositFile], options: Options, work: Path, details: Collection[str]
) -> Iterator[ReadXml]:
    """Provide a function that reads the chain's XML. The fields in `details` are read beside the keys."""
    format, xml_bytes = chain[0].outline.format, sum(deposit.outline.xml_bytes for deposit in chain)
    job = VerifyRun(chain[0].xml, replace(options, format=format.name), work)
    job.workers = min(job.workers, MAX_WORKERS) if uses_processes(job, xml_bytes) else 1
    use_patterns = xml_bytes >= xml_batches.MIN_BYTES_FOR_PATTERNS
    factory = partial(_FragmentReader, options.schemas, format.name, details, use_patterns)
    # After an error, the threads that use the pool must end before it does.
    with reader_pool(job, factory, xml_bytes) as read, ExitStack() as readings:

        def read_with_text(piece: XmlFragment) -> _ReadFragment:
            result = read(piece)
            members = [replace(each, text=each.text or piece.data) for each in result.members]
            return replace(result, members=members)

        def fragments(xml: Path, progress: Progress) -> Iterator[Fragment]:
            results = read_fragments(xml, read_with_text, mapper=job.map)
            for result in readings.enter_context(closing(results)):
                root = result.rest.parse()
                yield Fragment(root, list(zip(sections(root, format), result.members, strict=True)))
                progress(result.rest.size)

        yield fragments


class _FragmentReader:
    """Turns the members of a fragment into text, and takes the standard objects out of its tree."""

    def __init__(
        self, schemas: Sequence[Path], format: FormatName, details: Collection[str], use_patterns: bool
    ) -> None:
        profile = load_schemas(schemas, FORMATS[format])
        self._format = profile.format
        self._kinds = {tag: kind for tag, kind in profile.kinds.items() if kind.key}
        self._fields = {
            kind.name: {
                *kind.key,
                *kind.deleted_by,
                *filter(None, (kind.key_qualifier, kind.label)),
                *details,
            }
            for kind in self._kinds.values()
        }
        selection = {kind.name: _properties(kind, self._fields[kind.name]) for kind in self._kinds.values()}
        without_paths = [tag for tag, kind in self._kinds.items() if not selection[kind.name]]
        self._reader = XmlBatchReader(
            profile, selection, use_patterns=use_patterns, not_by_pattern=without_paths
        )

    def __call__(self, piece: XmlFragment) -> _ReadFragment:
        parsed = self._reader.parse(piece, keep_blanks=True)
        if parsed.recognised and not self._has_one_section(parsed):
            parsed = ParsedFragment(piece, piece.parse())  # the runs do not say which section they are in
        found = []
        for section in sections(parsed.root, self._format):
            found.append(self._members(section, parsed, piece.data))
            if found[-1].others:
                for element in [child for child in section if child.tag in self._kinds]:
                    section.remove(element)
            else:
                del section[:]
        return _ReadFragment(replace(piece, data=serialize(parsed.root)), found)

    def _has_one_section(self, parsed: ParsedFragment) -> bool:
        """Return whether all the members that the reader lists are children of the same section."""
        elements = [member for member in parsed.members if not isinstance(member, tuple)]
        return [list(section) for section in sections(parsed.root, self._format)] == [elements]

    def _members(self, section: Element, parsed: ParsedFragment, data: bytes) -> Members:
        texts: list[bytes] = []
        others: list[int] = []
        elements: dict[str, dict[int, Element]] = {}  # the standard objects in the tree, by tag and index
        recognised: dict[str, list[int]] = {}  # the indexes of the other standard objects, by tag
        in_order = parsed.members or list(section)
        serialized = iter(member_texts(section))
        for member in in_order:
            if isinstance(member, tuple):
                tag, count = member
                indexes = recognised.setdefault(tag, [])
                sources = parsed.recognised[tag].sources[len(indexes) : len(indexes) + count]
                indexes += range(len(texts), len(texts) + count)
                texts += map(str.encode, sources)
                continue
            if member.tag in self._kinds:
                elements.setdefault(member.tag, {})[len(texts)] = member
            else:
                others.append(len(texts))
            texts.append(next(serialized))
        objects = [
            ObjectKeys(tag, indexes, self._batch_columns(parsed.recognised[tag].batch))
            for tag, indexes in recognised.items()
        ]
        for tag, by_index in elements.items():
            kind, own = self._kinds[tag], list(by_index.values())
            columns = {name: column(kind, own, name) for name in self._fields[kind.name]}
            objects.append(ObjectKeys(tag, list(by_index), columns))
        text, start = b"".join(texts), 0
        # Usually the fragment has this very text, which then need not be sent back from a worker.
        if texts and (found := data.find(texts[0])) >= 0 and data.startswith(text, found):
            text, start = b"", found
        return Members(text, list(accumulate(map(len, texts), initial=start)), objects, others)

    def _batch_columns(self, batch: ObjectBatch) -> dict[str, list[str]]:
        kind, names = batch.kind, self._fields[batch.kind.name]
        columns = dict.fromkeys(names, [""] * len(batch))
        for each in _properties(kind, names):
            columns[each.name] = comparable([value or "" for value in batch.column(each.name)], each.form)
        return columns


def _properties(kind: ObjectType, names: Collection[str]) -> list[Property]:
    """Return the properties for those of the named fields that XML has, or none if one has no property."""
    wanted = [field.name for field in kind.fields if field.name in names and field.xml]
    return [kind.by_name[name] for name in wanted] if kind.by_name.keys() >= set(wanted) else []
