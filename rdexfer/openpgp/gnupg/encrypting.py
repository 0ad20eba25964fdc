"""Makes gpg write what Specification 2's readers open: a strong cipher that they list, in packet type 18."""

import logging
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path

from rdexfer.durable import write_bytes
from rdexfer.errors import Retryable
from rdexfer.files import private_dir
from rdexfer.openpgp.base import KeyType, UnusableRecipient
from rdexfer.openpgp.gnupg.keyring import GnupgKeyring
from rdexfer.openpgp.gnupg.running import GpgProcess
from rdexfer.openpgp.packets import Tag
from rdexfer.openpgp.summary import MAX_HEAD_BYTES, session_keys_without, summarise_message
from rdexfer.streams import Reader

log = logging.getLogger(__name__)

_AES256 = 9
_STRONG_CIPHERS = range(
    7, 14
)  # AES, Twofish and Camellia (RFC 9580 section 9.3); the rest have 64-bit blocks


def encrypted(
    process: Callable[..., GpgProcess],
    keyring: GnupgKeyring,
    scratch: Path | None,
    packets: Iterable[bytes],
    recipients: Sequence[str],
) -> Generator[bytes, None, None]:
    """Yield a message that holds `packets`. `process` makes a run of gpg from its arguments."""
    to = [argument for recipient in recipients for argument in ("--recipient", recipient)]

    def run(gpg: GpgProcess, source: Iterable[bytes]) -> Generator[bytes, None, None]:
        yield from gpg.stream(source)
        if unusable := gpg.status("INV_RECP"):
            recipient = unusable[0][2]
            reason = keyring.why_unusable(recipient, "e") or gpg.complaint
            raise UnusableRecipient(f"cannot encrypt to {recipient}: {reason}")
        if gpg.returncode != 0:
            raise Retryable(f"gpg could not encrypt: {gpg.complaint}")

    # An empty message shows what gpg makes of the recipients' preferences.
    trial = process("--personal-cipher-preferences", "AES256 AES192 AES", *to, "--encrypt")
    uses_ocb = summarise_message(list(run(trial, []))).encryption is Tag.OCB
    options = ["--no-literal", "-z", "0", "--cipher-algo", f"S{_cipher(trial, recipients)}"]

    with ExitStack() as stack:
        decoy_ids: frozenset[str] = frozenset()
        if uses_ocb:
            # GnuPG 2.4 has no option against OCB, but does without it if one recipient lacks it. That
            # recipient's session key packet is then left out, so the message is for `recipients` alone.
            decoy, decoy_ids = _decoy_key(keyring.program, scratch)
            decoy_file = stack.enter_context(private_dir(scratch)) / "decoy"
            write_bytes(decoy_file, decoy)
            to += ["--recipient-file", str(decoy_file)]
        message = Reader(stack.enter_context(closing(run(process(*options, *to, "--encrypt"), packets))))
        encryption = summarise_message([message.peek(MAX_HEAD_BYTES)]).encryption
        if encryption is not Tag.INTEGRITY_PROTECTED:
            raise Retryable(
                f"gpg wrote packet type {encryption} instead of 18, which other OpenPGP programs may not "
                "read; check that openpgp.program adds no options"
            )
        yield session_keys_without(message, decoy_ids)
        yield from map(bytes, message.rest())


def _cipher(trial: GpgProcess, recipients: Sequence[str]) -> int:
    """Return the cipher that gpg chose if it is strong, and otherwise AES-256."""
    if not (begun := trial.status("BEGIN_ENCRYPTION")):
        raise Retryable(f"gpg could not encrypt: {trial.complaint}")
    if (cipher := int(begun[0][2])) in _STRONG_CIPHERS:
        return cipher
    log.warning(
        "no strong cipher is listed by every recipient (%s), so AES-256 is used; "
        "ask whether they can decrypt it, and for keys that list it",
        ", ".join(recipients),
    )
    return _AES256


@cache
def _decoy_key(program: str, scratch: Path | None) -> tuple[bytes, frozenset[str]]:
    """Return a new public key that does not ask for OCB, and its key ids. Its secret key is deleted."""
    with private_dir(scratch, "keys-") as home:
        keyring = GnupgKeyring(home, program)
        try:
            fingerprint = keyring.generate("decoy", KeyType("ed25519"))
            key_ids = frozenset(part.key_id for part in keyring.keys()[fingerprint].parts)
            return keyring.export(fingerprint), key_ids
        finally:
            keyring.stop_background_processes()
            keyring.remove_link()
