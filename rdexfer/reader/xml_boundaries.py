"""Finds with expat where exactly a deposit can be split, and enforces the limits. See xml_split.py."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from xml.parsers import expat

from rdexfer.model import codes
from rdexfer.model.findings import Code, FatalFinding
from rdexfer.model.formats.draft_2011 import ID_PREFIX, WRAPPERS
from rdexfer.model.namespaces import local_name, tag, with_prefixes
from rdexfer.model.objects import CONTENTS, DELETES, DEPOSIT, OBJECT_TYPES

MAX_OBJECT_BYTES = 4 * 1024 * 1024
MAX_DEPTH_ELEMENTS = 256  # libxml2's own limit
STEP_BYTES = 64 * 1024  # how far a guess looks, and how much expat gets at a time

# These hold any number of names, so they too may be split, between two names.
_DELETE_LISTS = {kind.xml_delete for kind in OBJECT_TYPES if kind.deleted_by and not kind.deletes_one}
_MENU = tag("rde:rdeMenu")
_START_TAG = re.compile(rb"""<([^\s/>]+)(?:[^>"']|"[^"]*"|'[^']*')*+>""")
_ENDS_EARLY = {
    expat.errors.codes[message]
    for message in (
        expat.errors.XML_ERROR_NO_ELEMENTS,
        expat.errors.XML_ERROR_UNCLOSED_TOKEN,
        expat.errors.XML_ERROR_PARTIAL_CHAR,
        expat.errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
    )
}


class Unfinished(FatalFinding):
    """The file ends before its root element does: it is empty, or still being written."""


class NotADeposit(FatalFinding):
    """The root element is not `rde:deposit`."""


@dataclass(frozen=True)
class OpenElement:
    """An element that is open at a split."""

    tag: str
    written_name: bytes
    start_tag: bytes


@dataclass
class SplitState:
    """The input from the last split on, and what is known of the document at that place."""

    chunks: Iterator[bytes]  # the rest of the file, in UTF-8
    file: str
    fragment_bytes: int
    buffer: bytearray = field(default_factory=bytearray)  # starts at the last split
    line: int = 1  # on which the buffer starts
    open: list[OpenElement] = field(default_factory=list)
    object_names: set[bytes] = field(default_factory=set)  # as written, with their prefixes
    has_menu: bool = False
    wrapped: bool = False  # see `Format.wrapped`

    def fill(self, size: int) -> bool:
        """Read until the buffer holds `size` bytes. Return False if the file ends first."""
        while len(self.buffer) < size:
            if (chunk := next(self.chunks, None)) is None:
                return False
            self.buffer += chunk
        return True

    def holds_objects(self, path: Sequence[OpenElement | None]) -> bool:
        """Return whether the children of the last of these nested elements are objects."""
        depth = 3 if self.wrapped else 2
        return len(path) == depth and all(path) and path[1] is not None and path[1].tag == CONTENTS


class _Found(Exception):
    """Stops expat at a split."""


class BoundaryScanner:
    """One run of expat from the last split to the next, which also enforces the limits."""

    MAX_OBJECT_NAMES = 64

    def __init__(self, state: SplitState, opening: bytes, only_prolog: bool = False) -> None:
        self._state = state
        self._opening = opening
        self._only_prolog = only_prolog
        self._open: list[OpenElement | None] = []  # None below the levels that can be split
        self._boundary = 0  # the last place in the buffer at which a split was possible
        self._first_child: str | None = None  # the tag that the current delete element begins with
        self._parser = expat.ParserCreate("utf-8", "}")
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = lambda _name: self._open.pop()

    def run(self) -> int | None:
        """Return the position of the next split in the buffer, or None if the file ends first."""
        state, fed = self._state, 0
        try:
            self._parser.Parse(self._opening)
            while state.fill(fed + 1):
                chunk = state.buffer[fed : fed + STEP_BYTES]
                self._parser.Parse(chunk)
                fed += len(chunk)
                self._check_size(fed - STEP_BYTES)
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
            raise self._fatal(codes.CONTENT_LIMIT_EXCEEDED, message)
        position = self._parser.CurrentByteIndex - len(self._opening)
        parent = self._open[-1] if self._open else None
        tag = "{" + name if "}" in name else name
        if depth == 0:
            self._check_root(tag)
            self._state.wrapped |= bool(ID_PREFIX.match(attributes.get("id", "")))
        may_be_split = depth == 0 or (parent and self._enter(parent, tag, position))
        self._open.append(self._remember(tag, position) if may_be_split else None)

    def _enter(self, parent: OpenElement, tag: str, position: int) -> bool:
        """Note a child of an element that may be split. Return whether the child may be split too."""
        state = self._state
        state.has_menu |= tag == _MENU
        state.wrapped |= tag in WRAPPERS
        if len(self._open) >= 2 and self._may_split_before(parent, tag, position) and position > 0:
            self._reach_boundary(position)
        if len(state.object_names) < self.MAX_OBJECT_NAMES and state.holds_objects(self._open):
            state.object_names.add(self._remember(tag, position).written_name)
        if parent.tag == DELETES:
            self._first_child = None
            return True
        if parent.tag == CONTENTS:
            return state.wrapped and local_name(tag) == "contents"
        return parent.tag == DEPOSIT and tag in (DELETES, CONTENTS)

    def _may_split_before(self, parent: OpenElement, tag: str, position: int) -> bool:
        """Return whether a split before this child of `parent` leaves two valid halves."""
        section = self._open[1]
        in_delete = len(self._open) == 3 and section is not None and section.tag == DELETES
        is_draft_list = self._state.wrapped and local_name(parent.tag) == "delete"
        if not in_delete or is_draft_list or parent.tag in _DELETE_LISTS:
            return True
        # The children of a profile's delete may name one object together. So it is split only when it
        # is about to pass the limit, which shows it to be a list, and only where its first child repeats.
        self._first_child = self._first_child or tag
        return tag == self._first_child and position - self._boundary > MAX_OBJECT_BYTES - STEP_BYTES

    def _check_root(self, tag: str) -> None:
        if tag != DEPOSIT:
            message = f"the root element is {with_prefixes(tag)}, expected {DEPOSIT}"
            raise self._fatal(codes.NOT_A_DEPOSIT, message, NotADeposit)
        if self._only_prolog:
            raise _Found

    def _reach_boundary(self, position: int) -> None:
        """Note that a split is possible at `position`, and stop there if the fragment is long enough."""
        self._check_size(position)
        self._boundary = position
        # Scanning is slow, so the first fragment ends soon after guessing has become possible.
        soon = not self._opening and self._state.holds_objects(self._open)
        if position >= min(self._state.fragment_bytes, STEP_BYTES if soon else MAX_OBJECT_BYTES):
            self._state.open = [element for element in self._open if element]
            raise _Found

    def _remember(self, tag: str, position: int) -> OpenElement:
        """Return the element that starts at `position`, which is negative if it was already open."""
        if position < 0:
            return self._state.open[len(self._open)]
        found = _START_TAG.match(self._state.buffer, position)
        assert found, "expat has just read this tag"
        return OpenElement(tag, bytes(found[1]), bytes(found[0]))

    def _check_size(self, position: int) -> None:
        if position - self._boundary > MAX_OBJECT_BYTES:
            message = f"one object, or the text between two, is longer than {MAX_OBJECT_BYTES} bytes"
            line = self._state.line + self._state.buffer.count(b"\n", 0, self._boundary)
            raise FatalFinding(
                codes.CONTENT_LIMIT_EXCEEDED.finding(message, file=self._state.file, line=line)
            )

    def _doctype(self, *_declaration: object) -> None:
        raise self._fatal(codes.DOCTYPE_FORBIDDEN, "a deposit may not have a DOCTYPE")

    def _ill_formed(self, error: expat.ExpatError) -> Exception:
        if error.code == expat.errors.codes[expat.errors.XML_ERROR_NO_MEMORY]:
            return MemoryError()
        if error.code in _ENDS_EARLY:
            return self._fatal(codes.XML_PARSE_ERROR, "the file ends before the deposit does", Unfinished)
        position = max(0, self._parser.ErrorByteIndex - len(self._opening))
        cause = _plain_cause(self._state.buffer, position) or expat.ErrorString(error.code)
        return self._fatal(codes.XML_PARSE_ERROR, f"not well-formed XML: {cause}")

    def _fatal(self, code: Code, message: str, kind: type[FatalFinding] = FatalFinding) -> FatalFinding:
        line = self._state.line + self._parser.CurrentLineNumber - 1
        return kind(code.finding(message, file=self._state.file, line=line))


def _plain_cause(buffer: bytearray, position: int) -> str | None:
    """Name the common mistakes for which expat only says "invalid token"."""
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
