"""Encrypting, decrypting, signing and verifying with version 6 keys.

pysequoia leaves several checks to its caller: it encrypts to expired and revoked keys, accepts text-mode
signatures, and fails in the same way for a wrong signature and an unknown signer. This module makes them.
"""

import re
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import timedelta
from typing import Any

from rdexfer import clock
from rdexfer.config import OpenPgp, read_secret
from rdexfer.errors import ClockDisagrees, Retryable
from rdexfer.openpgp import base
from rdexfer.openpgp.base import Engine, Key, Keyring, NoSecretKey, Part, PlainFile, Signature, Usage
from rdexfer.openpgp.sequoia.calls import OperationFailed, WorkerCall, is_installed
from rdexfer.openpgp.sequoia.keyring import SECRET, SequoiaKeyring, moment
from rdexfer.openpgp.summary import MAX_HEAD_BYTES, MessageSummary
from rdexfer.progress import Progress
from rdexfer.streams import Reader

# The library's words for a message that is at fault. Any other failure rejects nothing.
_DAMAGED = re.compile(r"aead::Error|Malformed|manipulated|corrupt deflate|unexpected EOF", re.IGNORECASE)
_CLOCK_TOLERANCE = timedelta(minutes=25)  # the library refuses a signature made 30 minutes in the future
_WRONG_KEY = "No key to decrypt"


class SequoiaEngine(Engine):
    """Works with the version 6 keys of one home. It does not compress, and writes no notations."""

    def __init__(
        self, settings: OpenPgp, keyring: SequoiaKeyring, all_keys: Keyring, progress: Progress
    ) -> None:
        self.settings = settings
        self.progress = progress
        self._keyring = keyring
        self._all_keys = all_keys  # a message may have recipients of both versions

    @property
    def keyring(self) -> Keyring:
        return self._keyring

    def _call(self, operation: str, **arguments: Any) -> WorkerCall:
        return WorkerCall(operation, arguments, self.settings.stall_seconds, self.progress)

    def _with_secret(self, operation: str, key: Key, part: Part, **arguments: Any) -> WorkerCall:
        passphrase_file = self.settings.passphrase_file
        return self._call(
            operation,
            secret=self._keyring.file_in_hex(key.fingerprint, SECRET),
            key_id=part.key_id,
            passphrase=read_secret(passphrase_file) if passphrase_file else None,
            **arguments,
        )

    def encrypt(self, file: PlainFile, recipients: Sequence[str]) -> Generator[bytes, None, None]:
        for recipient in recipients:
            if reason := self._all_keys.why_unusable(recipient, "e"):
                raise base.UnusableRecipient(f"cannot encrypt to {recipient}: {reason}")
        known = self._keyring.keys() if all(map(self._keyring.has, recipients)) else self._all_keys.keys()
        keys = [
            (self._all_keys.export(each).hex(), [part.key_id for part in _usable_parts(known[each], "e")])
            for each in recipients
        ]
        try:
            yield from self._call("encrypt", recipients=keys).stream(file.data)
        except OperationFailed as error:
            raise Retryable(f"pysequoia could not encrypt to {', '.join(recipients)}: {error}") from error

    @contextmanager
    def decrypt(self, message: Iterable[bytes], summary: MessageSummary) -> Iterator[PlainFile]:
        with closing(self._decrypted(message, summary)) as data:
            yield PlainFile(data)

    def _decrypted(self, message: Iterable[bytes], summary: MessageSummary) -> Generator[bytes, None, None]:
        *others, last = self._decryption_keys(summary)
        reader = Reader(message)
        start = reader.peek(MAX_HEAD_BYTES) if others else b""
        key, part = next((each for each in others if self._opens(start, *each)), last)
        try:
            yield from self._with_secret("decrypt", key, part).stream(reader.rest())
        except OperationFailed as error:
            if not error.in_message:
                raise Retryable(
                    f"cannot use the secret key {key.fingerprint}; check openpgp.passphrase_file: {error}"
                ) from error
            if _DAMAGED.search(str(error)):
                raise base.damaged_message(str(error)) from error
            if _WRONG_KEY in str(error) and part.key_id in summary.recipients:
                raise base.damaged_session_key(part.key_id, str(error)) from error
            # Such a message waits like one for a missing key, so that it holds up no other deposit.
            raise NoSecretKey(
                f"pysequoia cannot open the message with the key {key.fingerprint}: {error}; have the sender "
                "encrypt it again to this key, without bzip2"
            ) from error

    def _opens(self, start: bytes, key: Key, part: Part) -> bool:
        """Tell whether a subkey decrypts the session key of the message that begins with `start`."""
        try:
            self._with_secret("decrypt", key, part).run([start])
        except OperationFailed as error:
            return error.in_message and _WRONG_KEY not in str(error)  # the right key fails on truncation
        return True

    def _decryption_keys(self, summary: MessageSummary) -> list[tuple[Key, Part]]:
        """Return the secret subkeys that the message may be for. The library takes only one at a time."""
        keys = self._keyring.keys(secret=True)
        parts = [(key, part) for key in keys.values() for part in key.parts if part.has_secret]
        named = [(key, part) for key, part in parts if part.key_id in summary.recipients]
        unnamed = [(key, part) for key, part in parts if summary.has_hidden_recipient and "e" in part.usage]
        # A failure is reported for the last one, so that is the configured key if possible.
        candidates = sorted(named or unnamed, key=lambda each: each[0].fingerprint == self.settings.key)
        if usable := [(key, part) for key, part in candidates if not key.is_expired(part)]:
            return usable
        if candidates:
            raise NoSecretKey(
                f"the message is encrypted to the key {candidates[-1][0].fingerprint}, which has expired, "
                f"and pysequoia does not decrypt with such a key; extend it in {self._keyring.folder}"
            )
        for unreadable in set(self._keyring.fingerprints(secret=True)) - keys.keys():
            self._keyring.get(unreadable)  # raises the reason, which is ours and not the sender's
        if summary.is_rfc9580 and (
            summary.has_hidden_recipient or summary.is_for(self._all_keys.decryption_key_ids())
        ):
            raise NoSecretKey(
                "the message has the form of RFC 9580 (a version 6 session key packet), which GnuPG cannot "
                "read, and is not for a version 6 key of ours; have the sender encrypt it as RFC 4880 says "
                "(SEIPD version 1), or give the sender a version 6 key"
            )
        raise base.no_secret_key(summary.recipients, self.settings.home)

    def sign(self, data: Iterable[bytes], notations: Mapping[str, str], *, armor: bool = False) -> bytes:
        fingerprint = self.settings.key
        if reason := self._keyring.why_unusable(fingerprint, "s", secret=True):
            raise Retryable(f"cannot sign with {fingerprint}: {reason}")
        key = self._keyring.get(fingerprint).key
        parts = [part for part in _usable_parts(key, "s") if part.has_secret]
        if not parts:
            raise Retryable(f"cannot sign with {fingerprint}: the secret of its signing subkey is missing")
        try:
            return b"".join(self._with_secret("sign", key, parts[-1], armor=armor).stream(data))
        except OperationFailed as error:
            raise Retryable(
                f"cannot sign with {fingerprint}; check openpgp.passphrase_file: {error}"
            ) from error

    def verify(
        self,
        read: Callable[[], Iterable[bytes]],
        signature: bytes,
        signers: Collection[str],
        *,
        name: str,
        archived: bool = False,
    ) -> Signature:
        pinned = {each: self._keyring.get(each) for each in signers if self._keyring.has(each)}
        if not pinned and not is_installed():
            raise base.unknown_key("of version 6", signers, name)
        keys = [each.armored.hex() for each in pinned.values()]
        try:
            facts = self._call("verify", signature=signature.hex(), keys=keys).run(read())
        except OperationFailed as error:
            if error.in_message:
                raise base.invalid_signature(f"the signature cannot be read: {error}", name) from error
            raise Retryable(f"pysequoia could not check the signature of {name}: {error}") from error

        if facts["signer"] is None:
            raise base.unknown_key(facts["key_id"], signers, name)
        key = pinned[facts["signer"]].key
        part = next(part for part in key.parts if part.key_id == facts["key_id"])
        created, key_expiry = moment(facts["created"]), key.expiry_of(part)
        if not facts["is_binary"]:
            raise base.text_mode(name)
        if created is None:
            raise base.invalid_signature("the signature does not say when it was made", name)
        if facts["expires"] is not None:
            # The library does not check such a signature later, so the deposit could not be restored.
            raise base.invalid_signature("a version 6 signature must not have an expiry time", name)
        if not facts["is_valid"]:
            # The library gives no reason, and it does not check a signature whose time is wrong.
            if key_expiry and key_expiry <= created:
                raise base.expired_signer(key.fingerprint, created, key_expiry, name)
            if created > clock.now() + _CLOCK_TOLERANCE:
                raise ClockDisagrees(
                    f"{name} says that it was signed at {clock.rfc3339(created)}, but this machine's clock "
                    f"says {clock.rfc3339(clock.now())}; correct whichever clock is wrong"
                )
            raise base.mismatch(name)
        if not archived and key.is_revoked(part):
            raise base.revoked_signer(key.fingerprint, name)
        if not archived and key_expiry and key.is_expired(part):
            raise base.expired_signer(key.fingerprint, created, key_expiry, name)
        return Signature(key.fingerprint, created, facts["notations"])


def _usable_parts(key: Key, usage: Usage) -> list[Part]:
    return [part for part in key.fit_parts(usage) if not key.is_expired(part)]
