"""Ties each store to its ledger and its name, with a marker file in the store.

An empty mount point looks like a new store, so the ledger remembers which names it has used.
"""

import hashlib
import logging
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, cast

from rdexfer import config, stored
from rdexfer.archive import intents, inventory, trail_recovery, unfilled
from rdexfer.archive.known_stores import EXPECTED, MARKED, fact_name, marked_by
from rdexfer.archive.stores import NotFound, Store, open_store
from rdexfer.context import AgentContext, operator
from rdexfer.durable import make_dirs
from rdexfer.errors import ConfigError, RdexferError, Retryable, Stopping, explain
from rdexfer.ledger import copying, deposits, events, facts, incidents
from rdexfer.ledger.incidents import IncidentKind

log = logging.getLogger(__name__)

KEY = "_store.json"
VERSION = 1
_INSTALLATION = "installation"
_MARKING = threading.Lock()  # saves this process's threads from polling the ledger's lock


class StoreUnavailable(Retryable):
    """The store is missing, or is not the one that the ledger knows by that name."""


class StoreReadOnly(StoreUnavailable):
    """The store is this ledger's, so it can be read, but it is behind or in another store's place."""

    def __init__(self, store: Store, message: str) -> None:
        super().__init__(message)
        self.store = store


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


def open_stores(context: AgentContext) -> list[Store]:
    """Return every configured store, behind a guard that verifies its marker before it is used."""
    return [cast(Store, _Guard(context, name)) for name in store_settings(context.config)]


def problems(context: AgentContext) -> list[tuple[str, str]]:
    """Return the name of each store that cannot be used, with the reason. Nothing is written."""
    found = []
    for name in store_settings(context.config):
        try:
            _due_marker(context, _open(context, name))
        except (RdexferError, OSError) as error:
            found.append((name, explain(error)))
    return found


def attach(context: AgentContext, name: str) -> Store:
    """Return the unguarded store, having written any marker that is due. Raises Retryable or OSError."""
    store = _open(context, name)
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
        store = _open(context, name)
        if _exists(context, name) and next(iter(store.list("")), None) is not None:
            yield store


def has_installation_id(context: AgentContext) -> bool:
    """Return whether any store was ever tied to this ledger."""
    return _fact(context, _INSTALLATION) is not None


def adopt(context: AgentContext, name: str, reason: str) -> None:
    """Take what is at the store's place as that store from now on, however little it holds."""
    if name not in (names := store_settings(context.config)):
        raise ConfigError(f"there is no store {name}; the stores: {', '.join(names)}")
    store = _open(context, name)
    with _marking(context) as locked:
        if _exists(locked, name):
            require_not_foreign(locked, store)
            _require_not_swapped(locked, store)
        _write(locked, store, Marker(_installation(locked), name, _last_event(locked)))
        with locked.ledger.write() as db:
            events.append(db, "store-adopted", store=name, reason=reason, by=operator())
            incidents.clear(db, IncidentKind.STORE, name)
            unfilled.add(db, name)


def _require_not_swapped(context: AgentContext, store: Store) -> None:
    """Raise ConfigError if the store has another's marker, and that one is out of its place as well."""
    marker = _read(store)
    if marker is None or marker.store == store.name or marker.store not in store_settings(context.config):
        return
    other = _read_if_present(context, _open(context, marker.store))
    if other and other.store != marker.store:
        raise ConfigError(
            f"the stores are swapped: {store.name} has the marker of {marker.store}, and {marker.store} "
            f"that of {other.store}. Correct the mounts or the paths; nothing needs to be adopted"
        )
    log.warning("the store %s had the marker of the store %s", store.name, marker.store)


def require_not_foreign(context: AgentContext, store: Store) -> None:
    """Raise ConfigError if the store has the marker of another ledger than that of `context`."""
    marker = _read(store)
    if marker and marker.installation != _fact(context, _INSTALLATION):
        raise ConfigError(f"{_foreign(store.name)}. If that installation is given up, empty the store first")


def claim(context: AgentContext) -> None:
    """Tie a ledger that lists no deposit to the archive in its stores, so that it can be rebuilt."""
    with _marking(context) as locked:
        with locked.ledger.read() as db:
            if deposits.tlds(db):
                return
        found = [(store, _read(store)) for store in used_stores(locked)]
        if not found and not has_installation_id(locked):
            raise StoreUnavailable("every store is empty or missing; mount the archive, or correct its path")
        owners = {marker.installation for _, marker in found if marker}
        if len(owners) > 1:
            raise ConfigError("the stores belong to different installations; correct their paths")
        installation = owners.pop() if owners else _installation(locked)
        _set_installation(locked, installation)
        for store, marker in found:
            if marker is None:
                _write(locked, store, Marker(installation, store.name))
        with locked.ledger.write() as db:
            for name in store_settings(locked.config):  # so that an empty one is taken as missing
                facts.put(db, fact_name(name), MARKED)


def _attach(context: AgentContext, store: Store) -> None:
    if _due_marker(context, store) is None:
        return
    with _marking(context) as locked:
        if (due := _due_marker(locked, store)) is None:
            return
        with locked.ledger.read() as db:
            is_in_use = inventory.lists_anything(db)
        old = _read_if_present(locked, store)
        if not due.installation:
            due = replace(due, installation=_installation(locked))
        if is_in_use and old is None and (due.joined or inventory.first_missing(locked, set(store.list("")))):
            with locked.ledger.write() as db:  # before the marker, so that a crash cannot lose it
                unfilled.add(db, store.name)
        _write(locked, store, due)
        if is_in_use and due != old:
            with locked.ledger.write() as db:
                events.append(db, "store-marked", store=store.name, was=old and old.store)
                if old:
                    facts.remove(db, fact_name(old.store))


def _due_marker(context: AgentContext, store: Store) -> Marker | None:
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
        return facts.get(db, _INSTALLATION), facts.get(db, fact_name(name))


def _compare_marker(
    context: AgentContext, store: Store, installation: str | None, known: str | None
) -> Marker | None:
    name = store.name
    marker = _read_if_present(context, store)
    if marker is None:
        joined = _joined_without_marker(context, store, known if installation else EXPECTED)
        return Marker(installation or "", name, joined)
    if marker.installation != installation:
        # A ledger from before the markers has no id, so only its contents can show that it is the one.
        with context.ledger.read() as db:
            has_deposits = bool(deposits.tlds(db))
        if installation or not has_deposits or not inventory.is_recognised(context, set(store.list(""))):
            hint = "" if has_deposits else ". If the ledger was lost, run `rdexfer archive reindex`"
            raise StoreUnavailable(_foreign(name) + hint)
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
    keys = set(store.list("")) if _exists(context, name) else set()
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
            return _last_event(context)
    raise StoreUnavailable(message + _advice(name))


def _last_event(context: AgentContext) -> int:
    """Return the number of the newest audit event. A ledger from a backup has yet to get it from a store."""
    with context.ledger.read() as db:
        numbers = [events.head(db)[0]]
    for name in store_settings(context.config):
        with suppress(NotFound, Retryable, OSError):  # that store's own check reports it
            numbers.append(inventory.last_archived_event(_open(context, name)))
    return max(numbers)


def _marked_stores(context: AgentContext) -> list[Store]:
    """Return the stores that can be reached and have this ledger's marker."""
    installation, found = _fact(context, _INSTALLATION), []
    for name in store_settings(context.config):
        try:
            store = _open(context, name)
            marker = _read_if_present(context, store)
        except Stopping:
            raise
        except (Retryable, OSError):
            continue  # that store's own check reports it
        if marker and marker.installation == installation:
            found.append(store)
    return found


def _advice(name: str) -> str:
    return f"Mount it or correct its path; if it was replaced, run `rdexfer archive adopt {name}`"


def _foreign(name: str) -> str:
    return f"the store {name} belongs to another installation; correct the mount or the path"


def _open(context: AgentContext, name: str) -> Store:
    return open_store(name, store_settings(context.config)[name], create=False)


def _exists(context: AgentContext, name: str) -> bool:
    folder = store_settings(context.config)[name].folder
    return folder is None or folder.is_dir()


def _read_if_present(context: AgentContext, store: Store) -> Marker | None:
    """Return the marker like `_read`, or None if the store's folder does not exist."""
    return _read(store) if _exists(context, store.name) else None


def _read(store: Store) -> Marker | None:
    """Return the store's marker, or None if it is missing or damaged."""
    try:
        body = stored.load("store", VERSION, b"".join(store.read(KEY)), KEY, checksum_since=1)
        return stored.from_fields(Marker, body, KEY)
    except (NotFound, stored.Unreadable):
        return None


def _write(context: AgentContext, store: Store, marker: Marker) -> None:
    """Write the marker. The ledger gets its id first, so that a crash leaves no marker that looks foreign."""
    if not has_installation_id(context):
        _set_installation(context, marker.installation)
    if folder := store_settings(context.config)[store.name].folder:
        make_dirs(folder)
    if _read(store) != marker:
        data = stored.dump("store", VERSION, stored.fields_of(marker), checksum=True)
        store.put(KEY, data, hashlib.sha256(data).hexdigest(), replace=True)
    with context.ledger.write() as db:
        facts.put(db, fact_name(store.name), MARKED)


def _installation(context: AgentContext) -> str:
    """Return the ledger's id, or a new one if it has none."""
    return _fact(context, _INSTALLATION) or secrets.token_hex(16)


def _set_installation(context: AgentContext, installation: str) -> None:
    with context.ledger.write() as db:
        facts.put(db, _INSTALLATION, installation)
        for name in store_settings(context.config):
            facts.put(db, fact_name(name), EXPECTED)


def _fact(context: AgentContext, name: str) -> str | None:
    with context.ledger.read() as db:
        return facts.get(db, name)


@contextmanager
def _marking(context: AgentContext) -> Iterator[AgentContext]:
    with _MARKING, context.locked("the markers") as locked:
        yield locked


class _Guard:
    """A `Store` that refuses every change unless the marker is in order, and hides the marker."""

    def __init__(self, context: AgentContext, name: str) -> None:
        self.name = name
        self._context = context
        self._store = _open(context, name)
        self._folder = store_settings(context.config)[name].folder
        self._verified = False
        self._marker: Marker | None = None

    def __getattr__(self, method: str) -> Any:
        """Return any other method of the store, once the store is verified."""
        self._verify()
        return getattr(self._store, method)

    def put(self, key: str, *args: Any, **options: Any) -> None:
        self._verify()
        if self._marker:
            intents.note(self._context, key)
        self._store.put(key, *args, **options)
        self._verify()  # a disk that was unmounted meanwhile does not have the file

    def read(self, key: str, *args: Any, **options: Any) -> Iterator[bytes]:
        """Yield a file's bytes, even from a store that cannot be verified, unless it is another ledger's."""
        if not self._verified:
            try:
                marker = _read_if_present(self._context, self._store)
            except Stopping:
                raise
            except Retryable as error:
                raise StoreUnavailable(explain(error)) from error
            if marker is None or marker.installation != _fact(self._context, _INSTALLATION):
                try:
                    self._verify()
                except StoreUnavailable:
                    if marker or not _exists(self._context, self.name):
                        raise
        try:
            yield from self._store.read(key, *args, **options)
        except NotFound:
            self._verify()  # only a verified store can say that a file is lost
            raise

    def list(self, prefix: str) -> Iterator[str]:
        self._verify()
        return (key for key in self._store.list(prefix) if key != KEY)

    def _verify(self) -> None:
        # A folder can be unmounted between two files, so its marker is read each time.
        if self._verified and (self._folder is None or self._has_same_marker()):
            return
        self._verified = False
        with self._context.ledger.read() as db:
            is_move_target = facts.get(db, _INSTALLATION) is None and copying.is_empty(db)
        if not is_move_target:
            _attach(self._context, self._store)
        elif self._folder:  # the ledger must stay empty until the rows are copied
            make_dirs(self._folder)
        self._marker = None if is_move_target else _read(self._store)
        self._verified = True

    def _has_same_marker(self) -> bool:
        return _exists(self._context, self.name) and _read(self._store) == self._marker
