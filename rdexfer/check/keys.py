"""Checks of the OpenPGP keys."""

import math
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from functools import cache, partial

from rdexfer import clock
from rdexfer.archive.scrub import can_decrypt, why_keys_are_unread
from rdexfer.check.running import Check, CheckWarning
from rdexfer.config import AgentConfig, Config
from rdexfer.context import opened
from rdexfer.errors import Retryable
from rdexfer.ledger import received_deposits
from rdexfer.openpgp import Engine, Key, Keyring, PlainFile, open_engine
from rdexfer.openpgp.summary import summarise_message
from rdexfer.progress import Progress
from rdexfer.service.keys_and_disks import KEY_WARNING_DAYS, Pin, pins

_MESSAGE = b"rdexfer check"


def key_checks(config: Config) -> Iterator[Check]:
    """Yield the checks of the keys."""
    keyring = open_engine(config.openpgp).keyring
    listing = cache(keyring.keys)
    for pin in pins(config):
        yield Check(f"{pin.use} key of {pin.owner}", partial(_key, keyring, listing, pin))
    yield Check("sign and verify", partial(_sign_and_verify, config))
    if isinstance(config, AgentConfig):
        yield Check("encrypt and decrypt", partial(_encrypt_and_decrypt, config))
        yield Check("keys for the archive", partial(_archive_keys, config))
    else:
        for name, destination in config.destinations.items():
            yield Check(f"encrypt to {name}", partial(_encrypt_to, config, destination.recipients))


def _key(keyring: Keyring, listing: Callable[[], dict[str, Key]], pin: Pin, _: Progress) -> str:
    end = pin.expiry(listing())
    days_left = (end - clock.now().timestamp()) / 86400
    if (pin.ours or days_left <= 0) and (
        trouble := keyring.why_unusable(pin.fingerprint, pin.usage, secret=pin.ours)
    ):
        raise Retryable(f"{pin.fingerprint}: {trouble}")
    if end == math.inf:
        return f"{pin.fingerprint} does not expire"
    fate = f"{pin.fingerprint} expires on {datetime.fromtimestamp(end, UTC).date()}"
    if days_left < KEY_WARNING_DAYS:
        raise CheckWarning(f"{fate}; extend or replace it")
    return fate


def _sign_and_verify(config: Config, progress: Progress) -> str:
    engine = open_engine(config.openpgp, None, progress)
    engine.verify(
        lambda: [_MESSAGE], engine.sign([_MESSAGE], {}), [config.openpgp.key], name="a test message"
    )
    return "a test signature verifies"


def _encrypted(engine: Engine, recipients: Sequence[str]) -> bytes:
    return b"".join(engine.encrypt(PlainFile([_MESSAGE], "check"), recipients))


def _encrypt_to(config: Config, recipients: Sequence[str], progress: Progress) -> str:
    engine = open_engine(config.openpgp, None, progress)
    _encrypted(engine, recipients)
    keys = engine.keyring.keys()
    if any(keys[recipient].version == 6 for recipient in recipients):
        return (
            "a test message is encrypted. Deposits to a version 6 key are not compressed, so each is as "
            "large as its export"
        )
    return "gpg writes a message that other programs read"


def _encrypt_and_decrypt(config: Config, progress: Progress) -> str:
    engine = open_engine(config.openpgp, None, progress)
    message = _encrypted(engine, [config.openpgp.key])
    with engine.decrypt([message], summarise_message([message])) as file:
        if b"".join(file.data) != _MESSAGE:
            raise Retryable("a test message came back changed; check openpgp.program")
    return "a test message comes back whole"


def _archive_keys(config: AgentConfig, progress: Progress) -> str:
    """Check that the keyring can decrypt every archived deposit."""
    with opened(config, progress) as context:
        key_ids = context.engine.keyring.decryption_key_ids()
        unread = why_keys_are_unread(context)
        secret_keys = context.engine.keyring.keys(secret=True).values()
        with context.ledger.read() as db:
            groups = received_deposits.recipient_groups(db)
    missing = [
        f"{' or '.join(recipients)} (for {count:,}, such as {name})"
        for recipients, count, name in groups
        if not can_decrypt(recipients, key_ids)
    ]
    if missing:
        advice = (
            unread or "import it from your backup, or extend it if it is a version 6 key that has expired"
        )
        raise Retryable(f"archived deposits need the secret key {', '.join(missing)}; {advice}")
    for key in secret_keys:
        ends = [key.expiry_of(part) for part in key.parts if "e" in part.usage and part.key_id in key_ids]
        if key.version == 6 and (end := min(filter(None, ends), default=None)):
            raise CheckWarning(
                f"the version 6 key {key.fingerprint} cannot decrypt after it expires on {end.date()}, not "
                "even the archive; remove the expiry with the program that made the key"
            )
    return f"the keyring has a secret key for each of {sum(count for _, count, _ in groups):,} deposits"
