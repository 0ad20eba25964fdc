"""Cuts a deposit's XML between objects into small documents, so that memory stays flat and cores share work.

There are two ways to find a cut. The exact one walks every tag with expat. The quick one searches for the
start tag of a standard object, or of one that the exact way has met. A wrong guess leaves its piece
ill-formed, so a reader that parses each piece cannot miss it, and goes on from there with exact cuts.
"""

import re
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TypeVar

from lxml import etree

from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding
from rdexfer.model.namespaces import local_name
from rdexfer.model.objects import CONTENTS, DELETES, OBJECT_TYPES
from rdexfer.reader.encoding import Undecodable, to_utf8, xml_encoding
from rdexfer.reader.xml_boundaries import STEP_BYTES, BoundaryScanner, OpenElement

FRAGMENT_BYTES = 512 * 1024
_READ_BYTES = 512 * 1024  # each read may have to wait for the interpreter's lock

_OBJECT_NAMES = rb"(?:[\w.-]+:)?(?:%s)" % "|".join(local_name(kind.xml_tag) for kind in OBJECT_TYPES).encode()
_NOT_MARKUP = ((b"!", b"<!--", b"-->"), (b"!", b"<![CDATA[", b"]]>"), (b"?", b"<?", b"?>"))

T = TypeVar("T")


@dataclass(frozen=True)
class XmlFragment:
    """Some objects in UTF-8, inside the deposit's own root and section tags.

    Only the first piece has the real watermark and menu; the others have stand-ins.
    """

    data: bytes
    file: str
    line: int  # the line of the file on which `data` starts
    size: int  # how many bytes of `data` are new
    first: bool
    last: bool

    def parse(self, *, keep_blanks: bool = True) -> etree._Element:
        """The root element, without comments, which would split an element's text."""
        parser = etree.XMLParser(
            encoding="utf-8",
            remove_comments=True,
            remove_pis=True,
            remove_blank_text=not keep_blanks,
            collect_ids=False,
        )
        try:
            return etree.fromstring(self.data, parser)
        except etree.XMLSyntaxError as error:
            code: int = error.code  # type: ignore[attr-defined]
            if code == etree.ErrorTypes.ERR_NO_MEMORY:
                raise MemoryError from None
            # libxml2's message may quote the text, which may be personal data.
            message = f"not well-formed XML (libxml2 error {code})"
            line = self.line + (error.lineno or 1) - 1
            raise FatalFinding(codes.XML_PARSE_ERROR.finding(message, file=self.file, line=line)) from None

    def line_of(self, element: etree._Element) -> int:
        return self.line + (element.sourceline or 1) - 1  # type: ignore[operator]


def split_xml(
    xml: Path, *, exact_from: int | None = None, piece_bytes: int = FRAGMENT_BYTES, count_lines: bool = True
) -> Iterator[XmlFragment]:
    """The pieces of `xml`. Those from number `exact_from` on are not guessed. See `read_pieces`."""
    with open(xml, "rb", buffering=0) as file:
        head = file.read(_READ_BYTES)
        chunks = chain([head], iter(lambda: file.read(_READ_BYTES), b""))
        try:
            cutter = XmlSplitter(to_utf8(chunks, xml_encoding(head), check=False), xml.name, piece_bytes)
            yield from cutter.pieces(exact_from, count_lines)
        except Undecodable as error:
            raise FatalFinding(codes.XML_PARSE_ERROR.finding(str(error), file=xml.name)) from None


def read_fragments(
    xml: Path,
    read: Callable[[XmlFragment], T],
    *,
    mapper: Callable[[Callable[[XmlFragment], T], Iterable[XmlFragment]], Iterable[T]] = map,
    piece_bytes: int = FRAGMENT_BYTES,
    exact: bool = False,
) -> Generator[T, None, None]:
    """`read(piece)` for every piece, in order. `read` must parse its piece before all else."""
    done = 0
    if not exact:
        with suppress(FatalFinding):
            for result in mapper(read, split_xml(xml, piece_bytes=piece_bytes)):
                yield result
                done += 1
            return
    # The pieces so far were well-formed, so the next starts between objects.
    yield from mapper(read, islice(split_xml(xml, exact_from=done, piece_bytes=piece_bytes), done, None))


class XmlSplitter:
    def __init__(self, chunks: Iterator[bytes], file: str, piece_bytes: int) -> None:
        self._chunks = chunks
        self.file = file
        self.piece_bytes = piece_bytes
        self.buffer = bytearray()  # starts at the last cut
        self.line = 1
        self.open: list[OpenElement] = []
        self.object_names: set[bytes] = set()
        self.has_menu = False
        self.wrapped = False

    def fill(self, size: int) -> bool:
        """Read until the buffer holds `size` bytes. False if the file ends first."""
        while len(self.buffer) < size:
            if (chunk := next(self._chunks, None)) is None:
                return False
            self.buffer += chunk
        return True

    def pieces(self, exact_from: int | None, count_lines: bool) -> Iterator[XmlFragment]:
        number, end = 0, None
        while number == 0 or end is not None:
            opening = self._opening()
            may_guess = exact_from is None or number < exact_from
            if may_guess and not self.fill(self.piece_bytes + STEP_BYTES) and self._is_short():
                end = None
                if number == 0:
                    BoundaryScanner(self, opening, only_prolog=True).run()
            else:
                end = (may_guess and self._guess()) or BoundaryScanner(self, opening).run()
            with memoryview(self.buffer)[:end] as body:
                data, size = b"".join((opening, body, self._closing() if end else b"")), len(body)
            yield XmlFragment(data, self.file, self.line, size, first=number == 0, last=end is None)
            if count_lines:
                self.line += len(data) - len(data.replace(b"\n", b""))  # several times faster than count
            del self.buffer[:size]
            number += 1

    def _is_short(self) -> bool:
        return len(self.buffer) <= self.piece_bytes

    def _opening(self) -> bytes:
        """What makes the buffer a valid deposit again. It has no line breaks, so lines stay countable."""
        if not self.open:
            return b""
        root, *inner = self.open
        menu = b"<_rdeMenu><_version>1.0</_version><_objURI>urn:x</_objURI></_rdeMenu>"
        stand_ins = self._prefixed(b"<_watermark>2000-01-01T00:00:00Z</_watermark>" + menu * self.has_menu)
        tags = b"".join((root.start_tag, stand_ins, *(element.start_tag for element in inner)))
        return tags.replace(b"\r", b" ").replace(b"\n", b" ")

    def _closing(self) -> bytes:
        *inner, root = (b"</%s>" % element.written_name for element in reversed(self.open))
        required = b"<_contents/>" if self.wrapped and self.open[1].tag == DELETES else b""
        return b"".join((*inner, self._prefixed(required), root))

    def _prefixed(self, tags: bytes) -> bytes:
        return tags.replace(b"_", self.open[0].written_name.removesuffix(b"deposit"))

    def holds_objects(self, path: Sequence[OpenElement | None]) -> bool:
        """Whether the children of the last of these nested elements are objects."""
        return len(path) == 2 + self.wrapped and all(path) and path[1] is not None and path[1].tag == CONTENTS

    def _guess(self) -> int | None:
        """Where an object seems to start, just past a piece's length."""
        if not self.holds_objects(self.open):
            return None
        names = b"|".join([_OBJECT_NAMES, *map(re.escape, sorted(self.object_names))])
        # An object has children, which tells <contact> the object from <contact> in a domain.
        start_tag = re.compile(rb"<(?:%s)(?:\s[^<>]*)?(?<!/)>\s*<[^/!]" % names)
        found = start_tag.search(self.buffer, self.piece_bytes, self.piece_bytes + STEP_BYTES)
        # The next wrapper may be written like this one, so a guess past its start could go unnoticed.
        if not found or (self.wrapped and self.buffer.find(b"contents", 0, found.start()) >= 0):
            return None
        return found.start() if self._surely_markup(found.start()) else None

    def _surely_markup(self, position: int) -> bool:
        """False if `position` may lie in a comment, a CDATA section or a processing instruction."""
        for rare_byte, opener, closer in _NOT_MARKUP:
            # A search for one byte is many times faster, and mostly settles it.
            if (rare := self.buffer.rfind(rare_byte, 0, position)) < 0:
                continue
            opened = self.buffer.rfind(opener, 0, min(rare + len(opener), position))
            if opened >= 0 and self.buffer.find(closer, opened + len(opener), position) < 0:
                return False
        return True
