"""One copy of the archive: immutable files under keys, in a folder or an S3 bucket."""

from rdexfer import config
from rdexfer.archive.stores.base import Conflict, Locked, NotFound, Store
from rdexfer.archive.stores.disk import DiskStore
from rdexfer.errors import ConfigError

__all__ = ["Conflict", "Locked", "NotFound", "Store", "open_store"]


def open_store(name: str, settings: config.StoreSettings) -> Store:
    """Return the store. No request is made, so one unreachable store does not block the others."""
    if settings.folder is not None:
        return DiskStore(name, settings.folder)
    try:
        from rdexfer.archive.stores.s3 import S3Store
    except ImportError as error:
        raise ConfigError(f"the store {name} is a bucket, which needs boto3: install rdexfer[s3]") from error
    return S3Store(name, settings)
