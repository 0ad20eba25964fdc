"""Encrypting, decrypting, signing and verifying with GnuPG."""

from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from urllib.parse import unquote

from rdexfer.config import OpenPgp
from rdexfer.durable import write_bytes
from rdexfer.errors import Retryable
from rdexfer.files import private_dir
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding
from rdexfer.openpgp import base
from rdexfer.openpgp.base import Engine, PlainFile, Signature, UnknownKey
from rdexfer.openpgp.deflate import deflated
from rdexfer.openpgp.gnupg.encrypting import encrypted
from rdexfer.openpgp.gnupg.keyring import GnupgKeyring
from rdexfer.openpgp.gnupg.running import GpgProcess, public_key_options
from rdexfer.openpgp.packets import ZIP, Tag, framed, literal_data, literal_header
from rdexfer.openpgp.summary import MessageSummary, signature_packets
from rdexfer.progress import Progress
from rdexfer.streams import Chunk, Malformed, drain

DEFLATE_BLOCK_POWER = 21  # 2 MiB
COMPRESSED_PART_POWER = 18
_BINARY_DOCUMENT = "00"  # RFC 4880 section 5.2.1
_RESULTS = ("GOODSIG", "BADSIG", "ERRSIG", "EXPSIG", "EXPKEYSIG", "REVKEYSIG")
_NOT_A_SIGNATURE = ("NODATA", "UNEXPECTED", "BADARMOR")
# Error codes of libgpg-error. The higher bits of a number in a status line say which program failed.
_CODE_MASK = 0xFFFF
_NO_PUBLIC_KEY = 9
_NO_SECRET_KEY = 17
_SYSTEM_ERROR_BIT = 0x8000
_SESSION_KEY_ERRORS = {
    4: "unknown public key algorithm",
    10: "wrong checksum",
    12: "unknown cipher",
    18: "wrong padding",
    30: "bad number",
    41: "wrong public key algorithm",
    65: "invalid object",
    79: "invalid data",
    89: "bad data",
}


class GnupgEngine(Engine):
    """Works with the keys in one GnuPG home. gpg does the cryptography; the inner packets are framed here."""

    def __init__(
        self, settings: OpenPgp, keyring: GnupgKeyring, scratch: Path | None, progress: Progress
    ) -> None:
        self.settings = settings
        self.progress = progress
        self._keyring = keyring
        self._scratch = scratch

    @property
    def keyring(self) -> GnupgKeyring:
        return self._keyring

    def _process(self, *arguments: str, secret: bool = False) -> GpgProcess:
        self.keyring.require_home()
        return GpgProcess(self.settings, arguments, self.progress, secret)

    def encrypt(self, file: PlainFile, recipients: Sequence[str]) -> Generator[bytes, None, None]:
        with closing(_packets(file)) as packets:
            yield from encrypted(self._process, self.keyring, self._scratch, packets, recipients)

    @contextmanager
    def decrypt(self, message: Iterable[bytes], summary: MessageSummary) -> Iterator[PlainFile]:
        with closing(self._decrypted(message, summary)) as packets:
            yield PlainFile(_contents(packets), packets=packets)

    def _decrypted(self, message: Iterable[bytes], summary: MessageSummary) -> Generator[bytes, None, None]:
        """Yield the packets inside the message."""
        # Doing without the integrity packet is safe only because the signature covers these same bytes.
        tolerance = ("--ignore-mdc-error",) if summary.encryption is Tag.ENCRYPTED else ()
        gpg = self._process("--unwrap", *tolerance, "--decrypt", secret=True)
        yield from gpg.stream(message)
        # The exit status does not tell: gpg also exits 2 for matters such as another recipient's key.
        if _found_damage(gpg):
            raise base.damaged_message(gpg.complaint)
        if gpg.status("DECRYPTION_OKAY"):
            return
        if gpg.status("DECRYPTION_INFO"):
            raise Retryable(f"gpg stopped while it decrypted: {gpg.complaint}")
        recipients = [words[1] for words in gpg.status("ENC_TO")]
        errors = {_error_code(words[2]) for words in gpg.status("ERROR")}
        faults = errors - {_NO_SECRET_KEY}
        none_fits = bool(recipients) and len(gpg.status("NO_SECKEY")) == len(recipients)
        if faults <= _SESSION_KEY_ERRORS.keys() and (faults or none_fits):
            # GnuPG 2.4 also says "no secret key" if it has the key, and the packet names another algorithm.
            if ours := sorted(self.keyring.decryption_key_ids().intersection(recipients)):
                reason = _SESSION_KEY_ERRORS[min(faults)] if faults else "gpg finds no key that fits it"
                raise base.damaged_session_key(", ".join(ours), reason)
            raise base.no_secret_key(recipients, self.settings.home)
        raise Retryable(f"gpg could not use a secret key; check openpgp.passphrase_file: {gpg.complaint}")

    def sign(self, data: Iterable[bytes], notations: Mapping[str, str], *, armor: bool = False) -> bytes:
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
        read: Callable[[], Iterable[bytes]],
        signature: bytes,
        signers: Collection[str],
        *,
        name: str,
        archived: bool = False,
    ) -> Signature:
        gpg = self._verification(signature, read())
        results = gpg.status(*_RESULTS)
        if not results:
            raise self._why_no_result(gpg, signature, name)
        if len(results) != 1:
            raise base.invalid_signature(f"expected one detached signature, found {len(results)}", name)
        result, key_id = results[0][:2]
        if result == "BADSIG":
            raise base.mismatch(name)
        if result == "ERRSIG" and not (code := _error_code(results[0][6])) & _SYSTEM_ERROR_BIT:
            if code == _NO_PUBLIC_KEY:
                raise base.unknown_key(key_id, signers, name)
            self.keyring.keys()  # raises if the fault is the keyring's
            raise base.invalid_signature(f"the signature cannot be checked: {gpg.complaint}", name)
        if not (valid := gpg.status("VALIDSIG")):
            raise Retryable(f"gpg could not verify {name}: {gpg.complaint}")

        signature_class, signer = valid[0][9], valid[0][-1]  # the last field is the primary key's
        if signer not in signers:
            message = f"signed by {signer}; expected {' or '.join(signers)}"
            raise FatalFinding(codes.UNKNOWN_SIGNER.finding(message, file=name))
        if signature_class != _BINARY_DOCUMENT:
            raise base.text_mode(name)
        created = datetime.fromtimestamp(int(valid[0][3]), UTC)
        if not archived:
            if result == "REVKEYSIG" or gpg.status("KEYREVOKED"):
                raise base.revoked_signer(signer, name)
            if result != "GOODSIG":
                raise base.expired_signer(signer, created, self._expiry(valid[0]) or created, name)
            if gpg.returncode != 0 and (gpg.status(*_NOT_A_SIGNATURE) or not signature_packets(signature)):
                raise base.invalid_signature(f"the signature file is faulty: {gpg.complaint}", name)
        return Signature(signer, created, _notations(gpg))

    def _verification(self, signature: bytes, data: Iterable[bytes]) -> GpgProcess:
        """Return a finished run of gpg --verify."""
        with private_dir(self._scratch) as folder:
            write_bytes(folder / "sig", signature)
            options = public_key_options(self.settings.home)
            gpg = self._process(*options, "--max-output", "1", "--verify", str(folder / "sig"), "-")
            drain(gpg.stream(data))
        return gpg

    def _why_no_result(self, gpg: GpgProcess, signature: bytes, name: str) -> FatalFinding | Retryable:
        """Return the error for a run of gpg that gave no result for any signature."""
        found = signature_packets(signature)
        if found and not gpg.status(*_NOT_A_SIGNATURE) and not self._gives_up_on(signature):
            return Retryable(f"gpg could not verify {name}: {gpg.complaint}")
        if found and found[0][0] == 5:
            message = (
                "the signature has version 5 (LibrePGP), and gpg cannot read it; it needs GnuPG 2.3 or later"
            )
            return UnknownKey(codes.UNKNOWN_SIGNER.finding(message, file=name))
        return base.invalid_signature("expected one detached signature, found 0", name)

    def _gives_up_on(self, signature: bytes) -> bool:
        """Tell whether gpg works, yet stops again before it gets to check `signature`.

        It writes no status line for some faults of a signature packet, such as an unknown hash algorithm.
        """
        if self._verification(signature, []).status("NEWSIG"):
            return False
        return bool(self._verification(b"", []).status("NODATA"))

    def _expiry(self, validsig: Sequence[str]) -> datetime | None:
        """Return the earliest expiry of a signature, the subkey that made it, and the primary key."""
        primary, *subkeys = self.keyring.keys()[validsig[-1]].parts
        # A key id is the end of a version 4 fingerprint, and the start of a version 5 one.
        key_id = validsig[1][:16] if len(validsig[1]) == 64 else validsig[1][-16:]
        ends = [primary.expires, *(part.expires for part in subkeys if part.key_id == key_id)]
        if seconds := int(validsig[4]):
            ends.append(datetime.fromtimestamp(seconds, UTC))
        return min(filter(None, ends), default=None)


def _packets(file: PlainFile) -> Generator[bytes, None, None]:
    """Yield the file as a literal packet, inside a compressed one if it asks for that."""
    if file.packets is not None:
        yield from file.packets
        return
    body = chain([literal_header(file.name, file.mtime)], file.data)
    literal = framed(Tag.LITERAL, body, DEFLATE_BLOCK_POWER)
    if file.compression is None:
        yield from literal
        return
    with closing(deflated(literal, file.compression)) as deflate:
        yield from framed(Tag.COMPRESSED, chain([bytes([ZIP])], deflate), COMPRESSED_PART_POWER)


def _contents(packets: Iterator[bytes]) -> Iterator[Chunk]:
    try:
        yield from literal_data(packets)
    except Malformed as error:
        drain(packets)  # so that gpg's own failure, if there is one, is the one reported
        raise FatalFinding(
            codes.DECRYPTION_FAILED.finding(f"the decrypted message is faulty: {error}")
        ) from error


def _found_damage(gpg: GpgProcess) -> bool:
    """Tell whether gpg decrypted the session key, and then found fault with the message."""
    if not gpg.status("DECRYPTION_INFO"):
        return False
    # Before 2.4.6, a bad OCB tag could come with DECRYPTION_OKAY, and show only in the log (GnuPG's T7042).
    return bool(gpg.status("BADMDC", "DECRYPTION_FAILED", "NODATA")) or gpg.said("gcry_cipher_checktag")


def _error_code(word: str) -> int:
    """Return the code in a status line's error number, which may be followed by '_' and its name."""
    number = word.partition("_")[0]
    return int(number) & _CODE_MASK if number.isdecimal() else 0


def _notations(gpg: GpgProcess) -> dict[str, str]:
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
