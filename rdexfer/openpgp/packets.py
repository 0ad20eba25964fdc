"""OpenPGP packet framing (RFC 4880 section 4.2). No cryptography happens here.

Framing the literal and compressed packets ourselves lets several cores deflate, and lets a
faster inflater than gpg's do the reverse.
"""

from collections.abc import Iterable, Iterator
from enum import IntEnum

from rdexfer.streams import Chunk, Malformed, Reader, decompressed, drain


class Tag(IntEnum):
    """The OpenPGP packet types that occur in deposits and keys (RFC 4880 section 4.3)."""

    PUBLIC_KEY_SESSION_KEY = 1
    SIGNATURE = 2
    SYMMETRIC_SESSION_KEY = 3
    ONE_PASS_SIGNATURE = 4
    SECRET_KEY = 5
    PUBLIC_KEY = 6
    COMPRESSED = 8
    ENCRYPTED = 9  # no integrity packet
    MARKER = 10
    LITERAL = 11
    PUBLIC_SUBKEY = 14
    INTEGRITY_PROTECTED = 18
    OCB = 20
    PADDING = 21


ZIP = 1
_COMPRESSION = {ZIP: "zip", 2: "zlib", 3: "bzip2"}  # section 9.3; 0 is none
_SKIPPED = (Tag.SIGNATURE, Tag.ONE_PASS_SIGNATURE, Tag.MARKER, Tag.PADDING)
MAX_PACKETS = 1000


def framed(tag: Tag, body: Iterable[Chunk], power: int) -> Iterator[bytes]:
    """Yield `body` as a packet of unknown length, in parts of 2**`power` bytes (section 4.2.2.4)."""
    size = 1 << power
    head = bytes([0xC0 | tag])
    parts: list[memoryview] = []
    held = 0
    for chunk in body:
        view = memoryview(chunk)
        while held + len(view) >= size:
            cut = size - held
            yield b"".join([head, bytes([224 + power]), *parts, view[:cut]])
            head, parts, held, view = b"", [], 0, view[cut:]
        parts.append(view)
        held += len(view)
    yield b"".join([head, b"\xff", held.to_bytes(4), *parts])


def literal_header(name: str, mtime: int) -> bytes:
    """Return the start of a literal data packet (section 5.9). Some agents unpack to its `name`."""
    encoded = name.encode()[:255]
    return b"b" + bytes([len(encoded)]) + encoded + min(max(mtime, 0), 2**32 - 1).to_bytes(4)


def packets(reader: Reader) -> Iterator[tuple[int, Iterator[memoryview]]]:
    """Yield each packet's tag and body. Any part of a body that the caller does not read is skipped."""
    for _ in range(MAX_PACKETS):
        if reader.at_end():
            return
        [first] = reader.read(1)
        if not first & 0x80:
            raise Malformed("expected an OpenPGP packet, found other data")
        if first & 0x40:
            tag, body = first & 0x3F, _new_format_body(reader)
        else:
            tag, body = (first >> 2) & 0x0F, _old_format_body(reader, first & 3)
        yield tag, body
        drain(body)
    raise Malformed(f"the message has more than {MAX_PACKETS} packets")


def _old_format_body(reader: Reader, length_type: int) -> Iterator[memoryview]:
    if length_type == 3:  # indeterminate length
        yield from reader.rest()
    else:
        yield from reader.take(int.from_bytes(reader.read(1 << length_type)))


def _new_format_body(reader: Reader) -> Iterator[memoryview]:
    while 224 <= (first := reader.read(1)[0]) < 255:
        yield from reader.take(1 << (first & 0x1F))
    if first < 192:
        length = first
    elif first < 224:
        length = ((first - 192) << 8) + reader.read(1)[0] + 192
    else:
        length = int.from_bytes(reader.read(4))
    yield from reader.take(length)


def literal_data(chunks: Iterable[Chunk], *, compressed: bool = False) -> Iterator[Chunk]:
    """Yield the one file in a decrypted message. An inner signature is ignored: the detached one counts."""
    found = False
    for tag, body in packets(Reader(chunks)):
        if tag in _SKIPPED:
            continue
        if found:
            raise Malformed("the message holds more than one file")
        found = True
        reader = Reader(body)
        if tag == Tag.LITERAL:
            _format, name_length = reader.read(2)
            reader.read(name_length + 4)
            yield from reader.rest()
        elif tag == Tag.COMPRESSED and not compressed:
            [algorithm] = reader.read(1)
            if algorithm and algorithm not in _COMPRESSION:
                raise Malformed(f"unknown compression algorithm {algorithm}")
            inner = decompressed(reader.rest(), _COMPRESSION[algorithm]) if algorithm else reader.rest()
            yield from literal_data(inner, compressed=True)
        else:
            raise Malformed(f"expected literal data in the message, found a packet with tag {tag}")
    if not found:
        raise Malformed("the message is empty")
