"""One copy of the archive: immutable files under keys, in a folder or an S3 bucket."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from rdexfer import config
from rdexfer.archive.stores.base import Conflict, Locked, NotFound, Store
from rdexfer.archive.stores.disk import DiskStore
from rdexfer.durable import make_dirs
from rdexfer.errors import ConfigError, Failures

__all__ = ["Conflict", "Locked", "NotFound", "Store", "copies", "open_store"]


def open_store(name: str, settings: config.StoreSettings, *, create: bool = True) -> Store:
    """Return the store. No request is made, so one unreachable store does not block the others.

    Nothing verifies its marker; `markers.open_stores` does. `create` makes a missing folder.
    """
    if settings.folder is not None:
        if create:
            with suppress(OSError):  # reported by each use
                make_dirs(settings.folder)
        return DiskStore(name, settings.folder)
    try:
        from rdexfer.archive.stores.s3 import S3Store
    except ImportError as error:
        raise ConfigError(f"the store {name} is a bucket, which needs boto3: install rdexfer[s3]") from error
    return S3Store(name, settings)


def copies(stores: Iterable[Store], key: str) -> Iterator[bytes]:
    """Yield a small file's bytes from each store that has it. A read error is raised after the last copy."""
    with Failures() as failures:
        for store in stores:
            data = None
            with failures.noted(), suppress(NotFound):
                data = b"".join(store.read(key))
            if data is not None:
                yield data
