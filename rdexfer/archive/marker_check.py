"""Decides whether a store is the one that the ledger knows by its name. Nothing is written."""

from contextlib import suppress
from dataclasses import replace

from rdexfer.archive import inventory, marker_file, trail_recovery
from rdexfer.archive.known_stores import EXPECTED, MARKED, fact_name, marked_by
from rdexfer.archive.marker_file import INSTALLATION, KEY, Marker, store_settings
from rdexfer.archive.stores import NotFound, Store
from rdexfer.context import AgentContext
from rdexfer.errors import Retryable, Stopping
from rdexfer.ledger import deposits, events, facts


class StoreUnavailable(Retryable):
    """The store is missing, or is not the one that the ledger knows by that name."""


class StoreReadOnly(StoreUnavailable):
    """The store is this ledger's, so it can be read, but it is behind or in another store's place."""

    def __init__(self, store: Store, message: str) -> None:
        super().__init__(message)
        self.store = store


def due_marker(context: AgentContext, store: Store) -> Marker | None:
    """Return the marker to write, or None if all is in order. Raises StoreUnavailable.

    The marker's installation is empty if the ledger has yet to get its id.
    """
    while True:
        before = _store_facts(context, store.name)
        try:
            return _compare_marker(context, store, *before)
        except StoreUnavailable:
            # No lock is held, so another worker may have marked the store since the ledger was read.
            if _store_facts(context, store.name) == before:
                raise


def _store_facts(context: AgentContext, name: str) -> tuple[str | None, str | None]:
    """Return the ledger's id, and what the ledger knows of the store."""
    with context.ledger.read() as db:
        return facts.get(db, INSTALLATION), facts.get(db, fact_name(name))


def _compare_marker(
    context: AgentContext, store: Store, installation: str | None, known: str | None
) -> Marker | None:
    name = store.name
    marker = marker_file.read_if_present(context, store)
    if marker is None:
        joined = _joined_without_marker(context, store, known if installation else EXPECTED)
        return Marker(installation or "", name, joined)
    if marker.installation != installation:
        # A ledger from before the markers has no id, so only its contents can show that it is the one.
        with context.ledger.read() as db:
            has_deposits = bool(deposits.tlds(db))
        if installation or not has_deposits or not inventory.is_recognised(context, set(store.list(""))):
            hint = "" if has_deposits else ". If the ledger was lost, run `rdexfer archive reindex`"
            raise StoreUnavailable(foreign_message(name) + hint)
    if marker.store != name and marker.store in store_settings(context.config):
        raise StoreReadOnly(
            store,
            f"the store {name} has the marker of the store {marker.store}; correct the mounts or the paths",
        )
    _require_newest(context, store, marker.joined)
    is_in_order = (marker.installation, marker.store, known) == (installation, name, MARKED)
    return None if is_in_order else replace(marker, store=name)


def _require_newest(context: AgentContext, store: Store, joined: int) -> None:
    """Raise StoreReadOnly if the store has lost the last things that were archived in it."""
    if missing := inventory.newest_missing(context, store, joined):
        raise StoreReadOnly(
            store,
            f"the store {store.name} was emptied or rolled back: {missing} is gone. Mount the right one; "
            f"if this is it, run `rdexfer archive adopt {store.name}` and have what is lost uploaded again",
        )


def _joined_without_marker(context: AgentContext, store: Store, known: str | None) -> int:
    """Return `Marker.joined` for a store that may be given a marker. Raises StoreUnavailable."""
    name = store.name
    keys = set(store.list("")) if marker_file.store_exists(context, name) else set()
    with context.ledger.read() as db:
        is_in_use = inventory.lists_anything(db)
    if any(map(inventory.is_archived_file, keys)):
        if not is_in_use:
            raise StoreUnavailable(
                f"the store {name} has files that the ledger does not list; run `rdexfer archive reindex`"
            )
        if not inventory.is_recognised(context, keys):
            raise StoreUnavailable(
                f"the store {name} has no valid marker and no file of this ledger. {_advice(name)}"
            )
        _require_newest(context, store, 0)
        return 0
    if not is_in_use and (known != MARKED or KEY in keys):
        return 0
    place = store_settings(context.config)[name]
    message = f"the store {name} is missing: {place.folder or place.bucket} has no marker and no archive. "
    if known is None:
        if not (others := _marked_stores(context)):  # the new name may be a renamed store that is not mounted
            message += "A new store is used once another store of this archive is there. "
        # A ledger from a backup does not know the stores that were added since.
        elif name not in map(marked_by, trail_recovery.events_ahead(context, others)):
            return last_event(context)
    raise StoreUnavailable(message + _advice(name))


def last_event(context: AgentContext) -> int:
    """Return the number of the newest audit event in the ledger or a store, since a ledger may be behind."""
    with context.ledger.read() as db:
        numbers = [events.head(db)[0]]
    for name in store_settings(context.config):
        with suppress(NotFound, Retryable, OSError):  # that store's own check reports it
            numbers.append(inventory.last_archived_event(marker_file.open_unguarded(context, name)))
    return max(numbers)


def _marked_stores(context: AgentContext) -> list[Store]:
    """Return the stores that can be reached and have this ledger's marker."""
    installation, found = marker_file.installation_id(context), []
    for name in store_settings(context.config):
        try:
            store = marker_file.open_unguarded(context, name)
            marker = marker_file.read_if_present(context, store)
        except Stopping:
            raise
        except (Retryable, OSError):
            continue  # that store's own check reports it
        if marker and marker.installation == installation:
            found.append(store)
    return found


def _advice(name: str) -> str:
    return f"Mount it or correct its path; if it was replaced, run `rdexfer archive adopt {name}`"


def foreign_message(name: str) -> str:
    """Return the message for a store that has the marker of another ledger."""
    return f"the store {name} belongs to another installation; correct the mount or the path"
