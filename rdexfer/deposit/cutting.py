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
from xml.parsers import expat

from lxml import etree

from rdexfer.deposit.codes import contents as codes
from rdexfer.deposit.encoding import Undecodable, to_utf8, xml_encoding
from rdexfer.deposit.findings import Code, Refused
from rdexfer.deposit.formats.draft_2011 import ID_PREFIX, WRAPPERS
from rdexfer.deposit.kinds import CONTENTS, DELETES, DEPOSIT, IDN_TABLE, KINDS
from rdexfer.deposit.namespaces import local_name, tag, with_prefixes

PIECE_BYTES = 512 * 1024
MAX_OBJECT_BYTES = 4 * 1024 * 1024
MAX_DEPTH_ELEMENTS = 256  # libxml2's own limit
_READ_BYTES = 512 * 1024  # each read may have to wait for the interpreter's lock
_STEP_BYTES = 64 * 1024  # how far a guess looks, and how much expat gets at a time

# These hold any number of names, so they too may be cut, between two names.
_DELETE_LISTS = {kind.xml_delete for kind in KINDS if kind.deleted_by and kind is not IDN_TABLE}
_CUT_WITHIN = {DEPOSIT: {DELETES, CONTENTS}, DELETES: _DELETE_LISTS}
_MENU = tag("rde:rdeMenu")
# In the drafts, the wrappers around objects may be cut as well, and any list of deletes.
_CUT_WITHIN_DRAFT = {CONTENTS: "contents", DELETES: "delete"}
_OBJECT_NAMES = rb"(?:[\w.-]+:)?(?:%s)" % "|".join(local_name(kind.xml_tag) for kind in KINDS).encode()
_START_TAG = re.compile(rb"""<([^\s/>]+)(?:[^>"']|"[^"]*"|'[^']*')*+>""")
_NOT_MARKUP = ((b"!", b"<!--", b"-->"), (b"!", b"<![CDATA[", b"]]>"), (b"?", b"<?", b"?>"))
_ENDS_EARLY = {
    expat.errors.codes[message]
    for message in (
        expat.errors.XML_ERROR_NO_ELEMENTS,
        expat.errors.XML_ERROR_UNCLOSED_TOKEN,
        expat.errors.XML_ERROR_PARTIAL_CHAR,
        expat.errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
    )
}

T = TypeVar("T")


class Unfinished(Refused):
    """The file ends before its root element does: it is empty, or still being written."""


class NotADeposit(Refused):
    """The root element is something else."""


@dataclass(frozen=True)
class Piece:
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
            raise Refused(codes.XML_PARSE_ERROR.finding(message, file=self.file, line=line)) from None

    def line_of(self, element: etree._Element) -> int:
        return self.line + (element.sourceline or 1) - 1  # type: ignore[operator]


def cut(
    xml: Path, *, exact_from: int | None = None, piece_bytes: int = PIECE_BYTES, count_lines: bool = True
) -> Iterator[Piece]:
    """The pieces of `xml`. Those from number `exact_from` on are not guessed. See `read_pieces`."""
    with open(xml, "rb", buffering=0) as file:
        head = file.read(_READ_BYTES)
        chunks = chain([head], iter(lambda: file.read(_READ_BYTES), b""))
        try:
            cutter = _Cutter(to_utf8(chunks, xml_encoding(head), check=False), xml.name, piece_bytes)
            yield from cutter.pieces(exact_from, count_lines)
        except Undecodable as error:
            raise Refused(codes.XML_PARSE_ERROR.finding(str(error), file=xml.name)) from None


def read_pieces(
    xml: Path,
    read: Callable[[Piece], T],
    *,
    mapper: Callable[[Callable[[Piece], T], Iterable[Piece]], Iterable[T]] = map,
    piece_bytes: int = PIECE_BYTES,
    exact: bool = False,
) -> Generator[T, None, None]:
    """`read(piece)` for every piece, in order. `read` must parse its piece before all else."""
    done = 0
    if not exact:
        with suppress(Refused):
            for result in mapper(read, cut(xml, piece_bytes=piece_bytes)):
                yield result
                done += 1
            return
    # The pieces so far were well-formed, so the next starts between objects.
    yield from mapper(read, islice(cut(xml, exact_from=done, piece_bytes=piece_bytes), done, None))


@dataclass(frozen=True)
class _Open:
    """An element that is open at a cut."""

    tag: str
    written_name: bytes
    start_tag: bytes


class _Found(Exception):
    """Stops expat at a cut."""


class _Cutter:
    def __init__(self, chunks: Iterator[bytes], file: str, piece_bytes: int) -> None:
        self._chunks = chunks
        self.file = file
        self.piece_bytes = piece_bytes
        self.buffer = bytearray()  # starts at the last cut
        self.line = 1
        self.open: list[_Open] = []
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

    def pieces(self, exact_from: int | None, count_lines: bool) -> Iterator[Piece]:
        number, end = 0, None
        while number == 0 or end is not None:
            opening = self._opening()
            may_guess = exact_from is None or number < exact_from
            if may_guess and not self.fill(self.piece_bytes + _STEP_BYTES) and self._is_short():
                end = None
                if number == 0:
                    _Walk(self, opening, only_prolog=True).run()
            else:
                end = (may_guess and self._guess()) or _Walk(self, opening).run()
            with memoryview(self.buffer)[:end] as body:
                data, size = b"".join((opening, body, self._closing() if end else b"")), len(body)
            yield Piece(data, self.file, self.line, size, first=number == 0, last=end is None)
            if count_lines:
                self.line += data.count(b"\n")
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

    def holds_objects(self, path: Sequence[_Open | None]) -> bool:
        """Whether the children of the last of these nested elements are objects."""
        return len(path) == 2 + self.wrapped and all(path) and path[1] is not None and path[1].tag == CONTENTS

    def _guess(self) -> int | None:
        """Where an object seems to start, just past a piece's length."""
        if not self.holds_objects(self.open):
            return None
        names = b"|".join([_OBJECT_NAMES, *map(re.escape, sorted(self.object_names))])
        # An object has children, which tells <contact> the object from <contact> in a domain.
        start_tag = re.compile(rb"<(?:%s)(?:\s[^<>]*)?(?<!/)>\s*<[^/!]" % names)
        found = start_tag.search(self.buffer, self.piece_bytes, self.piece_bytes + _STEP_BYTES)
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


class _Walk:
    """One run of expat from the last cut to the next, which also enforces the limits."""

    MAX_OBJECT_NAMES = 64

    def __init__(self, cutter: _Cutter, opening: bytes, only_prolog: bool = False) -> None:
        self._cutter = cutter
        self._opening = opening
        self._only_prolog = only_prolog
        self._open: list[_Open | None] = []  # None below the levels that can be cut
        self._boundary = 0  # the last place in the buffer at which a cut was possible
        self._parser = expat.ParserCreate("utf-8", "}")
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = lambda _name: self._open.pop()

    def run(self) -> int | None:
        """The position of the cut, or None if the file ends first."""
        cutter, fed = self._cutter, 0
        try:
            self._parser.Parse(self._opening)
            while cutter.fill(fed + 1):
                chunk = cutter.buffer[fed : fed + _STEP_BYTES]
                self._parser.Parse(chunk)
                fed += len(chunk)
                self._check_size(fed - _STEP_BYTES)
            self._check_size(fed)
            self._parser.Parse(b"", True)
        except _Found:
            return self._boundary
        except expat.ExpatError as error:
            raise self._ill_formed(error) from None
        finally:
            del self._parser  # its handlers refer back to this object
        return None

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        depth = len(self._open)
        if depth >= MAX_DEPTH_ELEMENTS:
            message = f"elements are nested more than {MAX_DEPTH_ELEMENTS} deep"
            raise self._refusal(codes.CONTENT_LIMIT_EXCEEDED, message)
        position = self._parser.CurrentByteIndex - len(self._opening)
        parent = self._open[-1] if self._open else None
        tag = "{" + name if "}" in name else name
        if depth == 0:
            self._check_root(tag)
            self._cutter.wrapped |= bool(ID_PREFIX.match(attributes.get("id", "")))
        may_be_cut = depth == 0 or (parent and self._enter(parent, tag, position))
        self._open.append(self._remember(tag, position) if may_be_cut else None)

    def _enter(self, parent: _Open, tag: str, position: int) -> bool:
        """Take note of a child of an element that may be cut. True if the child may be cut too."""
        cutter = self._cutter
        cutter.has_menu |= tag == _MENU
        cutter.wrapped |= tag in WRAPPERS
        if len(self._open) >= 2 and position > 0:
            self._reach_boundary(position)
        if len(cutter.object_names) < self.MAX_OBJECT_NAMES and cutter.holds_objects(self._open):
            cutter.object_names.add(self._remember(tag, position).written_name)
        return tag in _CUT_WITHIN.get(parent.tag, ()) or (
            cutter.wrapped and local_name(tag) == _CUT_WITHIN_DRAFT.get(parent.tag)
        )

    def _check_root(self, tag: str) -> None:
        if tag != DEPOSIT:
            message = f"the root element is {with_prefixes(tag)}, expected {DEPOSIT}"
            raise self._refusal(codes.NOT_A_DEPOSIT, message, NotADeposit)
        if self._only_prolog:
            raise _Found

    def _reach_boundary(self, position: int) -> None:
        self._check_size(position)
        self._boundary = position
        # Walking is slow, so the first piece ends soon after guessing has become possible.
        soon = not self._opening and self._cutter.holds_objects(self._open)
        if position >= min(self._cutter.piece_bytes, _STEP_BYTES if soon else MAX_OBJECT_BYTES):
            self._cutter.open = [element for element in self._open if element]
            raise _Found

    def _remember(self, tag: str, position: int) -> _Open:
        if position < 0:
            return self._cutter.open[len(self._open)]
        found = _START_TAG.match(self._cutter.buffer, position)
        assert found, "expat has just read this tag"
        return _Open(tag, bytes(found[1]), bytes(found[0]))

    def _check_size(self, position: int) -> None:
        if position - self._boundary > MAX_OBJECT_BYTES:
            message = f"one object, or the text between two, is longer than {MAX_OBJECT_BYTES} bytes"
            line = self._cutter.line + self._cutter.buffer.count(b"\n", 0, self._boundary)
            raise Refused(codes.CONTENT_LIMIT_EXCEEDED.finding(message, file=self._cutter.file, line=line))

    def _doctype(self, *_declaration: object) -> None:
        raise self._refusal(codes.DOCTYPE_FORBIDDEN, "a deposit may not have a DOCTYPE")

    def _ill_formed(self, error: expat.ExpatError) -> Exception:
        if error.code == expat.errors.codes[expat.errors.XML_ERROR_NO_MEMORY]:
            return MemoryError()
        if error.code in _ENDS_EARLY:
            return self._refusal(codes.XML_PARSE_ERROR, "the file ends before the deposit does", Unfinished)
        position = max(0, self._parser.ErrorByteIndex - len(self._opening))
        cause = _plain_cause(self._cutter.buffer, position) or expat.ErrorString(error.code)
        return self._refusal(codes.XML_PARSE_ERROR, f"not well-formed XML: {cause}")

    def _refusal(self, code: Code, message: str, kind: type[Refused] = Refused) -> Refused:
        line = self._cutter.line + self._parser.CurrentLineNumber - 1
        return kind(code.finding(message, file=self._cutter.file, line=line))


def _plain_cause(buffer: bytearray, position: int) -> str | None:
    """The common mistakes that expat calls an "invalid token"."""
    try:
        buffer[position : position + 4].decode()
    except UnicodeDecodeError as error:
        if error.start == 0:
            return "not UTF-8; convert the file, or name its encoding in the XML declaration"
    if re.search(rb"&[\w#]*\Z", buffer[max(0, position - 64) : position]):
        return 'an "&" that is not written "&amp;"'
    if position < len(buffer) and buffer[position] < 0x20 and buffer[position] not in b"\t\r\n":
        return "a control character"
    return None
