"""Copies of refused uploads for a person to look at, capped in size and age."""

import re
import shutil
import stat
import threading
import time
from contextlib import suppress
from pathlib import Path

from rdexfer.agent.inbox import Upload
from rdexfer.context import AgentContext
from rdexfer.durable import fsync_path, make_dirs, write_bytes
from rdexfer.files import FileDigest

MAX_ENTRIES = 1000
_turn = threading.Lock()  # so that two uploads do not both count on the same room


def keep(context: AgentContext, upload: Upload, reason: str) -> list[FileDigest]:
    """Copy as much of the upload as the cap allows. Gives its files' digests."""
    root = context.state_dir / "quarantine"
    entry = root / f"{upload.depositor}_{_plain(upload.label)[:80]}_{upload.stamp[:8]}"
    files = [file for file in upload.files if stat.S_ISREG(file.status.st_mode)]
    size = sum(file.status.st_size for file in files)
    fits = size <= context.config.agent.quarantine_bytes
    if not fits:  # hashing a sparse file could take hours, and cost its sender nothing
        files = [file for file in files if file.status.st_blocks * 512 >= file.status.st_size // 2]
    with _turn:
        shutil.rmtree(entry, ignore_errors=True)
        _make_room(root, context.config.agent.quarantine_bytes - (size if fits else 0))
        make_dirs(entry / "files", 0o700)
        digests = []
        for file in files:
            target = entry / "files" / _plain(file.path.name) if fits else Path("/dev/null")
            digest = file.copy(target, context.progress)
            digests.append(FileDigest(upload.standard_name(file), digest.size, digest.sha256))
            if fits:
                fsync_path(target)
        fsync_path(entry / "files")
        note = (
            "" if fits else f"The files, {size} bytes, are larger than quarantine_bytes and were not kept.\n"
        )
        write_bytes(entry / "reason.txt", f"{upload.subject}\n{reason}\n{note}".encode())
    return digests


def _plain(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9._-]", "_", name)[:200]


def _entries(root: Path) -> list[Path]:
    """Newest first."""
    return sorted(root.glob("*"), key=lambda entry: entry.stat().st_mtime, reverse=True)


def _make_room(root: Path, allowed_bytes: int) -> None:
    for count, entry in enumerate(_entries(root), start=2):
        allowed_bytes -= sum(file.stat().st_size for file in entry.glob("files/*"))
        if allowed_bytes < 0 or count > MAX_ENTRIES:
            shutil.rmtree(entry, ignore_errors=True)


def remove_old(context: AgentContext) -> None:
    cutoff = time.time() - context.config.agent.quarantine_days * 86400
    with _turn, suppress(FileNotFoundError):
        for entry in _entries(context.state_dir / "quarantine"):
            if entry.stat().st_mtime < cutoff:
                shutil.rmtree(entry, ignore_errors=True)
