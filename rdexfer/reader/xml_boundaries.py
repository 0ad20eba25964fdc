"""Finds the exact place of a cut with expat, and enforces the limits on the way. See `cutting`."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING
from xml.parsers import expat

from rdexfer.model import codes
from rdexfer.model.findings import Code, FatalFinding
from rdexfer.model.formats.draft_2011 import ID_PREFIX, WRAPPERS
from rdexfer.model.namespaces import local_name, tag, with_prefixes
from rdexfer.model.objects import CONTENTS, DELETES, DEPOSIT, IDN_TABLE, OBJECT_TYPES

if TYPE_CHECKING:
    from rdexfer.reader.xml_split import XmlSplitter

MAX_OBJECT_BYTES = 4 * 1024 * 1024
MAX_DEPTH_ELEMENTS = 256  # libxml2's own limit
STEP_BYTES = 64 * 1024  # how far a guess looks, and how much expat gets at a time

# These hold any number of names, so they too may be cut, between two names.
_DELETE_LISTS = {kind.xml_delete for kind in OBJECT_TYPES if kind.deleted_by and kind is not IDN_TABLE}
_CUT_WITHIN = {DEPOSIT: {DELETES, CONTENTS}, DELETES: _DELETE_LISTS}
_MENU = tag("rde:rdeMenu")
# In the drafts, the wrappers around objects may be cut as well, and any list of deletes.
_CUT_WITHIN_DRAFT = {CONTENTS: "contents", DELETES: "delete"}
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
    """The root element is something else."""


@dataclass(frozen=True)
class OpenElement:
    """An element that is open at a cut."""

    tag: str
    written_name: bytes
    start_tag: bytes


class _Found(Exception):
    """Stops expat at a cut."""


class BoundaryScanner:
    """One run of expat from the last cut to the next, which also enforces the limits."""

    MAX_OBJECT_NAMES = 64

    def __init__(self, cutter: "XmlSplitter", opening: bytes, only_prolog: bool = False) -> None:
        self._cutter = cutter
        self._opening = opening
        self._only_prolog = only_prolog
        self._open: list[OpenElement | None] = []  # None below the levels that can be cut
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
                chunk = cutter.buffer[fed : fed + STEP_BYTES]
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
            raise self._refusal(codes.CONTENT_LIMIT_EXCEEDED, message)
        position = self._parser.CurrentByteIndex - len(self._opening)
        parent = self._open[-1] if self._open else None
        tag = "{" + name if "}" in name else name
        if depth == 0:
            self._check_root(tag)
            self._cutter.wrapped |= bool(ID_PREFIX.match(attributes.get("id", "")))
        may_be_cut = depth == 0 or (parent and self._enter(parent, tag, position))
        self._open.append(self._remember(tag, position) if may_be_cut else None)

    def _enter(self, parent: OpenElement, tag: str, position: int) -> bool:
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
        if position >= min(self._cutter.piece_bytes, STEP_BYTES if soon else MAX_OBJECT_BYTES):
            self._cutter.open = [element for element in self._open if element]
            raise _Found

    def _remember(self, tag: str, position: int) -> OpenElement:
        if position < 0:
            return self._cutter.open[len(self._open)]
        found = _START_TAG.match(self._cutter.buffer, position)
        assert found, "expat has just read this tag"
        return OpenElement(tag, bytes(found[1]), bytes(found[0]))

    def _check_size(self, position: int) -> None:
        if position - self._boundary > MAX_OBJECT_BYTES:
            message = f"one object, or the text between two, is longer than {MAX_OBJECT_BYTES} bytes"
            line = self._cutter.line + self._cutter.buffer.count(b"\n", 0, self._boundary)
            raise FatalFinding(
                codes.CONTENT_LIMIT_EXCEEDED.finding(message, file=self._cutter.file, line=line)
            )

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

    def _refusal(self, code: Code, message: str, kind: type[FatalFinding] = FatalFinding) -> FatalFinding:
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
