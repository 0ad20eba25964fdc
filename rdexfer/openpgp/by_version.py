"""Chooses the implementation for each operation from the version of the keys, so no setting is needed.

Signing goes by our own key, encrypting by the recipients, verifying by the signature packet, and decrypting
by the session key packets. The signature is detached, so the two sides of a deposit may differ in version.
"""

from collections.abc import Callable, Collection, Generator, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from rdexfer.config import OpenPgp
from rdexfer.errors import RdexferError, Retryable, Stopping
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding
from rdexfer.openpgp.base import (
    Engine,
    Key,
    Keyring,
    KeyType,
    PlainFile,
    Signature,
    UnknownKey,
    Usage,
    invalid_signature,
    require_signature_size,
)
from rdexfer.openpgp.gnupg.engine import GnupgEngine
from rdexfer.openpgp.gnupg.keyring import GnupgKeyring
from rdexfer.openpgp.sequoia.engine import SequoiaEngine
from rdexfer.openpgp.sequoia.keyring import SequoiaKeyring
from rdexfer.openpgp.summary import MessageSummary, armor_blocks, key_version, split_signatures
from rdexfer.progress import Progress

MAX_SIGNATURES = 4  # in one file. Each may cost one pass over the signed data.


class KeyringByVersion(Keyring):
    """The version 4 and version 6 keys of one folder, as one keyring."""

    def __init__(self, home: Path, program: str) -> None:
        self.home = home
        self.gnupg = GnupgKeyring(home, program)
        self.sequoia = SequoiaKeyring(home)

    def _holding(self, fingerprint: str) -> Keyring:
        # The length would not tell: a version 5 key, which is GnuPG's, also has 64 digits.
        return self.sequoia if self.sequoia.has(fingerprint) else self.gnupg

    def is_own_version_6(self, fingerprint: str) -> bool:
        """Tell whether a key of ours has version 6. A 64-digit key that GnuPG does not know counts as one."""
        if self.sequoia.has(fingerprint):
            return True
        return len(fingerprint) == 64 and self.gnupg.keys().get(fingerprint) is None

    def keys(self, *, secret: bool = False) -> dict[str, Key]:
        return self.gnupg.keys(secret=secret) | self.sequoia.keys(secret=secret)

    def decryption_key_ids(self) -> set[str]:
        return self.gnupg.decryption_key_ids() | self.sequoia.decryption_key_ids()

    def why_unusable(self, fingerprint: str, usage: Usage, *, secret: bool = False) -> str | None:
        keyring = (
            self.sequoia if secret and self.is_own_version_6(fingerprint) else self._holding(fingerprint)
        )
        return keyring.why_unusable(fingerprint, usage, secret=secret)

    def generate(self, name: str, key_type: KeyType) -> str:
        return (self.sequoia if key_type.version == 6 else self.gnupg).generate(name, key_type)

    def export(self, fingerprint: str) -> bytes:
        return self._holding(fingerprint).export(fingerprint)

    def export_whole(self, fingerprint: str) -> bytes:
        return self._holding(fingerprint).export_whole(fingerprint)

    def import_public(self, data: bytes) -> list[str]:
        blocks = armor_blocks(data)
        fingerprints = [
            fingerprint
            for block in blocks
            if key_version(block) == 6
            for fingerprint in self.sequoia.import_public(block)
        ]
        if not fingerprints:
            return self.gnupg.import_public(data)
        if others := [block for block in blocks if key_version(block) != 6]:
            fingerprints += self.gnupg.import_public(b"".join(others))
        return fingerprints

    def stamp(self) -> object:
        return self.gnupg.stamp(), self.sequoia.stamp()

    def sweep(self) -> None:
        self.gnupg.sweep()

    def has_background_process(self) -> bool:
        return self.gnupg.has_background_process()

    def stop_background_processes(self) -> None:
        self.gnupg.stop_background_processes()


class EngineByVersion(Engine):
    """Passes each operation to GnuPG or to pysequoia."""

    def __init__(self, settings: OpenPgp, scratch: Path | None, progress: Progress) -> None:
        self.settings = settings
        self.progress = progress
        self._keyring = KeyringByVersion(settings.home, settings.program)
        self._gnupg = GnupgEngine(settings, self._keyring.gnupg, scratch, progress)
        self._sequoia = SequoiaEngine(settings, self._keyring.sequoia, self._keyring, progress)

    @property
    def keyring(self) -> KeyringByVersion:
        return self._keyring

    def _for_keys(self, fingerprints: Iterable[str]) -> Engine:
        return self._sequoia if any(map(self._keyring.sequoia.has, fingerprints)) else self._gnupg

    def encrypt(self, file: PlainFile, recipients: Sequence[str]) -> Generator[bytes, None, None]:
        return self._for_keys(recipients).encrypt(file, recipients)

    def decrypt(self, message: Iterable[bytes], summary: MessageSummary) -> AbstractContextManager[PlainFile]:
        engine = self._sequoia if self._is_for_version_6(summary) else self._gnupg
        return engine.decrypt(message, summary)

    def _is_for_version_6(self, summary: MessageSummary) -> bool:
        """Tell whether pysequoia must decrypt. A message to keys of both versions has the older form."""
        if summary.is_rfc9580:
            return True
        if not self._keyring.sequoia.fingerprints(secret=True):
            return False
        if summary.is_for(self._keyring.gnupg.decryption_key_ids()):
            return False
        return not summary.has_hidden_recipient

    def sign(self, data: Iterable[bytes], notations: Mapping[str, str], *, armor: bool = False) -> bytes:
        engine = self._sequoia if self._keyring.is_own_version_6(self.settings.key) else self._gnupg
        return engine.sign(data, notations, armor=armor)

    def verify(
        self,
        read: Callable[[], Iterable[bytes]],
        signature: bytes,
        signers: Collection[str],
        *,
        name: str,
        archived: bool = False,
    ) -> Signature:
        """Return the first signature in the file that passes. A sender may sign with an old and a new key."""
        require_signature_size(len(signature), name)
        signatures = split_signatures(signature)
        if len(signatures) > MAX_SIGNATURES:
            message = f"expected at most {MAX_SIGNATURES} signatures, found {len(signatures)}"
            raise invalid_signature(message, name)
        errors: list[RdexferError] = []
        for version, one in signatures:
            engine = self._sequoia if version == 6 else self._gnupg
            try:
                return engine.verify(read, one, signers, name=name, archived=archived)
            except Stopping:
                raise
            except (FatalFinding, Retryable) as error:
                errors.append(error)
        error_to_report = min(errors, key=_precedence)
        if isinstance(error_to_report, UnknownKey) and (absent := set(signers) - self.keyring.keys().keys()):
            raise Retryable(f"the pinned key {min(absent)} is not in {self.settings.home}; import it")
        raise error_to_report


def _precedence(error: RdexferError) -> int:
    """Rank the failures of several signatures: our own faults, then those of pinned keys, then the rest."""
    if not isinstance(error, FatalFinding):
        return 0
    if error.finding.code != codes.UNKNOWN_SIGNER.name:
        return 1
    return 2 if isinstance(error, UnknownKey) else 3
