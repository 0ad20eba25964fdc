"""A side's public material in one file, signed, so that one confirmed fingerprint vouches for all of it."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from rdexfer import stored
from rdexfer.config import OpenPgp
from rdexfer.errors import BadDeposit, ConfigError
from rdexfer.openpgp import Engine, Key, Keyring, temporary_engine
from rdexfer.openpgp.packets import Tag, packets
from rdexfer.openpgp.summary import key_version
from rdexfer.ryde import signed
from rdexfer.streams import Malformed, Reader
from rdexfer.text import decode_saved
from rdexfer.transport.keys import has_private_key

VERSION = 1
MAX_CARD_BYTES = 4 * 1024 * 1024


@dataclass(frozen=True)
class Card:
    """The public keys of one side, with its TLDs or the address of its server."""

    side: Literal["registry", "agent"] | None  # None for a bare OpenPGP key, as other programs give
    openpgp_key: str
    name: str | None = None
    ssh_key: str | None = None  # the registry's login key, or the agent's host key
    tlds: tuple[str, ...] = ()
    host: str | None = None
    port: int | None = None


def dump(engine: Engine, card: Card) -> bytes:
    """Return the card as a signed document."""
    return signed.attach(engine, stored.dump("card", VERSION, stored.fields_of(card)))


def read(path: Path, settings: OpenPgp) -> tuple[Card, Key]:
    """Read a card or a bare OpenPGP public key, and return the card with the one key that it holds."""
    with path.open("rb") as file:
        data = file.read(MAX_CARD_BYTES)
    if (
        "-----BEGIN " in (text := decode_saved(data))
        or has_private_key(text)
        or text.lstrip().startswith("{")
    ):
        data = text.encode()  # anything else may be a binary key
    with temporary_engine(settings) as engine:
        keyring = engine.keyring
        if not data.lstrip().startswith(b"{"):
            key = _only_key(keyring, data, path)
            return Card(None, keyring.export(key.fingerprint).decode()), key
        try:
            document, signature = signed.detach(data, path.name)
            card = stored.from_fields(Card, stored.load("card", VERSION, document, path.name), path.name)
            key = _only_key(keyring, card.openpgp_key.encode(), path)
            engine.verify(lambda: [document], signature, [key.fingerprint], name=path.name)
        except BadDeposit as error:
            raise ConfigError(f"{path} is not as the other side made it: {error}") from error
    return card, key


def _only_key(keyring: Keyring, data: bytes, path: Path) -> Key:
    """Import `data` into the empty `keyring`, and return the key. There must be exactly one."""
    if _has_secret_key(data):
        raise ConfigError(
            f"{path} is a secret key, which should never leave its owner; ask for the public key"
        )
    try:
        keyring.import_public(data)
    except ConfigError as error:
        problem = "cannot be imported" if key_version(data) else "is not an rdexfer card"
        raise ConfigError(f"{path} {problem}: {error}") from None
    keys = list(keyring.keys().values())
    if len(keys) != 1:
        raise ConfigError(f"{path} holds {len(keys)} keys; import them one at a time")
    return keys[0]


def _has_secret_key(data: bytes) -> bool:
    """Tell whether there is a secret key anywhere in `data`, as text or as OpenPGP packets."""
    with suppress(Malformed):
        if any(tag == Tag.SECRET_KEY for tag, _ in packets(Reader([data]))):
            return True
    return has_private_key(decode_saved(data))
