"""A TLD's data outside the archive: uploads in the inboxes and the quarantine, and the cached identifiers."""

import os
import shutil
import stat
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from rdexfer.agent import inbox
from rdexfer.agent.inbox import InboxFile, UploadChanged
from rdexfer.archive.certificates import DestroyedFile
from rdexfer.context import AgentContext
from rdexfer.durable import fsync_path
from rdexfer.files import FileDigest
from rdexfer.ledger import incidents
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.progress import Progress
from rdexfer.text import printable


@dataclass(frozen=True)
class Leftover:
    """A file or a folder that holds data of the TLD."""

    place: str
    path: Path
    depositor: str | None = None  # whose inbox it is in

    def files(self, progress: Progress) -> Iterator[DestroyedFile]:
        """Yield each file in it, with its digest. No link is followed."""
        paths = [self.path]
        if self._is_folder():
            paths = [Path(folder, name) for folder, _, names in os.walk(self.path) for name in names]
        for path in sorted(paths):
            name = printable(str(path.relative_to(self.path.parent)))
            yield DestroyedFile(self.place, name, _sha256(path, progress))

    def remove(self, context: AgentContext) -> None:
        if self.depositor is None:
            self._remove()
        else:
            with context.locked(f"the inbox of {self.depositor}"):  # the daemon may be copying it
                self._remove()

    def _remove(self) -> None:
        with suppress(FileNotFoundError):
            if self._is_folder():
                shutil.rmtree(self.path)
            else:
                self.path.unlink()
            fsync_path(self.path.parent)

    def _is_folder(self) -> bool:
        return self.path.is_dir() and not self.path.is_symlink()


def _sha256(path: Path, progress: Progress) -> str | None:
    with suppress(OSError, UploadChanged):
        status = path.lstat()
        is_sparse = status.st_size > 2**24 and status.st_blocks * 512 < status.st_size // 2
        if stat.S_ISREG(status.st_mode) and not is_sparse:  # hashing a sparse upload could take hours
            return FileDigest.of("", InboxFile(path, status, 1, None).chunks(progress)).sha256
    return None


def find(context: AgentContext, tld: str) -> list[Leftover]:
    """Return the TLD's leftovers on this machine. Raises OSError if an inbox cannot be listed."""
    with context.ledger.read() as db:
        # A misnamed upload is known to be the TLD's only from its incident.
        stamps = {each.stamp for each in incidents.list_all(db, *IncidentKind, tld=tld) if each.stamp}
    found: list[Leftover] = []
    for name, depositor in context.config.depositors.items():
        with suppress(FileNotFoundError):
            for upload in inbox.uploads_in(name, depositor.inbox):
                if upload.stamp in stamps or _is_named_for(tld, upload.label):
                    found += (Leftover(f"inbox of {name}", file.path, name) for file in upload.files)
    for entry in sorted((context.state_dir / "quarantine").glob("*")):
        if _is_quarantined_for(tld, entry, stamps):
            found.append(Leftover("quarantine", entry))
    if (cache := context.state_dir / "dataset" / tld).exists():
        found.append(Leftover("cache", cache))
    return found


def _is_named_for(tld: str, file_name: str) -> bool:
    """Tell whether a name starts with the TLD. A temporary name may have a dot before it."""
    return file_name.lower().lstrip(".").startswith(f"{tld}_")


def _is_quarantined_for(tld: str, entry: Path, stamps: Collection[str]) -> bool:
    """Tell whether an entry, which is named DEPOSITOR_UPLOAD_STAMP, is an upload of the TLD."""
    rest, _, stamp = entry.name.rpartition("_")
    if any(known[:8] == stamp for known in stamps):
        return True
    try:
        subject = (entry / "reason.txt").read_text(errors="replace").partition("\n")[0]
    except (FileNotFoundError, NotADirectoryError):  # its writing or its removal was cut short
        names = [rest.partition("_")[2], *(file.name for file in entry.glob("files/*"))]
        return any(_is_named_for(tld, name) for name in names)
    return _is_named_for(tld, subject.partition("/")[2])
