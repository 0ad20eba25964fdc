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
from rdexfer.openpgp.base import Engine, PlainFile, Signature, UnusableRecipient
from rdexfer.openpgp.deflate import deflated
from rdexfer.openpgp.gnupg.keyring import GnupgKeyring
from rdexfer.openpgp.gnupg.running import GpgProcess
from rdexfer.openpgp.packets import ZIP, Tag, framed, literal_data, literal_header
from rdexfer.openpgp.summary import MessageSummary, summarise_message
from rdexfer.progress import Progress
from rdexfer.streams import Chunk, Malformed, Reader, drain

DEFLATE_BLOCK_POWER = 21  # 2 MiB
COMPRESSED_PART_POWER = 18
_BINARY_DOCUMENT = "00"  # RFC 4880 section 5.2.1
_NO_PUBLIC_KEY = "9"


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
        with closing(_packets(file)) as packets, closing(self._encrypted(packets, recipients)) as message:
            reader = Reader(message)
            _require_integrity_packet(reader)
            yield from map(bytes, reader.rest())

    def _encrypted(self, packets: Iterable[bytes], recipients: Sequence[str]) -> Generator[bytes, None, None]:
        to = [argument for recipient in recipients for argument in ("--recipient", recipient)]
        gpg = self._process("--no-literal", "-z", "0", "--cipher-algo", "AES256", *to, "--encrypt")
        yield from gpg.stream(packets)
        if unusable := gpg.status("INV_RECP"):
            raise UnusableRecipient(
                f"cannot encrypt to {unusable[0][2]}: {self.keyring.why_unusable(unusable[0][2], 'e')}"
            )
        if gpg.returncode != 0:
            raise Retryable(f"gpg could not encrypt: {gpg.complaint}")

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
        if gpg.returncode == 0 and gpg.status("DECRYPTION_OKAY"):
            return
        # The message is at fault only if gpg got as far as decrypting its session key.
        if gpg.status("DECRYPTION_INFO"):
            raise base.damaged_message(gpg.complaint)
        recipients = [words[1] for words in gpg.status("ENC_TO")]
        if recipients and len(gpg.status("NO_SECKEY")) == len(recipients) and not gpg.status("ERROR"):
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
        with private_dir(self._scratch) as folder:
            write_bytes(folder / "sig", signature)
            gpg = self._process("--no-autostart", "--max-output", "1", "--verify", str(folder / "sig"), "-")
            drain(gpg.stream(read()))

        results = gpg.status("GOODSIG", "BADSIG", "ERRSIG", "EXPSIG", "EXPKEYSIG", "REVKEYSIG")
        if len(results) != 1:
            raise base.invalid_signature(f"expected one detached signature, found {len(results)}", name)
        result, key_id = results[0][:2]
        if result == "ERRSIG" and results[0][6] == _NO_PUBLIC_KEY:
            raise base.unknown_key(key_id, signers, name)
        if result == "BADSIG":
            raise base.mismatch(name)
        if not (valid := gpg.status("VALIDSIG")):
            raise base.invalid_signature(f"the signature cannot be checked: {gpg.complaint}", name)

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
            if gpg.returncode != 0:
                raise base.invalid_signature(f"the signature file is faulty: {gpg.complaint}", name)
        return Signature(signer, created, _notations(gpg))

    def _expiry(self, validsig: Sequence[str]) -> datetime | None:
        """Return the earliest expiry of a signature, the subkey that made it, and the primary key."""
        primary, *subkeys = self.keyring.keys()[validsig[-1]].parts
        ends = [primary.expires, *(part.expires for part in subkeys if validsig[1].endswith(part.key_id))]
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


def _require_integrity_packet(message: Reader) -> None:
    encryption = summarise_message([message.peek(64 * 1024)]).encryption
    if encryption is not Tag.INTEGRITY_PROTECTED:
        raise Retryable(
            f"gpg wrote packet type {encryption} instead of 18, which other OpenPGP programs may not read; "
            "have the recipient remove OCB from the key's preferences, or add your own key to recipients"
        )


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
