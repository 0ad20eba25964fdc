"""The part of `RegistryState.map` that runs in the worker processes."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from lxml import etree

from rdexfer.model.objects import CONTENTS, CSV, EXTENSION, OBJECT_TYPES, ObjectType
from rdexfer.reader.batches import ObjectBatch
from rdexfer.reader.patterns.extraction import Normalize
from rdexfer.reader.records import Selection
from rdexfer.reader.schemas import load_schemas
from rdexfer.reader.xml_batches import ParsedFragment, XmlBatchReader
from rdexfer.reader.xml_split import XmlFragment
from rdexfer.rebuild import xml_objects
from rdexfer.verify.csv_spools import SpooledBatch

T = TypeVar("T")

KINDS = {kind.name: kind for kind in OBJECT_TYPES}
_XSI = {"xsi": "http://www.w3.org/2001/XMLSchema-instance"}


@dataclass(frozen=True)
class OtherMember:
    """A member of `<contents>` or `<extension>` that batches do not hold, or hold only in part."""

    tag: str
    # The standard type that it extends, by substitution or with `xsi:type`. It is then in that type's
    # batches too, with the standard properties. None for the header, a policy or a profile's object.
    kind: str | None
    line: int
    xml: bytes  # in UTF-8, with the namespaces in scope. It may be personal data.
    is_extension: bool = False  # it is in `<extension>`


@dataclass(frozen=True)
class MappedFragment(Generic[T]):
    """The results for one fragment of XML."""

    size: int
    results: list[T]
    others: list[OtherMember]


class XmlMapper(Generic[T]):
    """Applies a function to the batches of each fragment."""

    def __init__(
        self,
        schemas: Sequence[Path],
        selection: Selection,
        function: Callable[[ObjectBatch], T],
        normalize: Normalize,
        use_patterns: bool,
        finds_others: bool,
        whole: Collection[str] = (),
    ) -> None:
        self._schemas = load_schemas(schemas)
        self._function, self._finds_others, self._whole = function, finds_others, whole
        substitutes = [tag for tag, kind in self._schemas.kinds.items() if tag != kind.xml_tag]
        self._reader = XmlBatchReader(
            self._schemas,
            selection,
            normalize,
            use_patterns=use_patterns,
            not_by_pattern=(*substitutes, *whole) if finds_others else (),
        )

    def __call__(self, piece: XmlFragment) -> MappedFragment[T]:
        parsed = self._reader.parse(piece, keep_blanks=True)
        others = list(self._others(parsed)) if self._finds_others else []
        # Under `force`, a substitute whose schema is missing is read as the type that it seems to be.
        for member in parsed.root.iterfind(f"{CONTENTS}/*"):
            if member.tag not in self._schemas.kinds and (kind := self._standard_kind(member)):
                member.tag = kind.xml_tag
        results = [self._function(batch) for batch in self._reader.batches(parsed).values()]
        return MappedFragment(piece.size, results, others)

    def _standard_kind(self, member: etree._Element) -> ObjectType | None:
        kind = xml_objects.kind_of(member, self._schemas)
        return KINDS.get(kind.name) if kind and xml_objects.is_standard(kind) else None

    def _others(self, parsed: ParsedFragment) -> Iterator[OtherMember]:
        for section in parsed.root.iterchildren(CONTENTS, EXTENSION):
            for member in section:
                kind = self._standard_kind(member) if section.tag == CONTENTS else None
                is_plain = kind and member.tag == kind.xml_tag and member.tag not in self._whole
                if is_plain and not member.xpath(".//@xsi:type", namespaces=_XSI):
                    continue
                if not kind and len(member) and all(child.tag == CSV for child in member):
                    continue  # the manifest has these definitions
                xml = etree.tostring(member, encoding="utf-8", with_tail=False)
                line = parsed.piece.line_of(member)
                yield OtherMember(
                    member.tag, kind.name if kind else None, line, xml, section.tag == EXTENSION
                )


class CsvMapper(Generic[T]):
    """Applies a function to spooled batches of the CSV model."""

    def __init__(self, kind_name: str, function: Callable[[ObjectBatch], T], normalize: Normalize) -> None:
        self._kind, self._function, self._normalize = KINDS[kind_name], function, normalize

    def __call__(self, spooled: SpooledBatch) -> T:
        return self._function(spooled.read(self._kind, self._normalize))


def unchanged(batch: ObjectBatch) -> ObjectBatch:
    """Return `batch` itself. Unlike a lambda, this can be pickled."""
    return batch
