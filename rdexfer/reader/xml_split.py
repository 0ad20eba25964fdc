"""Splits a deposit's XML between objects into small documents, for flat memory and work on several cores.

There are two ways to find a split. The exact one scans every tag with expat. The quick one searches for the
start tag of a standard object, or of one that the exact way has met. A wrong guess leaves its fragment
ill-formed, so a reader that parses each fragment cannot miss it, and goes on from there with exact splits.
"""

import re
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import TypeVar

from lxml import etree

from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding
from rdexfer.model.namespaces import local_name
from rdexfer.model.objects import DELETES, OBJECT_TYPES
from rdexfer.progress import Progress, no_progress
from rdexfer.reader.compressed import compression_of, plain_chunks
from rdexfer.reader.encoding import Undecodable, misdeclaration, to_utf8, xml_encoding
from rdexfer.reader.xml_boundaries import STEP_BYTES, BoundaryScanner, SplitState

FRAGMENT_BYTES = 512 * 1024
_READ_BYTES = 512 * 1024  # each read may have to wait for the interpreter's lock

_OBJECT_NAMES = rb"(?:[\w.-]+:)?(?:%s)" % "|".join(local_name(kind.xml_tag) for kind in OBJECT_TYPES).encode()
_NOT_MARKUP = ((b"!", b"<!--", b"-->"), (b"!", b"<![CDATA[", b"]]>"), (b"?", b"<?", b"?>"))

T = TypeVar("T")


@dataclass(frozen=True)
class XmlFragment:
    """Some objects in UTF-8, inside the deposit's own root and section tags.

    Only the first fragment has the real watermark and menu; the others have stand-ins.
    """

    data: bytes
    file: str
    line: int  # the line of the file on which `data` starts
    size: int  # for progress: the new bytes of `data`, or those of a compressed file that were read for it
    first: bool
    last: bool

    def parse(self, *, keep_blanks: bool = True) -> etree._Element:
        """Return the root element, without comments, which would divide an element's text."""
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
        """Return the line of the file on which `element` starts."""
        return self.line + (element.sourceline or 1) - 1  # type: ignore[operator]


def split_xml(
    xml: Path, *, exact_from: int | None = None, piece_bytes: int = FRAGMENT_BYTES, count_lines: bool = True
) -> Iterator[XmlFragment]:
    """Yield the fragments of `xml`, split exactly from number `exact_from` on. See `read_fragments`."""
    stored: list[int] = []  # the sizes of the reads since the last fragment
    is_compressed = compression_of(xml) is not None
    chunks, encoding = _chunks_and_encoding(xml, stored.append)
    try:
        state = SplitState(to_utf8(chunks, encoding, check=False), xml.name, piece_bytes)
        for fragment in XmlSplitter(state).fragments(exact_from, count_lines):
            yield replace(fragment, size=sum(stored)) if is_compressed else fragment
            stored.clear()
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
    """Yield `read(fragment)` for each fragment, in order.

    `read` must parse the fragment before anything else, since a parse error is what reveals a wrong guess.
    """
    done = 0
    if not exact:
        with suppress(FatalFinding):
            for result in mapper(read, split_xml(xml, piece_bytes=piece_bytes)):
                yield result
                done += 1
            return
    # The fragments so far were well-formed, so the next starts between objects.
    yield from mapper(read, islice(split_xml(xml, exact_from=done, piece_bytes=piece_bytes), done, None))


def xml_misdeclaration(xml: Path) -> str | None:
    """Return a warning if `xml` declares a legacy encoding and seems to be UTF-8."""
    return misdeclaration(*_chunks_and_encoding(xml))


def _chunks_and_encoding(xml: Path, progress: Progress = no_progress) -> tuple[Iterator[bytes], str]:
    """Return the plain bytes of an XML file, and the encoding that it declares."""
    chunks = plain_chunks(xml, progress, _READ_BYTES)
    head = next(chunks, b"")
    return chain([head], chunks), xml_encoding(head)


class XmlSplitter:
    """Makes fragments of a deposit, closing the open elements at each split and opening them again."""

    def __init__(self, state: SplitState) -> None:
        self._state = state

    def fragments(self, exact_from: int | None, count_lines: bool) -> Iterator[XmlFragment]:
        """Yield the fragments. See `split_xml`."""
        state, number, end = self._state, 0, None
        while number == 0 or end is not None:
            opening = self._opening()
            may_guess = exact_from is None or number < exact_from
            if may_guess and self._rest_fits():
                end = None
                if number == 0:
                    BoundaryScanner(state, opening, only_prolog=True).run()
            else:
                end = (may_guess and self._guess()) or BoundaryScanner(state, opening).run()
            with memoryview(state.buffer)[:end] as body:
                data, size = b"".join((opening, body, self._closing() if end else b"")), len(body)
            yield XmlFragment(data, state.file, state.line, size, first=number == 0, last=end is None)
            if count_lines:
                state.line += len(data) - len(data.replace(b"\n", b""))  # several times faster than count
            del state.buffer[:size]
            number += 1

    def _rest_fits(self) -> bool:
        """Read far enough for a guess, and return whether the rest of the file fits in one fragment."""
        state = self._state
        return not state.fill(state.fragment_bytes + STEP_BYTES) and len(state.buffer) <= state.fragment_bytes

    def _opening(self) -> bytes:
        """Return the tags that make the buffer a deposit again, on one line so that lines stay countable."""
        if not self._state.open:
            return b""
        root, *inner = self._state.open
        stand_ins = self._rde_element(b"watermark", b"2000-01-01T00:00:00Z")
        if self._state.has_menu:
            menu = self._rde_element(b"version", b"1.0") + self._rde_element(b"objURI", b"urn:x")
            stand_ins += self._rde_element(b"rdeMenu", menu)
        tags = b"".join((root.start_tag, stand_ins, *(element.start_tag for element in inner)))
        return tags.replace(b"\r", b" ").replace(b"\n", b" ")

    def _closing(self) -> bytes:
        """Return the tags that end a fragment."""
        state = self._state
        *inner, root = (b"</%s>" % element.written_name for element in reversed(state.open))
        if state.wrapped and state.open[1].tag == DELETES:
            inner.append(self._rde_element(b"contents", b""))  # the drafts require it
        return b"".join((*inner, root))

    def _rde_element(self, name: bytes, content: bytes) -> bytes:
        """Return an element in the root's namespace, with the prefix that the deposit gives the root."""
        written = self._state.open[0].written_name.removesuffix(b"deposit") + name
        return b"<%s>%s</%s>" % (written, content, written)

    def _guess(self) -> int | None:
        """Return where an object seems to start, just past a fragment's length."""
        state = self._state
        if not state.holds_objects(state.open):
            return None
        names = b"|".join([_OBJECT_NAMES, *map(re.escape, sorted(state.object_names))])
        # An object has children, which tells <contact> the object from <contact> in a domain.
        start_tag = re.compile(rb"<(?:%s)(?:\s[^<>]*)?(?<!/)>\s*<[^/!]" % names)
        found = start_tag.search(state.buffer, state.fragment_bytes, state.fragment_bytes + STEP_BYTES)
        # The next wrapper may be written like this one, so a guess past its start could go unnoticed.
        if not found or (state.wrapped and state.buffer.find(b"contents", 0, found.start()) >= 0):
            return None
        return found.start() if _is_surely_markup(state.buffer, found.start()) else None


def _is_surely_markup(buffer: bytearray, position: int) -> bool:
    """Return False if `position` may be in a comment, a CDATA section or a processing instruction."""
    for rare_byte, opener, closer in _NOT_MARKUP:
        # A search for one byte is many times faster, and mostly settles it.
        if (rare := buffer.rfind(rare_byte, 0, position)) < 0:
            continue
        opened = buffer.rfind(opener, 0, min(rare + len(opener), position))
        if opened >= 0 and buffer.find(closer, opened + len(opener), position) < 0:
            return False
    return True
