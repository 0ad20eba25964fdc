"""Runs one pysequoia operation, as a program of its own. It imports nothing of rdexfer, to start quickly.

pysequoia holds the interpreter lock while it reads, so it cannot be fed by a thread of the same process.
The request and the result are JSON, each on its own descriptor, with keys and signatures in hexadecimal.
Data comes on standard input and leaves on standard output. Policy is the caller's: this only reports facts.
"""

import json
import os
import sys
from collections.abc import Callable, Collection
from datetime import datetime
from typing import Any, TypeVar

import pysequoia as sq
from pysequoia.packet import Packet, PacketPile, SignatureType, Tag

T = TypeVar("T")
STDIN, STDOUT = "/dev/stdin", "/dev/stdout"
_SUBKEYS = (Tag.PublicSubkey, Tag.SecretSubkey)
_SECRETS = (Tag.SecretKey, Tag.SecretSubkey)
_KEYS = (Tag.PublicKey, Tag.SecretKey, *_SUBKEYS)
_REVOCATIONS = (SignatureType.KeyRevocation, SignatureType.SubkeyRevocation)
_SUITES = {"rsa": sq.CipherSuite.RSA3k, "ed25519": sq.CipherSuite.Cv25519}


class MessageFailed(Exception):
    """The library failed while it read the message, after the keys had been loaded and unlocked."""


def _reason(error: Exception) -> str:
    """Return the library's message without the backtrace that it adds if RUST_BACKTRACE is set."""
    return str(error).partition("Stack backtrace:")[0].strip()


def _components(key: sq.Cert | sq.Tsk) -> list[list[Packet]]:
    """Return the packets of the primary key with its user ids, then those of each subkey.

    The library has checked and sorted them: after a key come its valid revocations, then its valid
    self-signatures with the newest first, and only then anything else.
    """
    components: list[list[Packet]] = []
    for packet in PacketPile.from_bytes(bytes(key)):
        if packet.tag in _KEYS:
            components.append([])
        components[-1].append(packet)
    return components


def _key_id(key: Packet) -> str:
    return str(key.key_id).upper()


def _only(key: sq.Cert | sq.Tsk, key_ids: Collection[str] | None) -> list[Packet]:
    """Return the key without revocations, and with only the subkeys `key_ids` unless that is None.

    The library would choose a subkey by itself, and would neither verify nor decrypt with a revoked key.
    """
    primary, *subkeys = _components(key)
    kept = [primary, *(each for each in subkeys if key_ids is None or _key_id(each[0]) in key_ids)]
    return [packet for each in kept for packet in each if packet.signature_type not in _REVOCATIONS]


def _merged(copies: list[str]) -> sq.Cert:
    cert, *others = (sq.Cert.from_bytes(_public(copy)) for copy in copies)
    for other in others:
        cert = cert.merge(other)
    return cert


def _public(key: str) -> bytes:
    return bytes(sq.Tsk.from_bytes(bytes.fromhex(key)).extract_certificate())


def _timestamp(moment: datetime | None) -> float | None:
    return moment.timestamp() if moment else None


def _part(component: list[Packet], secret_ids: Collection[str]) -> dict[str, Any]:
    key, *rest = component
    signatures = [packet for packet in rest if packet.tag == Tag.Signature]
    binding = next((each for each in signatures if each.signature_type not in _REVOCATIONS), None)
    flags = binding and binding.key_flags
    usage = "s" if flags and flags.signing else ""
    if flags and (flags.transport_encryption or flags.storage_encryption):
        usage += "e"
    lifetime = binding and binding.key_validity_period
    return {
        "key_id": _key_id(key),
        "usage": usage,
        "expires": _timestamp(key.key_created + lifetime) if lifetime and key.key_created else None,
        "revoked": bool(signatures) and signatures[0].signature_type in _REVOCATIONS,
        "has_secret": _key_id(key) in secret_ids,
    }


def _description(public: str | None, secret: str | None) -> dict[str, Any]:
    cert = _merged([copy for copy in (public, secret) if copy is not None])
    secret_ids = []
    if secret is not None:
        components = _components(sq.Tsk.from_bytes(bytes.fromhex(secret)))
        secret_ids = [_key_id(each[0]) for each in components if each[0].tag in _SECRETS]
    components = _components(cert)
    user_ids = [packet.user_id for packet in components[0] if packet.tag == Tag.UserID]
    return {
        "fingerprint": cert.fingerprint.upper(),
        "user_id": next(filter(None, user_ids), ""),
        "parts": [_part(each, secret_ids) for each in components],
        "armored": str(cert),
    }


def describe(keys: list[tuple[str | None, str | None]]) -> list[dict[str, Any]]:
    """Describe each key from its public file and its secret file, or say why they cannot be read."""
    descriptions = []
    for public, secret in keys:
        try:
            descriptions.append(_description(public, secret))
        except RuntimeError as error:
            descriptions.append({"error": _reason(error)})
    return descriptions


def split(data: str) -> dict[str, str]:
    """Return each public key in `data` by its fingerprint."""
    certs = sq.Cert.split_bytes(bytes.fromhex(data))
    return {cert.fingerprint.upper(): bytes(cert).hex() for cert in certs}


def merge(copies: list[str]) -> str:
    """Return one public key in armor, with all that the copies have: no revocation is ever lost."""
    return str(_merged(copies))


def generate(name: str, algorithm: str) -> dict[str, str]:
    key = sq.Tsk.generate(name, profile=sq.Profile.RFC9580, cipher_suite=_SUITES[algorithm])
    return {"fingerprint": key.extract_certificate().fingerprint.upper(), "secret": str(key)}


def _unlocked(unlock: Callable[[str | None], T], passphrase: str | None) -> T:
    """Try without the passphrase first, since the library refuses one for a key that has none."""
    try:
        return unlock(None)
    except RuntimeError:
        if passphrase is None:
            raise
    return unlock(passphrase)


def _secret_key(secret: str, key_id: str) -> sq.Tsk:
    return sq.Tsk.from_packets(_only(sq.Tsk.from_bytes(bytes.fromhex(secret)), [key_id]))


def encrypt(recipients: list[tuple[str, list[str] | None]]) -> None:
    """Encrypt to each key, and to only those of its subkeys that are listed with it."""
    certs = [sq.Cert.from_packets(_only(_merged([key]), key_ids)) for key, key_ids in recipients]
    sq.encrypt_file(STDIN, STDOUT, certs, armor=False)


def decrypt(secret: str, key_id: str, passphrase: str | None) -> None:
    decryptor = _unlocked(_secret_key(secret, key_id).decryptor, passphrase)
    try:
        sq.decrypt_file(STDIN, STDOUT, decryptor)
    except (RuntimeError, OSError) as error:
        raise MessageFailed(str(error)) from error


def sign(secret: str, key_id: str, passphrase: str | None, armor: bool) -> None:
    signer = _unlocked(_secret_key(secret, key_id).signer, passphrase)
    sq.sign_file(signer, STDIN, STDOUT, mode=sq.SignatureMode.DETACHED, armor=armor)


def verify(signature: str, keys: list[str]) -> dict[str, Any]:
    """Return what the signature says of itself, and whether one of `keys` made it over the data."""
    try:
        sig = sq.Sig.from_bytes(bytes.fromhex(signature))
        [packet] = PacketPile.from_bytes(bytes(sig))
    except (RuntimeError, OSError) as error:
        raise MessageFailed(str(error)) from error
    # The key id of a version 6 key is the start of its fingerprint (RFC 9580 section 5.5.4.3).
    key_id = (sig.issuer_fingerprint or sig.issuer_key_id or "")[:16].upper()
    certs = [_merged([key]) for key in keys]
    issuers = [cert for cert in certs if any(_key_id(each[0]) == key_id for each in _components(cert))]
    facts = {
        "key_id": key_id,
        "signer": issuers[0].fingerprint.upper() if issuers else None,
        "is_binary": sig.signature_type == SignatureType.Binary,
        "created": _timestamp(sig.created),
        "expires": _timestamp(sig.expiration),
        "notations": {notation.key: notation.value for notation in packet.notations or ()},
        "is_valid": False,
    }
    if issuers:
        cert = sq.Cert.from_packets(_only(issuers[0], None))
        try:
            facts["is_valid"] = bool(sq.verify(file=STDIN, signature=sig, store=lambda _: [cert]).valid_sigs)
        except RuntimeError as error:
            if "no valid signatures" not in str(error):
                raise
    return facts


_OPERATIONS: tuple[Callable[..., Any], ...] = (
    describe,
    split,
    merge,
    generate,
    encrypt,
    decrypt,
    sign,
    verify,
)


def main(status_fd: int, request_fd: int) -> None:
    with os.fdopen(request_fd) as file:
        request = json.load(file)
    operations = {operation.__name__: operation for operation in _OPERATIONS}
    try:
        answer = {"result": operations[request.pop("operation")](**request)}
    except (MessageFailed, RuntimeError, OSError) as error:
        answer = {"error": _reason(error), "in_message": isinstance(error, MessageFailed)}
    with os.fdopen(status_fd, "w") as file:
        json.dump(answer, file)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
