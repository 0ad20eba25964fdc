"""Puts a backup's files where its configuration expects them. It overwrites nothing."""

import filecmp
import os
import shutil
import tarfile
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from rdexfer import stored
from rdexfer.config import AgentConfig, Config, loading
from rdexfer.durable import durable_write, make_dirs
from rdexfer.errors import ConfigError
from rdexfer.files import CHUNK_BYTES, FileDigest, read_chunks
from rdexfer.ledger import Ledger, copying
from rdexfer.ledger.database import SQLITE_FILE
from rdexfer.provision import backup_contents as contents
from rdexfer.provision.backup import KIND, MANIFEST, SHARED_LEDGER, VERSION, BackupManifest
from rdexfer.scratch import scratch
from rdexfer.stored import Unreadable
from rdexfer.streams import drain
from rdexfer.text import printable


@dataclass
class RecoveredSide:
    """The configuration that was recovered, and what the operator should know of the other files."""

    config: Path
    manifest: BackupManifest
    remarks: list[str] = field(default_factory=list)


def recover(backup: BinaryIO, folder: Path, skip: Sequence[Path] = ()) -> RecoveredSide:
    """Recover a side, with its configuration in `folder`. Files at or below a path in `skip` are left out.

    The whole backup is verified first. A file that is already there must be the same, so after an
    interruption it can be run again.
    """
    folder = Path(os.path.abspath(folder))
    with scratch(folder) as work:
        manifest, members = _unpack(backup, work)
        path = folder / Path(manifest.config).name
        text = loading.read_text(members[f"folder/{manifest.config}"])
        config = loading.parse(text, path)
        at, recovered = contents.places(config, text, path), RecoveredSide(path, manifest)
        targets: dict[Path, tuple[Path, int]] = {}
        for file in manifest.files:
            if file.place != SHARED_LEDGER:
                target = Path(os.path.normpath(at[file.place] / file.relative))
                targets[target] = members[file.member], file.mode & 0o755
        for target in sorted(targets):
            if target != path and any(target.is_relative_to(os.path.abspath(each)) for each in skip):
                recovered.remarks.append(f"left out {target}")
                del targets[target]
            elif not target.is_relative_to(folder):
                recovered.remarks.append(f"outside the folder: {target}")
        missing = _missing(targets, config)

        for private in config.daemon.state_dir, config.openpgp.home:
            make_dirs(private, 0o700)
        for target in missing:
            if target != path:
                _write(target, *targets[target])
        if ledger := members.get(f"{SHARED_LEDGER}/{SQLITE_FILE}"):
            ledger.rename(work / SQLITE_FILE)
            recovered.remarks.append(_fill_database(config, work))
        recovered.remarks += _make_working_folders(config, folder)
        if path in missing:  # last, so that no daemon starts on a part of the files
            _write(path, *targets[path])
    return recovered


def _unpack(backup: BinaryIO, work: Path) -> tuple[BackupManifest, dict[str, Path]]:
    """Copy each member to a numbered file in `work`, and verify them against the manifest."""
    members: dict[str, Path] = {}
    try:
        with tarfile.open(fileobj=backup, mode="r|") as tar:
            for number, member in enumerate(tar):
                if member.isfile() and (data := tar.extractfile(member)):
                    members[member.name] = work / str(number)
                    with members[member.name].open("xb") as file:
                        shutil.copyfileobj(data, file)
    except tarfile.TarError as error:
        raise Unreadable(
            f"the backup is not a whole tar ({error}); if it is encrypted, pipe it through gpg --decrypt"
        ) from error
    drain(iter(lambda: backup.read(CHUNK_BYTES), b""))  # or the program that decrypts it would fail
    if MANIFEST not in members:
        raise Unreadable(f"the backup has no {MANIFEST}; it was cut short, or is not an rdexfer backup")
    body = stored.load(KIND, VERSION, members[MANIFEST].read_bytes(), MANIFEST, checksum_since=1)
    manifest = stored.from_fields(BackupManifest, body, MANIFEST)
    for saved in manifest.files:
        path = members.get(saved.member)
        if path is None or FileDigest.of(saved.member, read_chunks(path)).sha256 != saved.sha256:
            raise Unreadable(f"the backup is damaged: {printable(saved.member)} is not as it was saved")
    return manifest, members


def _missing(targets: dict[Path, tuple[Path, int]], config: Config) -> list[Path]:
    """Return the targets that must be written. Raises if one cannot be, or if another file is there."""
    missing, problems = [], []
    for target, (source, _) in targets.items():
        if not os.path.lexists(target):
            missing.append(target)
            parent = next(each for each in target.parents if os.path.lexists(each))
            if not (parent.is_dir() and os.access(parent, os.W_OK | os.X_OK)):
                problems.append(f"{target} cannot be written by this user")
        elif not (os.access(target, os.R_OK) and filecmp.cmp(source, target, shallow=False)):
            problems.append(f"{target} exists, and differs from the backup or cannot be read")
    ledger = config.daemon.state_dir / SQLITE_FILE
    if ledger in missing and (log := ledger.with_name(f"{SQLITE_FILE}-wal")).exists():
        problems.append(f"{log} is left from another ledger, and would damage this one")
    if problems:
        advice = "Nothing was written. Move away what is in the way, or leave a file out with --skip PATH"
        raise ConfigError("\n".join([*map(printable, problems), advice]))
    return missing


def _write(target: Path, source: Path, mode: int) -> None:
    make_dirs(target.parent)
    with durable_write(target, mode) as out:
        out.writelines(read_chunks(source))


def _fill_database(config: Config, work: Path) -> str:
    """Copy the ledger in `work` into the configured database if that is empty, and say what was done."""
    with (
        closing(Ledger.open(config, work)) as saved,
        closing(Ledger.open(config)) as ledger,
        saved.read() as old,
        ledger.write() as new,
    ):
        if not copying.is_empty(new):
            return "the PostgreSQL database already has a ledger, which is kept in place of the backup's"
        return f"copied {copying.copy_all(old, new)} rows into the PostgreSQL database"


def _make_working_folders(config: Config, folder: Path) -> list[str]:
    """Make the inboxes or the export folder in `folder`, and return a remark on each other missing folder.

    One elsewhere may be a mount point, and an empty archive must not pass for the real one.
    """
    if isinstance(config, AgentConfig):
        working = [path for each in config.depositors.values() for path in (each.inbox, each.receipts_path)]
    else:
        working = [config.registry.export_dir]
    for path in working:
        if path.is_relative_to(folder):
            make_dirs(path)
    return [
        f"the folder {path} ({setting}) is not there; put it back, or mount it"
        for setting, path in contents.named_paths(config)
        if contents.is_folder(setting) and not os.path.exists(path) and path != config.scratch_dir
    ]
