"""What can be told of an OpenPGP message without decrypting it."""

import binascii
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from rdexfer.ryde.packets import Tag, packets
from rdexfer.ryde.streams import Chunk, Malformed, Reader, Truncated

_ARMOR = b"-----BEGIN PGP "
MAX_ARMOR_HEADER_BYTES = 16 * 1024


@dataclass
class MessageSummary:
    """The outer structure of an OpenPGP message, and what is wrong with it, if anything."""

    armored: bool = False
    recipients: tuple[str, ...] = ()  # key ids
    encryption: Tag | None = None
    truncated: bool = False  # pieces are bare byte ranges, so this is the only sign that one is missing
    fault: str | None = None


def is_armored(start: bytes) -> bool:
    return start.lstrip().startswith(_ARMOR)


def summarise_message(message: Iterable[bytes]) -> MessageSummary:
    """Read a message's outer packets. A malformed message is described in the result, not raised."""
    reader = Reader(message)
    found = MessageSummary(armored=is_armored(reader.peek(64)))
    try:
        if found.armored:
            reader = Reader(dearmored(reader))
        for tag, body in packets(reader):
            if found.encryption is not None and tag != Tag.PADDING:
                raise Malformed("more data follows the encrypted message")
            if tag == Tag.PUBLIC_KEY_SESSION_KEY:
                found.recipients += (Reader(body).read(9)[1:].hex().upper(),)
            elif tag in (Tag.ENCRYPTED, Tag.INTEGRITY_PROTECTED, Tag.OCB):
                found.encryption = Tag(tag)
            elif tag not in (Tag.SYMMETRIC_SESSION_KEY, Tag.MARKER, Tag.PADDING):
                raise Malformed(f"expected an encrypted message, found a packet with tag {tag}")
        if found.encryption is None:
            raise Truncated("the message ends before its encrypted data")
    except Malformed as error:
        found.truncated = isinstance(error, Truncated)
        found.fault = str(error)
    return found


def dearmored(reader: Reader) -> Iterator[Chunk]:
    """Yield the bytes inside ASCII armor (RFC 4880 section 6.2). The checksum is left to gpg."""
    start = reader.peek(MAX_ARMOR_HEADER_BYTES)
    lines = start.splitlines(keepends=True)
    begin = next(index for index, line in enumerate(lines) if line.strip())
    blank = next((index for index in range(begin, len(lines)) if not lines[index].strip()), None)
    if blank is None:
        if len(start) < MAX_ARMOR_HEADER_BYTES:
            raise Truncated("the armor has no body")
        raise Malformed("the armor has no body")
    reader.read(sum(map(len, lines[: blank + 1])))

    text, body_ended = b"", False
    for chunk in reader.rest():
        text += bytes(chunk).translate(None, b" \t\r\n")
        if not body_ended:
            ends = [at for at in (text.find(b"="), text.find(b"-")) if at >= 0]
            body_ended = bool(ends)
            whole = min(ends) if ends else len(text) - len(text) % 4
            try:
                yield binascii.a2b_base64(text[:whole] + b"==")
            except binascii.Error as error:
                raise Malformed(f"the armor is damaged: {error}") from error
            text = text[whole:]
        if body_ended and len(text) > MAX_ARMOR_HEADER_BYTES:
            raise Malformed("more data follows the armored message")
    if b"-----ENDPGP" not in text or not text.endswith(b"-----"):
        raise Truncated("the armor has no end line")


def key_version(data: bytes) -> int | None:
    """Return the version of the key that `data` starts with, or None if it starts with something else."""
    reader = Reader([data])
    with suppress(Malformed):
        if is_armored(data):
            reader = Reader(dearmored(reader))
        for tag, body in packets(reader):
            return Reader(body).read(1)[0] if tag in (Tag.PUBLIC_KEY, Tag.SECRET_KEY) else None
    return None
