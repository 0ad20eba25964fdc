"""A store that verifies its marker before it is used."""

from collections.abc import Callable, Iterator
from typing import Any

from rdexfer.archive import intents, marker_file
from rdexfer.archive.marker_check import StoreUnavailable
from rdexfer.archive.marker_file import INSTALLATION, KEY, Marker, store_settings
from rdexfer.archive.stores import NotFound, Store
from rdexfer.context import AgentContext
from rdexfer.durable import make_dirs
from rdexfer.errors import Retryable, Stopping, explain
from rdexfer.ledger import copying, facts


class GuardedStore:
    """A `Store` that refuses every change unless the marker is in order, and hides the marker."""

    def __init__(
        self, context: AgentContext, name: str, attach: Callable[[AgentContext, Store], None]
    ) -> None:
        self.name = name
        self._attach = attach  # raises unless the marker is in order, or can be put in order
        self._context = context
        self._store = marker_file.open_unguarded(context, name)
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
                marker = marker_file.read_if_present(self._context, self._store)
            except Stopping:
                raise
            except Retryable as error:
                raise StoreUnavailable(explain(error)) from error
            if marker is None or marker.installation != marker_file.installation_id(self._context):
                try:
                    self._verify()
                except StoreUnavailable:
                    if marker or not marker_file.store_exists(self._context, self.name):
                        raise
        try:
            yield from self._store.read(key, *args, **options)
        except NotFound:
            self._verify()  # the file counts as missing only if this is the right store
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
            is_move_target = facts.get(db, INSTALLATION) is None and copying.is_empty(db)
        if not is_move_target:
            self._attach(self._context, self._store)
        elif self._folder:  # the ledger must stay empty until the rows are copied
            make_dirs(self._folder)
        self._marker = None if is_move_target else marker_file.read(self._store)
        self._verified = True

    def _has_same_marker(self) -> bool:
        return (
            marker_file.store_exists(self._context, self.name)
            and marker_file.read(self._store) == self._marker
        )
