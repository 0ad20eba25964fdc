"""Ties each store to its ledger and its name, with a marker file in the store.

An empty mount point looks like a new store, so the ledger remembers which names it has used.
The rest of the program uses this module, and not `marker_file`, `marker_check` or `guarded_store`.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import cast

from rdexfer.archive import inventory, marker_check, marker_file, unfilled
from rdexfer.archive.guarded_store import GuardedStore
from rdexfer.archive.known_stores import MARKED, fact_name
from rdexfer.archive.marker_check import StoreReadOnly, StoreUnavailable
from rdexfer.archive.marker_file import KEY, Marker, has_installation_id, store_settings
from rdexfer.archive.stores import Store
from rdexfer.context import AgentContext, operator
from rdexfer.errors import ConfigError, RdexferError, Retryable, Stopping, explain
from rdexfer.ledger import deposits, events, facts, incidents
from rdexfer.ledger.incidents import IncidentKind

__all__ = [
    "KEY",
    "StoreReadOnly",
    "StoreUnavailable",
    "adopt",
    "attach",
    "claim",
    "has_installation_id",
    "open_stores",
    "problems",
    "require_not_foreign",
    "store_settings",
    "usable_stores",
    "used_stores",
]

log = logging.getLogger(__name__)

_MARKING = threading.Lock()  # saves this process's threads from polling the ledger's lock


def open_stores(context: AgentContext) -> list[Store]:
    """Return every configured store, behind a guard that verifies its marker before it is used."""
    return [cast(Store, GuardedStore(context, name, _attach)) for name in store_settings(context.config)]


def problems(context: AgentContext) -> list[tuple[str, str]]:
    """Return the name of each store that cannot be used, with the reason. Nothing is written."""
    found = []
    for name in store_settings(context.config):
        try:
            marker_check.due_marker(context, marker_file.open_unguarded(context, name))
        except (RdexferError, OSError) as error:
            found.append((name, explain(error)))
    return found


def attach(context: AgentContext, name: str) -> Store:
    """Return the unguarded store, having written any marker that is due. Raises Retryable or OSError."""
    store = marker_file.open_unguarded(context, name)
    _attach(context, store)
    return store


def usable_stores(context: AgentContext) -> tuple[list[Store], list[Exception]]:
    """Return the stores that can be attached, and the error of each that cannot."""
    stores: list[Store] = []
    errors: list[Exception] = []
    for name in store_settings(context.config):
        try:
            stores.append(attach(context, name))
        except Stopping:
            raise
        except (Retryable, OSError) as error:
            errors.append(error)
    return stores, errors


def used_stores(context: AgentContext) -> Iterator[Store]:
    """Yield the unguarded stores that have any file, whichever ledger they belong to."""
    for name in store_settings(context.config):
        store = marker_file.open_unguarded(context, name)
        if marker_file.store_exists(context, name) and next(iter(store.list("")), None) is not None:
            yield store


def adopt(context: AgentContext, name: str, reason: str) -> None:
    """Take what is at the store's place as that store from now on, however little it holds."""
    if name not in (names := store_settings(context.config)):
        raise ConfigError(f"there is no store {name}; the stores: {', '.join(names)}")
    store = marker_file.open_unguarded(context, name)
    with _marking(context) as locked:
        if marker_file.store_exists(locked, name):
            require_not_foreign(locked, store)
            _require_not_swapped(locked, store)
        marker_file.write(
            locked, store, Marker(marker_file.id_to_mark_with(locked), name, marker_check.last_event(locked))
        )
        with locked.ledger.write() as db:
            events.append(db, "store-adopted", store=name, reason=reason, by=operator())
            incidents.clear(db, IncidentKind.STORE, name)
            unfilled.add(db, name)


def _require_not_swapped(context: AgentContext, store: Store) -> None:
    """Raise ConfigError if the store has another's marker, and that one is out of its place as well."""
    marker = marker_file.read(store)
    if marker is None or marker.store == store.name or marker.store not in store_settings(context.config):
        return
    other = marker_file.read_if_present(context, marker_file.open_unguarded(context, marker.store))
    if other and other.store != marker.store:
        raise ConfigError(
            f"the stores are swapped: {store.name} has the marker of {marker.store}, and {marker.store} "
            f"that of {other.store}. Correct the mounts or the paths; nothing needs to be adopted"
        )
    log.warning("the store %s had the marker of the store %s", store.name, marker.store)


def require_not_foreign(context: AgentContext, store: Store) -> None:
    """Raise ConfigError if the store has the marker of another ledger than that of `context`."""
    marker = marker_file.read(store)
    if marker and marker.installation != marker_file.installation_id(context):
        foreign = marker_check.foreign_message(store.name)
        raise ConfigError(f"{foreign}. If that installation is given up, empty the store first")


def claim(context: AgentContext) -> None:
    """Tie a ledger that lists no deposit to the archive in its stores, so that it can be rebuilt."""
    with _marking(context) as locked:
        with locked.ledger.read() as db:
            if deposits.tlds(db):
                return
        found = [(store, marker_file.read(store)) for store in used_stores(locked)]
        if not found and not has_installation_id(locked):
            raise StoreUnavailable("every store is empty or missing; mount the archive, or correct its path")
        owners = {marker.installation for _, marker in found if marker}
        if len(owners) > 1:
            raise ConfigError("the stores belong to different installations; correct their paths")
        installation = owners.pop() if owners else marker_file.id_to_mark_with(locked)
        marker_file.set_installation_id(locked, installation)
        for store, marker in found:
            if marker is None:
                marker_file.write(locked, store, Marker(installation, store.name))
        with locked.ledger.write() as db:
            for name in store_settings(locked.config):  # so that an empty one is taken as missing
                facts.put(db, fact_name(name), MARKED)


def _attach(context: AgentContext, store: Store) -> None:
    if marker_check.due_marker(context, store) is None:
        return
    with _marking(context) as locked:
        if (due := marker_check.due_marker(locked, store)) is None:
            return
        with locked.ledger.read() as db:
            is_in_use = inventory.lists_anything(db)
        old = marker_file.read_if_present(locked, store)
        if not due.installation:
            due = replace(due, installation=marker_file.id_to_mark_with(locked))
        if is_in_use and old is None and (due.joined or inventory.first_missing(locked, set(store.list("")))):
            with locked.ledger.write() as db:  # before the marker, so that a crash cannot lose it
                unfilled.add(db, store.name)
        marker_file.write(locked, store, due)
        if is_in_use and due != old:
            with locked.ledger.write() as db:
                events.append(db, "store-marked", store=store.name, was=old and old.store)
                if old:
                    facts.remove(db, fact_name(old.store))


@contextmanager
def _marking(context: AgentContext) -> Iterator[AgentContext]:
    with _MARKING, context.locked("the markers") as locked:
        yield locked
