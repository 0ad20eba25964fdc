"""Checks signatures as of the time they were made, for old deposits whose keys may have expired."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

from rdexfer import clock
from rdexfer.errors import ConfigError
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding
from rdexfer.model.names import name_in
from rdexfer.openpgp import Engine, Key, Signature, temporary_engine
from rdexfer.openpgp.base import Part, invalid_signature
from rdexfer.openpgp.summary import signature_packets

MAX_KEY_BYTES = 2**20


@dataclass(frozen=True)
class FormerSigners:
    """What the operator says about the keys that signed old deposits."""

    fingerprints: tuple[str, ...] = ()  # confirmed, in addition to the pinned keys
    key_files: tuple[Path, ...] = ()  # public keys; a file alone confirms nothing
    accept_revoked: tuple[str, ...] = ()  # signers whose signatures count although they are revoked


class AsSigned:
    """Accepts a signature if its key was valid when it was made, and has not been revoked since."""

    def __init__(self, engine: Engine, former: FormerSigners) -> None:
        self.engine = engine  # its keyring is temporary, and has the signers' public keys
        self._former = former
        self._keys = engine.keyring.keys()

    def signers(self, pinned: Collection[str]) -> list[str]:
        """Return the keys that may have signed: the confirmed and pinned ones in the keyring."""
        found = sorted({*pinned, *self._former.fingerprints} & self._keys.keys())
        if not found:
            raise ConfigError("no signer's key is at hand; name one with --signer, and give it with --key")
        return found

    def verify(
        self, read: Callable[[], Iterable[bytes]], data: bytes, signers: Collection[str], name: str
    ) -> Signature:
        """Check the detached signature `data` over the file `name`, whose bytes each call of `read` gives."""
        signature = self.engine.verify(read, data, signers, name=name, archived=True)
        key, packets = self._keys[signature.signer], signature_packets(data)
        try:
            for part in _issuers(key, packets):
                self._require_valid(key, part, signature, name)
        except FatalFinding:
            others = [signer for signer in signers if signer != key.fingerprint]
            if others and len(packets) > 1:  # a sender may sign with an old and a new key
                with suppress(FatalFinding):
                    return self.verify(read, data, others, name)
            raise
        return signature

    def _require_valid(self, key: Key, part: Part, signature: Signature, name: str) -> None:
        signed = f"it was signed at {clock.rfc3339(signature.created)}"
        # The signer states the time, so whoever has a leaked key can date a signature before its revocation.
        if key.is_revoked(part) and key.fingerprint not in self._former.accept_revoked:
            message = (
                f"the signing key {key.fingerprint} is revoked; "
                "if you know by other means that the file is authentic, name the key with --accept-revoked"
            )
            raise FatalFinding(codes.SIGNER_REVOKED.finding(message, file=name))
        if part.created and signature.created < part.created:
            made = clock.rfc3339(part.created)
            raise invalid_signature(f"{signed}, but the key {key.fingerprint} was made at {made}", name)
        if (end := key.expiry_of(part)) is None:
            return
        expired = f"the key {key.fingerprint} expired at {clock.rfc3339(end)}"
        if end <= signature.created:
            raise FatalFinding(codes.SIGNER_EXPIRED.finding(f"{signed}, and {expired}", file=name))
        if _date_in(name) - end.date() > timedelta(days=1):  # a name may be a day off its watermark
            message = f"{expired}, before the deposit's date, although the signature says that {signed}"
            raise FatalFinding(codes.SIGNER_EXPIRED.finding(message, file=name))


def _issuers(key: Key, packets: Collection[bytes]) -> list[Part]:
    """Return the parts of `key` that may have made a signature, which has its issuer's id or fingerprint."""
    named = [part for part in key.parts if any(bytes.fromhex(part.key_id) in body for body in packets)]
    return named or list(key.parts)


def _date_in(file_name: str) -> date:
    name = name_in(Path(file_name).stem)
    return name.date if name else date.min


@contextmanager
def checking_as_signed(
    own: Engine, scratch: Path, pinned: Collection[str], former: FormerSigners, found: Iterable[Path] = ()
) -> Iterator[AsSigned]:
    """Yield a checker that has the signers' keys. The keyring of `own` is only read.

    `found` are key files that came with the deposits. All copies of a key are merged, so a revocation in
    any of them counts.
    """
    wanted = {*pinned, *former.fingerprints}
    if strangers := set(former.accept_revoked) - wanted:
        raise ConfigError(f"--accept-revoked {min(strangers)} is not a signer; name it with --signer too")
    with temporary_engine(own.settings, scratch, own.progress) as engine:
        keyring = engine.keyring
        for fingerprint in sorted(wanted & own.keyring.keys().keys()):
            keyring.import_public(own.keyring.export_whole(fingerprint))
        for path in former.key_files:
            try:
                fingerprints = keyring.import_public(_read_key(path))
            except ConfigError as error:
                raise ConfigError(f"{path}: {error}") from error
            if wanted.isdisjoint(fingerprints):
                raise ConfigError(
                    f"{path} holds the key {', '.join(fingerprints)}, which is not a signer; "
                    "confirm the fingerprint with its owner, and name it with --signer"
                )
        for data in sorted(set(map(_read_key, found))):
            with suppress(ConfigError):  # a key that is needed is reported below, or with its deposits
                keyring.import_public(data)
        if absent := set(former.fingerprints) - keyring.keys().keys():
            raise ConfigError(f"the key {min(absent)} is not in {own.settings.home}; give it with --key FILE")
        yield AsSigned(engine, former)


def _read_key(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_KEY_BYTES)
