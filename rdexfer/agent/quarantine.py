"""Copies of refused uploads for a person to look at, capped in size and age."""

import os
import re
import shutil
import stat
import threading
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

from rdexfer.agent import clock_watch
from rdexfer.agent.inbox import InboxFile, Upload
from rdexfer.context import AgentContext
from rdexfer.durable import durable_write, make_dirs, write_bytes
from rdexfer.files import FileDigest
from rdexfer.openpgp.base import PlainFile, UnusableRecipient, max_encrypted_size
from rdexfer.openpgp.summary import summarise_message

MAX_ENTRIES = 1000
_turn = threading.Lock()  # so that two uploads do not both count on the same room


def keep(context: AgentContext, upload: Upload, reason: str) -> list[FileDigest]:
    """Copy the upload to the quarantine if it fits, and return its files' digests."""
    root = context.state_dir / "quarantine"
    entry = root / f"{upload.depositor}_{_plain(upload.label)[:80]}_{upload.stamp[:8]}"
    files = [file for file in upload.files if stat.S_ISREG(file.status.st_mode)]
    as_they_came = _is_encrypted(context, files)
    size = sum(
        file.status.st_size if as_they_came else max_encrypted_size(file.status.st_size) for file in files
    )
    fits = size <= context.config.agent.quarantine_bytes
    if not fits:  # hashing a sparse file could take hours, and cost its sender nothing
        files = [file for file in files if file.status.st_blocks * 512 >= file.status.st_size // 2]
    digests = [FileDigest.of(upload.standard_name(file), file.chunks(context.progress)) for file in files]
    with context.ledger.read() as db:
        known = clock_watch.known_time(db)
    with _turn:
        shutil.rmtree(entry, ignore_errors=True)
        _make_room(root, context.config.agent.quarantine_bytes - (size if fits else 0))
        make_dirs(entry / "files", 0o700)
        note = f"The files, {size} bytes, are larger than quarantine_bytes and were not kept.\n"
        if fits:
            note = (_copy if as_they_came else _encrypt)(context, files, entry / "files")
        write_bytes(entry / "reason.txt", f"{upload.subject}\n{reason}\n{note}".encode())
        if known and known.timestamp() > time.time():  # a clock that is behind must not make it look old
            os.utime(entry, (known.timestamp(), known.timestamp()))
    return digests


def _is_encrypted(context: AgentContext, files: Sequence[InboxFile]) -> bool:
    """Return whether the first piece is encrypted. The others are byte ranges and cannot show it."""
    for file in files:
        if file.piece == 1 and file.extension != "sig":
            with closing(file.chunks(context.progress)) as chunks:
                return summarise_message(islice(chunks, 1)).encryption is not None
    return False


def _copy(context: AgentContext, files: Sequence[InboxFile], folder: Path) -> str:
    for file in files:
        with durable_write(folder / _plain(file.path.name)) as out:
            out.writelines(file.chunks(context.progress))
    return ""


def _encrypt(context: AgentContext, files: Sequence[InboxFile], folder: Path) -> str:
    """Store the files encrypted, since they may hold personal data. Return a note for reason.txt."""
    key = context.config.openpgp.key
    for file in files:
        name = _plain(file.path.name)
        message = context.engine.encrypt(PlainFile(file.chunks(context.progress), name), [key])
        try:
            with closing(message), durable_write(folder / f"{name}.gpg") as out:
                out.writelines(message)
        except UnusableRecipient as error:
            return f"The files did not come encrypted, and were not kept: {error}\n"
    return (
        f"The files did not come encrypted. They are kept encrypted to {key}; read them with gpg --decrypt, "
        "or for a version 6 key with a program such as sq.\n"
    )


def _plain(name: str) -> str:
    """Return `name` with only characters that are safe in a file name."""
    return re.sub(r"[^A-Za-z0-9._-]", "_", name)[:200]


def _entries(root: Path) -> list[Path]:
    """Return the quarantine's entries, newest first."""
    return sorted(root.glob("*"), key=lambda entry: entry.stat().st_mtime, reverse=True)


def _make_room(root: Path, allowed_bytes: int) -> None:
    """Delete the oldest entries until the rest fit in `allowed_bytes` and one more can be added."""
    for count, entry in enumerate(_entries(root), start=2):
        allowed_bytes -= sum(file.stat().st_size for file in entry.glob("files/*"))
        if allowed_bytes < 0 or count > MAX_ENTRIES:
            shutil.rmtree(entry, ignore_errors=True)


def remove_old(context: AgentContext) -> None:
    """Delete the entries that are older than `quarantine_days`."""
    with context.ledger.read() as db:
        cutoff = clock_watch.present(db).timestamp() - context.config.agent.quarantine_days * 86400
    with _turn, suppress(FileNotFoundError):
        for entry in _entries(context.state_dir / "quarantine"):
            if entry.stat().st_mtime < cutoff:
                shutil.rmtree(entry, ignore_errors=True)
