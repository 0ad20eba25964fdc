"""Encrypting, decrypting, signing and verifying."""

from collections.abc import Collection, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import unquote

from rdexfer.config import OpenPgp, read_secret
from rdexfer.durable import write_bytes
from rdexfer.errors import Retryable
from rdexfer.files import private_dir
from rdexfer.model import codes
from rdexfer.model.findings import Code, FatalFinding, Finding
from rdexfer.openpgp.gnupg.keyring import Keyring
from rdexfer.openpgp.gnupg.process import OPTIONS, Process, short_home
from rdexfer.progress import Progress, no_progress

MAX_SIGNATURE_BYTES = 64 * 1024
_BINARY_DOCUMENT = "00"  # RFC 4880 section 5.2.1; a text signature would not cover line endings
_NO_PUBLIC_KEY = "9"


class NoSecretKey(Retryable):
    """The message is encrypted only to keys that this side does not have."""


class UnusableRecipient(Retryable):
    """A key is absent, has expired, or cannot encrypt."""


class SignerExpired(FatalFinding):
    """A pinned key signed the data, but by this machine's clock the key or the signature has expired."""

    def __init__(self, finding: Finding, signed_at: datetime, expired_at: datetime) -> None:
        super().__init__(finding)
        self.signed_at = signed_at
        self.expired_at = expired_at


@dataclass(frozen=True)
class Signature:
    """Evidence that a pinned key signed the data."""

    signer: str
    created: datetime
    notations: Mapping[str, str]


class Engine:
    """Encrypts, decrypts, signs and verifies with the keys in one GnuPG home.

    A fault of the data raises `FatalFinding`. A fault of the keyring or of gpg raises `Retryable`.
    """

    def __init__(
        self, settings: OpenPgp, scratch: Path | None = None, progress: Progress = no_progress
    ) -> None:
        self.settings = settings
        self.scratch = scratch
        self.progress = progress
        self.keyring = Keyring(settings.home, settings.program)

    def _process(self, *arguments: str, secret: bool = False) -> Process:
        settings = self.settings
        self.keyring.require_home()
        command = [settings.program, "--homedir", str(short_home(settings.home)), *OPTIONS]
        if secret:
            command += ["--pinentry-mode", "loopback"]
            if settings.passphrase_file is not None:
                read_secret(settings.passphrase_file)  # for its clear error
                command += ["--passphrase-file", str(settings.passphrase_file)]
        return Process([*command, *arguments], settings.stall_seconds, self.progress)

    def encrypt(self, packets: Iterable[bytes], recipients: Sequence[str]) -> Generator[bytes, None, None]:
        """Yield `packets` encrypted with AES-256. The output is valid only if no error follows it."""
        to = [argument for recipient in recipients for argument in ("--recipient", recipient)]
        gpg = self._process("--no-literal", "-z", "0", "--cipher-algo", "AES256", *to, "--encrypt")
        yield from gpg.stream(packets)
        if unusable := gpg.status("INV_RECP"):
            raise UnusableRecipient(
                f"cannot encrypt to {unusable[0][2]}: {self.keyring.why_unusable(unusable[0][2], 'e')}"
            )
        if gpg.returncode != 0:
            raise Retryable(f"gpg could not encrypt: {gpg.complaint}")

    def decrypt(self, message: Iterable[bytes], *, integrity_packet: bool) -> Generator[bytes, None, None]:
        """Yield the packets inside an authenticated message. They are valid only if no error follows."""
        tolerance = () if integrity_packet else ("--ignore-mdc-error",)
        gpg = self._process("--unwrap", *tolerance, "--decrypt", secret=True)
        yield from gpg.stream(message)
        if gpg.returncode == 0 and gpg.status("DECRYPTION_OKAY"):
            return
        # The message is at fault only if gpg got as far as decrypting its session key.
        if gpg.status("DECRYPTION_INFO"):
            raise FatalFinding(codes.DECRYPTION_FAILED.finding(f"the message is damaged: {gpg.complaint}"))
        recipients = [words[1] for words in gpg.status("ENC_TO")]
        if recipients and len(gpg.status("NO_SECKEY")) == len(recipients) and not gpg.status("ERROR"):
            raise NoSecretKey(
                f"the message is encrypted to key {', '.join(recipients)}, and {self.settings.home} has no "
                "such secret key; import it, or have the sender use your current key"
            )
        raise Retryable(f"gpg could not use a secret key; check openpgp.passphrase_file: {gpg.complaint}")

    def sign(self, data: Iterable[bytes], notations: Mapping[str, str], *, armor: bool = False) -> bytes:
        """Return a detached SHA-256 signature by the configured key."""
        key = self.settings.key
        arguments = [a for name, value in notations.items() for a in ("--sig-notation", f"{name}={value}")]
        if armor:
            arguments.append("--armor")
        # --default-key would let another key sign when this one is unusable.
        gpg = self._process("--local-user", key, "--digest-algo", "SHA256", *arguments, "-b", secret=True)
        signature = b"".join(gpg.stream(data))
        if gpg.status("INV_SGNR"):
            raise Retryable(f"cannot sign with {key}: {self.keyring.why_unusable(key, 's', secret=True)}")
        if gpg.returncode != 0 or not gpg.status("SIG_CREATED"):
            raise Retryable(f"cannot sign with {key}; check openpgp.passphrase_file: {gpg.complaint}")
        return signature

    def verify(
        self,
        data: Iterable[bytes],
        signature: bytes,
        signers: Collection[str],
        *,
        name: str,
        archived: bool = False,
    ) -> Signature:
        """Check a detached signature over the file `name`.

        For an `archived` file, the key may have expired or been revoked since it was accepted.
        """

        def refused(code: Code, message: str) -> FatalFinding:
            return FatalFinding(code.finding(message, file=name))

        require_signature_size(len(signature), name)
        with private_dir(self.scratch) as folder:
            write_bytes(folder / "sig", signature)
            gpg = self._process("--no-autostart", "--max-output", "1", "--verify", str(folder / "sig"), "-")
            b"".join(gpg.stream(data))

        results = gpg.status("GOODSIG", "BADSIG", "ERRSIG", "EXPSIG", "EXPKEYSIG", "REVKEYSIG")
        if len(results) != 1:
            raise refused(codes.INVALID_SIGNATURE, f"expected one detached signature, found {len(results)}")
        result, key_id = results[0][:2]
        expected = " or ".join(signers)
        if result == "ERRSIG" and results[0][6] == _NO_PUBLIC_KEY:
            if absent := set(signers) - self.keyring.keys().keys():
                raise Retryable(f"the pinned key {min(absent)} is not in {self.settings.home}; import it")
            raise refused(codes.UNKNOWN_SIGNER, f"signed by the unknown key {key_id}; expected {expected}")
        if result == "BADSIG":
            raise refused(codes.INVALID_SIGNATURE, "the signature does not match the file's bytes")
        if not (valid := gpg.status("VALIDSIG")):
            raise refused(codes.INVALID_SIGNATURE, f"the signature cannot be checked: {gpg.complaint}")

        signature_class, signer = valid[0][9], valid[0][-1]  # the last field is the primary key's
        if signer not in signers:
            raise refused(codes.UNKNOWN_SIGNER, f"signed by {signer}; expected {expected}")
        if signature_class != _BINARY_DOCUMENT:
            raise refused(
                codes.INVALID_SIGNATURE, "expected a signature over binary data, found one in text mode"
            )
        created = datetime.fromtimestamp(int(valid[0][3]), UTC)
        if not archived:
            if result == "REVKEYSIG" or gpg.status("KEYREVOKED"):
                raise refused(codes.SIGNER_REVOKED, f"the signing key {signer} is revoked")
            if result != "GOODSIG":
                message = f"the signing key {signer}, or its signature, has expired"
                finding = codes.SIGNER_EXPIRED.finding(message, file=name)
                raise SignerExpired(finding, created, self._expiry(valid[0]) or created)
            if gpg.returncode != 0:
                raise refused(codes.INVALID_SIGNATURE, f"the signature file is faulty: {gpg.complaint}")
        return Signature(signer, created, _notations(gpg))

    def _expiry(self, validsig: Sequence[str]) -> datetime | None:
        """Return the earliest expiry of a signature, the subkey that made it, and the primary key."""
        primary, *subkeys = self.keyring.keys()[validsig[-1]].parts
        ends = [primary.expires, *(part.expires for part in subkeys if validsig[1].endswith(part.key_id))]
        if seconds := int(validsig[4]):
            ends.append(datetime.fromtimestamp(seconds, UTC))
        return min(filter(None, ends), default=None)


def require_signature_size(size: int, name: str) -> None:
    if size > MAX_SIGNATURE_BYTES:
        message = f"the signature is over {MAX_SIGNATURE_BYTES} bytes long"
        raise FatalFinding(codes.INVALID_SIGNATURE.finding(message, file=name))


def _notations(gpg: Process) -> dict[str, str]:
    notations: dict[str, str] = {}
    name = ""
    for keyword, *words in gpg.status("NOTATION_NAME", "NOTATION_DATA"):
        text = unquote(" ".join(words))
        if keyword == "NOTATION_NAME":
            name = text
            notations[name] = ""
        else:
            notations[name] = notations.get(name, "") + text  # a long value comes in several lines
    return notations
