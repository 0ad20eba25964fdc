"""What can be told of an OpenPGP message without decrypting it."""

import binascii
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from rdexfer.openpgp.packets import Tag, packets
from rdexfer.streams import Chunk, Malformed, Reader, Truncated

_ARMOR = b"-----BEGIN PGP "
MAX_ARMOR_HEADER_BYTES = 16 * 1024
MAX_HEAD_BYTES = 64 * 1024  # enough of a message to hold its session key packets
HIDDEN_RECIPIENT = "0" * 16  # the key id of a recipient that the sender did not name


@dataclass
class MessageSummary:
    """The outer structure of an OpenPGP message, and what is wrong with it, if anything."""

    armored: bool = False
    recipients: tuple[str, ...] = ()  # key ids
    encryption: Tag | None = None
    truncated: bool = False  # pieces are bare byte ranges, so this is the only sign that one is missing
    fault: str | None = None
    is_rfc9580: bool = False  # it has session key packets of version 6, which GnuPG cannot read

    @property
    def has_hidden_recipient(self) -> bool:
        return HIDDEN_RECIPIENT in self.recipients

    def is_for(self, key_ids: Collection[str]) -> bool:
        """Tell whether the message names one of these keys as a recipient."""
        return any(recipient in key_ids for recipient in self.recipients)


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
                version, key_id = _recipient(Reader(body))
                found.recipients += (key_id,)
                found.is_rfc9580 |= version == 6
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


def _recipient(session_key: Reader) -> tuple[int, str]:
    """Return a session key packet's version, and the id of the key that it is for (RFC 9580 section 5.1)."""
    [version] = session_key.read(1)
    if version != 6:
        return version, session_key.read(8).hex().upper()
    [length] = session_key.read(1)
    if length == 0:
        return version, HIDDEN_RECIPIENT
    named = session_key.read(length)  # the key's version, then its fingerprint
    return version, (named[-8:] if named[0] == 4 else named[1:9]).hex().upper()


def session_keys_without(message: Reader, key_ids: Collection[str]) -> bytes:
    """Read the session key packets that start a binary message, and return those not for `key_ids`."""
    head = message.peek(MAX_HEAD_BYTES)
    unread, kept, start = Reader([head]), b"", 0
    for tag, body in packets(unread):
        if tag != Tag.PUBLIC_KEY_SESSION_KEY:
            break
        _, key_id = _recipient(Reader(list(body)))
        end = len(head) - len(unread.peek(len(head)))
        packet, start = message.read(end - start), end
        if key_id not in key_ids:
            kept += packet
    return kept


def armor_blocks(data: bytes) -> list[bytes]:
    """Return each block of armor in `data`, or `data` itself if it has none."""
    blocks = re.findall(rb"(?ms)^-----BEGIN PGP .*?^-----END PGP [A-Z ]+-----", data)
    return [block + b"\n" for block in blocks] or [data]


def split_signatures(data: bytes) -> list[tuple[int | None, bytes]]:
    """Return each signature in a signature file, with its version.

    A file that holds anything else is returned whole and with no version, for GnuPG to say what is wrong.
    """
    found = signature_packets(data)
    if len(found) > 1 or (found and found[0][0] == 6):
        return [
            (body[0], bytes([0xC0 | Tag.SIGNATURE, 0xFF]) + len(body).to_bytes(4) + body) for body in found
        ]
    return [(None, data)]


def signature_packets(data: bytes) -> list[bytes]:
    """Return the body of each signature packet in a file, or none if the file holds anything else."""
    found = []
    with suppress(Malformed):
        for tag, body in _packets_in_file(data):
            if tag != Tag.SIGNATURE or not body:
                return []
            found.append(body)
        return found
    return []


def _packets_in_file(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the tag and body of each packet in a small file, armored or not, except markers and padding."""
    for block in armor_blocks(data) if is_armored(data) else [data]:
        reader = Reader(dearmored(Reader([block])) if is_armored(block) else [block])
        for tag, body in packets(reader):
            if tag not in (Tag.MARKER, Tag.PADDING):
                yield tag, b"".join(body)


def has_version_5_key(data: bytes) -> bool:
    """Tell whether a public key file holds a key or subkey of version 5 (LibrePGP)."""
    with suppress(Malformed):
        return any(
            tag in (Tag.PUBLIC_KEY, Tag.PUBLIC_SUBKEY) and body.startswith(b"\x05")
            for tag, body in _packets_in_file(data)
        )
    return False


def dearmored(reader: Reader) -> Iterator[Chunk]:
    """Yield the bytes inside ASCII armor (RFC 4880 section 6.2). The checksum is left to the engine."""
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
