"""The marker file in a store, and the ledger's id that it carries."""

import hashlib
import secrets
from dataclasses import dataclass

from rdexfer import config, stored
from rdexfer.archive.known_stores import EXPECTED, MARKED, fact_name
from rdexfer.archive.stores import NotFound, Store, open_store
from rdexfer.context import AgentContext
from rdexfer.durable import make_dirs
from rdexfer.ledger import facts

KEY = "_store.json"
VERSION = 1
INSTALLATION = "installation"  # the name of the ledger's fact


@dataclass(frozen=True)
class Marker:
    """Says which ledger a store belongs to, and under which name."""

    installation: str
    store: str
    joined: int = 0  # the store was given everything that was archived after this audit event


def store_settings(agent: config.AgentConfig) -> dict[str, config.StoreSettings]:
    """Return the settings of each store by its name. `archive_dir` is a store of that name."""
    folder = agent.agent.archive_dir
    return ({"archive_dir": config.StoreSettings(folder=folder)} if folder else {}) | agent.stores


def open_unguarded(context: AgentContext, name: str) -> Store:
    """Return the store without verifying its marker or making its folder."""
    return open_store(name, store_settings(context.config)[name], create=False)


def store_exists(context: AgentContext, name: str) -> bool:
    """Tell whether the store's folder is there. A bucket is taken to be."""
    folder = store_settings(context.config)[name].folder
    return folder is None or folder.is_dir()


def read_if_present(context: AgentContext, store: Store) -> Marker | None:
    """Return the marker like `read`, or None if the store's folder does not exist."""
    return read(store) if store_exists(context, store.name) else None


def read(store: Store) -> Marker | None:
    """Return the store's marker, or None if it is missing or damaged."""
    try:
        body = stored.load("store", VERSION, b"".join(store.read(KEY)), KEY, checksum_since=1)
        return stored.from_fields(Marker, body, KEY)
    except (NotFound, stored.Unreadable):
        return None


def write(context: AgentContext, store: Store, marker: Marker) -> None:
    """Write the marker. The ledger gets its id first, so that a crash leaves no marker that looks foreign."""
    if not has_installation_id(context):
        set_installation_id(context, marker.installation)
    if folder := store_settings(context.config)[store.name].folder:
        make_dirs(folder)
    if read(store) != marker:
        data = stored.dump("store", VERSION, stored.fields_of(marker), checksum=True)
        store.put(KEY, data, hashlib.sha256(data).hexdigest(), replace=True)
    with context.ledger.write() as db:
        facts.put(db, fact_name(store.name), MARKED)


def installation_id(context: AgentContext) -> str | None:
    """Return the id that the ledger's markers carry, or None if it has none yet."""
    with context.ledger.read() as db:
        return facts.get(db, INSTALLATION)


def has_installation_id(context: AgentContext) -> bool:
    """Return whether any store was ever tied to this ledger."""
    return installation_id(context) is not None


def id_to_mark_with(context: AgentContext) -> str:
    """Return the ledger's id, or a new one if it has none."""
    return installation_id(context) or secrets.token_hex(16)


def set_installation_id(context: AgentContext, installation: str) -> None:
    with context.ledger.write() as db:
        facts.put(db, INSTALLATION, installation)
        for name in store_settings(context.config):
            facts.put(db, fact_name(name), EXPECTED)
