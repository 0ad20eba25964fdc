"""The canonical form of names, addresses and DS data in which zones are written and compared.

A function here returns None for text that is not valid, so what it does return is safe in a master file.
"""

import base64
import hashlib
import re
import socket
import struct
from typing import NamedTuple

import dns.name

from rdexfer.model.names import is_tld

MAX_NAME_CHARACTERS = 253
# By digest type, from IANA's registry. A name server refuses a whole zone for a digest of another length.
DIGEST_BYTES = {1: 20, 2: 32, 3: 32, 4: 48, 5: 32, 6: 32}
MAX_DIGEST_BYTES = 1024
DIGEST_TYPES = {"sha1": 1, "sha256": 2, "sha384": 4}  # those that can be computed
RSA_MD5 = 1  # the algorithm whose key tag has a rule of its own
ADDRESS_FAMILIES = {"A": socket.AF_INET, "AAAA": socket.AF_INET6}

_HEX_BYTES = re.compile(r"(?:[0-9a-fA-F]{2})++")
_NUMBER = re.compile(r"\+?0*([0-9]{1,5})")


class ResourceRecord(NamedTuple):
    """A record of class IN. Its names are absolute and in lower case, and its type is in upper case."""

    owner: str
    ttl: int | None  # None if its source gives none
    type: str
    data: str


def absolute_name(text: str) -> str | None:
    """Return a host name (RFC 1123 section 2.1) in lower case and with its final dot."""
    name = text.lower().removesuffix(".")
    if not text.isascii() or len(name) > MAX_NAME_CHARACTERS or not is_tld(name):
        return None
    first_labels, _, last_label = name.rpartition(".")
    return f"{name}." if first_labels and not last_label.isdigit() else None


def address_type(text: str) -> str:
    """Return the record type for an address. The text decides, since its `ip` attribute may be wrong."""
    return "AAAA" if ":" in text else "A"


def address_data(text: str) -> str | None:
    """Return an IP address in its shortest form."""
    family = ADDRESS_FAMILIES[address_type(text)]
    try:
        return socket.inet_ntop(family, socket.inet_pton(family, text))
    except (OSError, ValueError):
        return None


def unsigned(text: str | None, bits: int) -> int | None:
    """Return a decimal number that fits in `bits` bits, which are 16 at most."""
    match = _NUMBER.fullmatch(text or "")
    return int(match[1]) if match and int(match[1]) < 1 << bits else None


def ds_data(key_tag: str | None, algorithm: str | None, digest_type: str | None, digest: str) -> str | None:
    """Return the data of a DS record (RFC 4034 section 5.3), with the digest in lower case."""
    tag, algorithm_number, type_number = (
        unsigned(key_tag, 16),
        unsigned(algorithm, 8),
        unsigned(digest_type, 8),
    )
    if tag is None or algorithm_number is None or not type_number or not _HEX_BYTES.fullmatch(digest):
        return None
    size = len(digest) // 2
    if size != DIGEST_BYTES.get(type_number, size) or size > MAX_DIGEST_BYTES:
        return None
    return f"{tag} {algorithm_number} {type_number} {digest.lower()}"


def dnskey_wire(
    flags: str | None, protocol: str | None, algorithm: str | None, key: str | None
) -> bytes | None:
    """Return the data of a DNSKEY record in its wire form (RFC 4034 section 2.1)."""
    numbers = unsigned(flags, 16), unsigned(protocol, 8), unsigned(algorithm, 8)
    try:
        public_key = base64.b64decode((key or "").replace(" ", ""), validate=True)
    except ValueError:
        return None
    if None in numbers or not public_key:
        return None
    return struct.pack("!HBB", *numbers) + public_key


def ds_of_key(name: str, dnskey: bytes, digest: str) -> str:
    """Return the data of the DS record for a key (RFC 4034 section 5.1.4, and appendix B for its tag).

    `dns.dnssec` is not used, since importing it prints deprecation warnings in every worker process.
    """
    algorithm = dnskey[3]
    if algorithm == RSA_MD5:
        tag = int.from_bytes(dnskey[-3:-1])
    else:
        total = (sum(dnskey[::2]) << 8) + sum(dnskey[1::2])
        tag = (total + (total >> 16)) & 0xFFFF
    hashed = hashlib.new(digest, dns.name.from_text(name).to_digestable() + dnskey)
    return f"{tag} {algorithm} {DIGEST_TYPES[digest]} {hashed.hexdigest()}"
