"""Checks of the OpenPGP keys."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path

from rdexfer import clock
from rdexfer.archive.scrub import can_decrypt, secret_key_ids
from rdexfer.check.running import Check, CheckWarning
from rdexfer.config import AgentConfig, Config
from rdexfer.context import opened
from rdexfer.errors import Retryable
from rdexfer.ledger import received_deposits
from rdexfer.openpgp.gnupg import Engine, Key, Keyring
from rdexfer.progress import Progress
from rdexfer.ryde.packets import Tag, framed, literal_header
from rdexfer.ryde.seal import _require_integrity_packet
from rdexfer.ryde.streams import Reader
from rdexfer.ryde.summary import key_version
from rdexfer.service.keys_and_disks import KEY_WARNING_DAYS, Pin, pins

_MESSAGE = b"rdexfer check"
_KEY_FILES = (".asc", ".pgp", ".gpg", ".key", ".pub", ".cert")
_KEY_START_BYTES = 64 * 1024


def key_checks(config: Config, folder: Path) -> Iterator[Check]:
    """Yield the checks of the keys. `folder` is the configuration's, where key files often are."""
    keyring = Keyring(config.openpgp.home, config.openpgp.program)
    listing = cache(keyring.keys)
    for pin in pins(config):
        yield Check(f"{pin.use} key of {pin.owner}", partial(_key, keyring, listing, pin, folder))
    yield Check("sign and verify", partial(_sign_and_verify, config))
    if isinstance(config, AgentConfig):
        yield Check("encrypt and decrypt", partial(_encrypt_and_decrypt, config))
        yield Check("keys for the archive", partial(_archive_keys, config))
    else:
        for name, destination in config.destinations.items():
            yield Check(f"encrypt to {name}", partial(_encrypt_to, config, destination.recipients))


def _key(keyring: Keyring, listing: Callable[[], dict[str, Key]], pin: Pin, folder: Path, _: Progress) -> str:
    end = pin.expiry(listing())
    days_left = (end - clock.now().timestamp()) / 86400
    if (pin.ours or days_left <= 0) and (
        trouble := keyring.why_unusable(pin.fingerprint, pin.usage, secret=pin.ours)
    ):
        hint = "" if pin.fingerprint in listing() else "".join(_unreadable_keys(folder))
        raise Retryable(f"{pin.fingerprint}: {trouble}{hint}")
    if end == math.inf:
        return f"{pin.fingerprint} does not expire"
    fate = f"{pin.fingerprint} expires on {datetime.fromtimestamp(end, UTC).date()}"
    if days_left < KEY_WARNING_DAYS:
        raise CheckWarning(f"{fate}; extend or replace it")
    return fate


def _unreadable_keys(folder: Path) -> Iterator[str]:
    """Yield a hint for each key file in `folder` that GnuPG cannot read."""
    for path in sorted(folder.iterdir()):
        if path.suffix in _KEY_FILES and path.is_file():
            with suppress(OSError), path.open("rb") as file:
                if key_version(file.read(_KEY_START_BYTES)) == 6:
                    yield (
                        f". {path.name} is an RFC 9580 (version 6) key, which GnuPG cannot read; "
                        "ask for a version 4 key"
                    )


def _sign_and_verify(config: Config, progress: Progress) -> str:
    engine = Engine(config.openpgp, None, progress)
    engine.verify([_MESSAGE], engine.sign([_MESSAGE], {}), [config.openpgp.key], name="a test message")
    return "a test signature verifies"


def _encrypted(engine: Engine, recipients: Sequence[str]) -> bytes:
    literal = framed(Tag.LITERAL, [literal_header("check", 0), _MESSAGE], 9)
    with closing(engine.encrypt(literal, recipients)) as message:
        return b"".join(message)


def _encrypt_to(config: Config, recipients: Sequence[str], progress: Progress) -> str:
    _require_integrity_packet(Reader([_encrypted(Engine(config.openpgp, None, progress), recipients)]))
    return "gpg writes a message that other programs read"


def _encrypt_and_decrypt(config: Config, progress: Progress) -> str:
    engine = Engine(config.openpgp, None, progress)
    message = _encrypted(engine, [config.openpgp.key])
    if _MESSAGE not in b"".join(engine.decrypt([message], integrity_packet=True)):
        raise Retryable("a test message came back changed; check openpgp.program")
    return "a test message comes back whole"


def _archive_keys(config: AgentConfig, progress: Progress) -> str:
    """Check that the keyring can decrypt every archived deposit."""
    with opened(config, progress) as context:
        key_ids = secret_key_ids(context)
        with context.ledger.read() as db:
            groups = received_deposits.recipient_groups(db)
    missing = [
        f"{' or '.join(recipients)} (for {count:,}, such as {name})"
        for recipients, count, name in groups
        if not can_decrypt(recipients, key_ids)
    ]
    if missing:
        raise Retryable(
            f"archived deposits need the secret key {', '.join(missing)}; import it from your backup"
        )
    return f"the keyring has a secret key for each of {sum(count for _, count, _ in groups):,} deposits"
