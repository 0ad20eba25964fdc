"""What every OpenPGP implementation must do."""

from collections.abc import Callable, Collection, Generator, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, Protocol

from rdexfer import clock
from rdexfer.config import OpenPgp
from rdexfer.errors import Retryable
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.openpgp.deflate import Compression
from rdexfer.openpgp.summary import MessageSummary
from rdexfer.progress import Progress
from rdexfer.streams import Chunk

Usage = Literal["s", "e"]  # signing, encryption
MAX_SIGNATURE_BYTES = 64 * 1024
KEY_OPERATION_SECONDS = 300


class NoSecretKey(Retryable):
    """The message is encrypted only to keys that this side cannot decrypt with."""


class UnusableRecipient(Retryable):
    """A key is absent, has expired, or cannot encrypt."""


class UnknownKey(FatalFinding):
    """The signature names a key that the keyring does not have, so it could not be checked."""


class SignerExpired(FatalFinding):
    """A pinned key signed the data, but by this machine's clock the key or the signature has expired."""

    def __init__(self, finding: Finding, signed_at: datetime, expired_at: datetime) -> None:
        super().__init__(finding)
        self.signed_at = signed_at
        self.expired_at = expired_at


@dataclass(frozen=True)
class KeyType:
    """What kind of key to make."""

    algorithm: str = "rsa"  # or "ed25519"
    version: int = 4  # or 6


@dataclass(frozen=True)
class Part:
    """A primary key or one of its subkeys."""

    key_id: str
    usage: str
    expires: datetime | None
    revoked: bool
    has_secret: bool
    created: datetime | None = None  # None for version 6, whose library itself refuses older signatures


@dataclass(frozen=True)
class Key:
    """An OpenPGP key with its subkeys."""

    fingerprint: str
    user_id: str
    parts: tuple[Part, ...]  # the primary key first
    version: int = 4

    def expiry_of(self, part: Part) -> datetime | None:
        """Return when `part` expires, which is at the latest when the primary key does."""
        return min(filter(None, (part.expires, self.parts[0].expires)), default=None)

    def is_expired(self, part: Part) -> bool:
        return (end := self.expiry_of(part)) is not None and end <= clock.now()

    def is_revoked(self, part: Part) -> bool:
        return part.revoked or self.parts[0].revoked

    def fit_parts(self, usage: Usage) -> list[Part]:
        """Return the parts that are meant for `usage` and not revoked. They may have expired."""
        return [part for part in self.parts if usage in part.usage and not self.is_revoked(part)]

    def usable_until(self, usage: Usage) -> datetime | None:
        """Return when the last part fit for `usage` expires: None for never, the epoch if none is fit."""
        ends = [self.expiry_of(part) for part in self.fit_parts(usage)]
        return None if None in ends else max(filter(None, ends), default=datetime.fromtimestamp(0, UTC))


@dataclass(frozen=True)
class Signature:
    """Evidence that a pinned key signed the data."""

    signer: str
    created: datetime
    notations: Mapping[str, str]


@dataclass(frozen=True)
class PlainFile:
    """The one file inside a message. It can be read once, as `data` or as `packets`."""

    data: Iterable[Chunk]
    name: str = ""
    mtime: int = 0
    compression: Compression | None = None
    # The file as it was framed and compressed in the message that it came from. An engine that can
    # encrypt these as they are does so, and ignores the other fields.
    packets: Iterable[bytes] | None = None


class Keyring(Protocol):
    """The public and secret keys in one folder. A fault of the folder or a program raises `Retryable`."""

    home: Path

    def keys(self, *, secret: bool = False) -> dict[str, Key]:
        """Return the public keys, or the secret keys, by fingerprint."""

    def decryption_key_ids(self) -> set[str]:
        """Return the ids of the keys and subkeys with which messages can be decrypted."""

    def generate(self, name: str, key_type: KeyType) -> str:
        """Make a key that signs and decrypts, with no passphrase or expiry. Return its fingerprint."""

    def export(self, fingerprint: str) -> bytes:
        """Return a public key in armor."""

    def export_whole(self, fingerprint: str) -> bytes:
        """Return a public key in armor, with the expired subkeys that `export` may leave out."""
        return self.export(fingerprint)

    def import_public(self, data: bytes) -> list[str]:
        """Add or update public keys, and return their fingerprints. Raises `ConfigError` if there is none."""

    def stamp(self) -> object:
        """Return a value that changes whenever the keys do, without starting a process."""

    def why_unusable(self, fingerprint: str, usage: Usage, *, secret: bool = False) -> str | None:
        """Return why a key cannot be used, with the remedy, or None if it can be."""
        key = self.keys(secret=secret).get(fingerprint)
        if key is None:
            return f"there is no such {'secret ' if secret else ''}key in {self.home}; import it"
        if key.parts[0].revoked:
            return "the key is revoked; replace it"
        if not key.fit_parts(usage):
            return f"the key cannot {'sign' if usage == 's' else 'encrypt'}; add a subkey, then re-import"
        if (end := key.usable_until(usage)) and end <= clock.now():
            return f"the key expired on {end.date()}; extend it, then re-import"
        return None

    def sweep(self) -> None:
        """Remove what killed processes left in the folder."""
        return

    def has_background_process(self) -> bool:
        """Tell whether a process that serves this folder seems to be running."""
        return False

    def stop_background_processes(self) -> None:
        """End the processes that using the keys started, such as gpg-agent."""
        return


class Engine(Protocol):
    """Encrypts, decrypts, signs and verifies streams, in memory that does not grow with them.

    A fault of the data raises `FatalFinding`. A fault of the keyring, of a program or of this machine raises
    `Retryable`, and so does any failure whose cause is not known. Output is valid only if no error follows.
    """

    settings: OpenPgp
    progress: Progress

    @property
    def keyring(self) -> Keyring: ...

    def encrypt(self, file: PlainFile, recipients: Sequence[str]) -> Generator[bytes, None, None]:
        """Yield a binary message with integrity protection. Raises `UnusableRecipient` before any output."""

    def decrypt(self, message: Iterable[bytes], summary: MessageSummary) -> AbstractContextManager[PlainFile]:
        """Open a message whose detached signature has been verified. A signature inside it is ignored.

        `summary` must show an encrypted message. Errors, such as `NoSecretKey`, come as the file is read.
        """

    def sign(self, data: Iterable[bytes], notations: Mapping[str, str], *, armor: bool = False) -> bytes:
        """Return a detached signature by the configured key, with the notations if they can be written."""

    def verify(
        self,
        read: Callable[[], Iterable[bytes]],
        signature: bytes,
        signers: Collection[str],
        *,
        name: str,
        archived: bool = False,
    ) -> Signature:
        """Check a detached signature over the file `name`, whose bytes each call of `read` gives.

        The signature must be over binary data, and by one of `signers` that is neither expired nor revoked.
        For an `archived` file, the key may have expired or been revoked since it was accepted.
        """


def max_encrypted_size(plain_bytes: int) -> int:
    """Return an upper bound for a message's size. RFC 9580 adds a tag of 16 bytes to each 4 KiB here."""
    return plain_bytes + plain_bytes // 200 + 1024


def require_signature_size(size: int, name: str) -> None:
    if size > MAX_SIGNATURE_BYTES:
        raise invalid_signature(f"the signature is over {MAX_SIGNATURE_BYTES} bytes long", name)


def invalid_signature(message: str, name: str) -> FatalFinding:
    return FatalFinding(codes.INVALID_SIGNATURE.finding(message, file=name))


def mismatch(name: str) -> FatalFinding:
    """Return the error for a signature that was made over other bytes."""
    return invalid_signature("the signature does not match the file's bytes", name)


def text_mode(name: str) -> FatalFinding:
    """Return the error for a text signature, which does not cover line endings (RFC 4880 section 5.2.1)."""
    return invalid_signature("expected a signature over binary data, found one in text mode", name)


def unknown_key(key_id: str, signers: Collection[str], name: str) -> UnknownKey:
    message = f"signed by the unknown key {key_id}; expected {' or '.join(signers)}"
    return UnknownKey(codes.UNKNOWN_SIGNER.finding(message, file=name))


def revoked_signer(signer: str, name: str) -> FatalFinding:
    return FatalFinding(codes.SIGNER_REVOKED.finding(f"the signing key {signer} is revoked", file=name))


def expired_signer(signer: str, signed_at: datetime, expired_at: datetime, name: str) -> SignerExpired:
    message = f"the signing key {signer}, or its signature, has expired"
    return SignerExpired(codes.SIGNER_EXPIRED.finding(message, file=name), signed_at, expired_at)


def no_secret_key(key_ids: Sequence[str], home: Path) -> NoSecretKey:
    return NoSecretKey(
        f"the message is encrypted to key {', '.join(key_ids)}, and {home} has no such secret key; "
        "import it, or have the sender use your current key"
    )


def damaged_session_key(key: str, reason: str) -> NoSecretKey:
    """Return the error for a session key that our key does not decrypt, though the message names that key.

    A damaged secret key fails in the same way, so the message waits and is not rejected.
    """
    return NoSecretKey(
        f"the session key packet for our key {key} cannot be decrypted ({reason}); if `rdexfer check` "
        "passes and other deposits to that key open, the packet is damaged: have the sender encrypt it again"
    )


def damaged_message(reason: str) -> FatalFinding:
    return FatalFinding(codes.DECRYPTION_FAILED.finding(f"the message is damaged: {reason}"))
