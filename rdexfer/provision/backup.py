"""Writes a side's backup: a tar of all that cannot be made again, whose last member is a manifest."""

import hashlib
import os
import stat
import tarfile
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain
from pathlib import Path

from rdexfer import clock, stored
from rdexfer.config import Config, RegistryConfig, loading
from rdexfer.durable import make_dirs
from rdexfer.errors import ConfigError, Retryable
from rdexfer.files import CHUNK_BYTES
from rdexfer.ledger import Ledger, SentState, audit, copying, deposits, sent_deposits
from rdexfer.ledger.database import SQLITE_FILE
from rdexfer.openpgp import Engine, PlainFile, open_engine
from rdexfer.provision import backup_contents as contents
from rdexfer.provision import card as cards
from rdexfer.provision.backup_contents import Wanted
from rdexfer.scratch import scratch

KIND = "backup"
VERSION = 1
MANIFEST = "manifest.json"
SHARED_LEDGER = "postgresql"  # the place of a ledger that goes back into a database
_KEYBOXD_DATABASE = "public-keys.d/pubring.db"


@dataclass(frozen=True)
class SavedFile:
    """A member of the tar. It belongs at `relative` from `place`, which is usually a setting's name."""

    member: str
    place: str
    relative: str
    mode: int
    sha256: str


@dataclass
class BackupManifest:
    """What a backup has, and what it was expected to have but could not."""

    side: str
    created: datetime
    config: str  # the configuration file's name
    files: list[SavedFile] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def back_up(
    path: Path,
    write: Callable[[Iterable[bytes]], None],
    recipients: Sequence[str] = (),
    key_files: Sequence[Path] = (),
) -> BackupManifest:
    """Pass `write` the backup of the side that `path` configures, encrypted if there are `recipients`.

    `key_files` have public keys of recipients, and are imported. The daemon may be running.
    """
    text = loading.read_text(path)
    config = loading.parse(text, path)
    at = contents.places(config, text, path)
    manifest = BackupManifest(config.side, clock.now(), path.name)
    make_dirs(config.daemon.state_dir, 0o700)
    with scratch(config.scratch_dir) as work:
        engine = open_engine(config.openpgp, work)
        _check_keys(engine, recipients, key_files)
        # The ledger comes first, so that the journal is at least as new as it is.
        state = _state_files(config, work, manifest)
        audit.signing_key(config.audit_key_file)  # makes the key if it is missing, so that it is saved
        wanted = chain(state, _steady(contents.configured_files(config, path, at, manifest.warnings), work))
        chunks = _tar(wanted, at, manifest)
        if recipients:
            chunks = engine.encrypt(PlainFile(chunks, "backup.tar"), recipients)
        with closing(chunks):
            write(chunks)
    return manifest


def _check_keys(engine: Engine, recipients: Sequence[str], key_files: Sequence[Path]) -> None:
    """Import `key_files`. Raise unless the backup will have our secret key and can be opened without it."""
    keyring = engine.keyring
    own = keyring.keys(secret=True)
    if engine.settings.key not in own:
        raise ConfigError(f"the secret key {engine.settings.key} is not in {keyring.home}; check [openpgp]")
    if recipients and own.keys() >= set(recipients):
        raise ConfigError(
            f"the secret key of {recipients[0]} is inside the backup, so it could not be opened after a loss;"
            " give --to a key that is kept elsewhere"
        )
    for file in key_files:
        card, key = cards.read(file, engine.settings)
        if key.fingerprint not in recipients:
            raise ConfigError(f"{file} holds the key {key.fingerprint}, which no --to names")
        keyring.import_public(card.openpgp_key.encode())
    for recipient in recipients:
        if reason := keyring.why_unusable(recipient, "e"):
            raise ConfigError(f"cannot encrypt to {recipient}: {reason} with --key FILE")


def _state_files(config: Config, work: Path, manifest: BackupManifest) -> list[Wanted]:
    """Copy the ledger into `work`, and return it with a registry's receipts and undelivered deposits."""
    state_dir, place = config.daemon.state_dir, contents.state_place(config)
    if not copying.snapshot(config, work):
        manifest.warnings.append(f"there is no ledger in {state_dir} yet")
        return []
    wanted = [Wanted(SHARED_LEDGER if config.ledger.url else place, SQLITE_FILE, work / SQLITE_FILE)]
    if not isinstance(config, RegistryConfig):
        return wanted
    with closing(Ledger.open(config, work)) as ledger, ledger.read() as db:
        history = [deposit for tld in deposits.tlds(db) for deposit in sent_deposits.of_tld(db, tld)]
    for deposit in history:
        # Once the exports are lost with the host, these are the only copy.
        if deposit.stored and deposit.state in (SentState.SEALED, SentState.INVALID):
            if (folder := state_dir / "spool" / deposit.key).exists():
                wanted += contents.tree(place, state_dir, folder)
            else:
                manifest.warnings.append(f"{deposit.name} is not delivered, and is missing from the spool")
    if (state_dir / "receipts").exists():
        wanted += contents.tree(place, state_dir, state_dir / "receipts")
    return wanted


def _steady(files: Iterable[Wanted], work: Path) -> Iterator[Wanted]:
    """Yield `files`, with a consistent copy in place of keyboxd's database, which is changed in place."""
    for file in files:
        if (file.place, file.relative) == (contents.HOME, _KEYBOXD_DATABASE):
            copying.copy_sqlite(file.source, work / file.source.name)
            yield Wanted(file.place, file.relative, work / file.source.name)
        else:
            yield file


def _member_name(file: Wanted, at: dict[str, Path]) -> str:
    """Return a file's name in the tar: below `folder` if it is in the configuration's, else `outside`."""
    if file.place == SHARED_LEDGER:
        return f"{SHARED_LEDGER}/{file.relative}"
    path, folder = Path(os.path.normpath(at[file.place] / file.relative)), at[contents.CONFIG_FOLDER]
    return f"folder/{path.relative_to(folder)}" if path.is_relative_to(folder) else f"outside{path}"


def _tar(
    files: Iterable[Wanted], at: dict[str, Path], manifest: BackupManifest
) -> Generator[bytes, None, None]:
    """Yield the tar, and list each file in `manifest`. It is never on disk unencrypted."""
    saved: dict[str, tuple[int, str]] = {}
    for file in files:
        member = _member_name(file, at)
        if member not in saved:  # several settings may name one file
            try:
                saved[member] = yield from _file_member(member, file.source)
            except OSError as error:
                raise ConfigError(
                    f"cannot read {file.source} ({file.place}): {error.strerror}. No backup was written"
                ) from error
        manifest.files.append(SavedFile(member, file.place, file.relative, *saved[member]))
    data = stored.dump(KIND, VERSION, stored.fields_of(manifest), checksum=True)
    yield _header(MANIFEST, len(data), 0o600, manifest.created.timestamp()) + data + _padding(len(data))
    yield bytes(tarfile.RECORDSIZE)


def _file_member(member: str, source: Path) -> Generator[bytes, None, tuple[int, str]]:
    """Yield a file as a member of a tar, and return its mode and digest."""
    if not stat.S_ISREG(source.stat().st_mode):
        raise ConfigError(f"{source} is not a regular file. No backup was written")
    with source.open("rb") as file:
        status, digest = os.fstat(file.fileno()), hashlib.sha256()
        mode = status.st_mode & 0o755
        yield _header(member, status.st_size, mode, status.st_mtime)
        left = status.st_size  # what is appended meanwhile, as to the journal, is left for the next backup
        while left:
            if not (chunk := file.read(min(left, CHUNK_BYTES))):
                raise Retryable(f"{source} changed while it was read; try again")
            digest.update(chunk)
            left -= len(chunk)
            yield chunk
    if padding := _padding(status.st_size):
        yield padding
    return mode, digest.hexdigest()


def _header(member: str, size: int, mode: int, mtime: float) -> bytes:
    info = tarfile.TarInfo(member)
    info.size, info.mode, info.mtime = size, mode, int(mtime)
    return info.tobuf(tarfile.PAX_FORMAT)


def _padding(size: int) -> bytes:
    return bytes(-size % tarfile.BLOCKSIZE)
