"""OpenPGP: the `Engine` and `Keyring` protocols, and the one place where they are built.

GnuPG serves keys of version 4, and pysequoia serves those of version 6 (RFC 9580). Both keep their keys in
the folder `openpgp.home`. Callers do not choose between them: see `by_version`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rdexfer.config import OpenPgp
from rdexfer.files import private_dir
from rdexfer.openpgp.base import Engine, Key, Keyring, KeyType, PlainFile, Signature
from rdexfer.openpgp.by_version import EngineByVersion, KeyringByVersion
from rdexfer.openpgp.sequoia.calls import is_installed as supports_version_6
from rdexfer.progress import Progress, no_progress

__all__ = [
    "Engine",
    "Key",
    "KeyType",
    "Keyring",
    "PlainFile",
    "Signature",
    "open_engine",
    "open_keyring",
    "supports_version_6",
    "temporary_engine",
]


def open_keyring(home: Path, program: str = "gpg") -> Keyring:
    """Return the keyring in `home`, for a caller that has no configuration yet."""
    return KeyringByVersion(home, program)


def open_engine(settings: OpenPgp, scratch: Path | None = None, progress: Progress = no_progress) -> Engine:
    """Return an engine that works with the keys in `settings.home`."""
    return EngineByVersion(settings, scratch, progress)


@contextmanager
def temporary_engine(
    settings: OpenPgp, scratch: Path | None = None, progress: Progress = no_progress
) -> Iterator[Engine]:
    """Yield an engine with an empty keyring, for public keys only. The keyring is removed afterwards."""
    with private_dir(scratch, "keys-") as home:
        engine = EngineByVersion(settings.model_copy(update={"home": home}), scratch, progress)
        try:
            yield engine
        finally:
            engine.keyring.gnupg.remove_link()
