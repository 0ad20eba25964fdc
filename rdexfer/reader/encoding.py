"""Turns a deposit's files into UTF-8, whatever they are marked or declared as."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "UTF-8"),
    (codecs.BOM_UTF32_LE, "UTF-32LE"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "UTF-32BE"),
    (codecs.BOM_UTF16_LE, "UTF-16LE"),
    (codecs.BOM_UTF16_BE, "UTF-16BE"),
)
# XML 1.0 appendix F: without a mark, the first "<" shows the width and the byte order.
_XML_OPENINGS = (
    (b"<\0\0\0", "UTF-32LE"),
    (b"\0\0\0<", "UTF-32BE"),
    (b"<\0", "UTF-16LE"),
    (b"\0<", "UTF-16BE"),
)
_XML_DECLARATION = re.compile(rb"""<\?xml\s[^>]*?encoding\s*=\s*["']([\w.:-]+)["']""")
# Python codecs that are not character encodings.
_TRANSFORMS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape"}


class Undecodable(ValueError):
    """The bytes are not in the encoding they claim. The message quotes none of them."""


def xml_encoding(head: bytes) -> str:
    """Return the encoding of an XML file that starts with `head` and has no byte-order mark."""
    for opening, encoding in _XML_OPENINGS:
        if head.startswith(opening):
            return encoding
    declared = _XML_DECLARATION.match(head)
    name = declared[1].decode() if declared else "UTF-8"
    # The declaration was legible as ASCII, so a claim of UTF-16 is a leftover of some conversion.
    return "UTF-8" if name.upper().startswith(("UTF-16", "UTF-32")) else name


def marked_encoding(head: bytes, otherwise: str) -> tuple[str, int]:
    """Return the encoding that a byte-order mark gives, and the length of the mark."""
    marks = ((name, len(mark)) for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark))
    return next(marks, (otherwise, 0))


def is_utf8(encoding: str) -> bool:
    return _codec(encoding) == "utf-8"


def misdeclaration(chunks: Iterable[bytes], encoding: str) -> str | None:
    """Return a warning if a file that is declared in a legacy `encoding` seems to be UTF-8.

    Text in such an encoding is very seldom valid UTF-8 by chance, unless it is all ASCII.
    """
    try:
        if _codec(encoding).startswith("utf"):
            return None
        rest = iter(chunks)
        head = next(rest, b"")
        if marked_encoding(head, encoding)[1]:
            return None
        ascii_only = {chunk.isascii() for chunk in to_utf8(chain([head], rest), "UTF-8")}
    except Undecodable:
        return None
    if all(ascii_only):
        return None
    return (
        f"the file is declared as {encoding} and is read so, but it looks like UTF-8;"
        " if it is, declare that, or its characters outside ASCII are garbled"
    )


def to_utf8(chunks: Iterable[bytes], encoding: str, *, check: bool = True) -> Iterator[bytes]:
    """Transcode a file's chunks, and drop its byte-order mark, which outranks `encoding`.

    With `check` off, UTF-8 passes unread and a character cut short by the end of the file is dropped.
    """
    rest = iter(chunks)
    head = next(rest, b"")
    encoding, offset = marked_encoding(head, encoding)
    unchanged = is_utf8(encoding)
    decoder = codecs.getincrementaldecoder(_codec(encoding))()
    for chunk in chain([head[offset:]], rest):
        if unchanged and (not check or (chunk.isascii() and not decoder.getstate()[0])):
            yield chunk
        else:
            yield _transcode(decoder, chunk, encoding, offset)
        offset += len(chunk)
    if check:
        yield _transcode(decoder, b"", encoding, offset, final=True)


def _transcode(
    decoder: codecs.IncrementalDecoder, chunk: bytes, encoding: str, offset: int, final: bool = False
) -> bytes:
    held = len(decoder.getstate()[0])
    try:
        return decoder.decode(chunk, final).encode()
    except UnicodeError as error:
        position = offset - held + getattr(error, "start", 0)
        raise Undecodable(f"not {encoding} at byte {position}") from None


def _codec(encoding: str) -> str:
    """Return Python's name for `encoding`, or raise `Undecodable`."""
    try:
        "".encode(encoding)  # refuses base64, zlib and their like
        name = codecs.lookup(encoding).name
    except (LookupError, ValueError):
        name = None
    if name is None or name in _TRANSFORMS:
        raise Undecodable(f"the encoding {encoding!r} is unknown")
    # RFC 2781 section 4.3: big-endian unless a mark says otherwise.
    return name + "-be" if name in ("utf-16", "utf-32") else name
