"""An SFTP server as a destination."""

import logging
import posixpath
import stat
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from rdexfer.config import Destination
from rdexfer.errors import Retryable
from rdexfer.progress import Progress, no_progress
from rdexfer.transport.packets import Declined, OpenFlag, ProtocolError, SftpStatus
from rdexfer.transport.remote import Remote, within_limit
from rdexfer.transport.sftp_client.session import ConnectionLost, Session
from rdexfer.transport.sftp_client.upload import FileUpload, make_folder, reading

log = logging.getLogger(__name__)


@contextmanager
def connect_sftp(destination: Destination, progress: Progress) -> Iterator[Remote]:
    """Log in to the destination's server, and yield it as a `Remote`."""
    with closing(SftpRemote(destination, progress)) as remote:
        yield remote


class SftpRemote:
    """A `Remote` that uploads over SFTP. It connects again only if a resume costs it the connection."""

    def __init__(self, destination: Destination, progress: Progress) -> None:
        self._settings = destination
        self._progress = progress
        self._connect(progress)

    def upload(
        self, local: Path, name: str, *, resume: bool = False, progress: Progress = no_progress
    ) -> None:
        with reading(local):
            source = local.open("rb")
        with source:
            upload = self._resume(source, name, progress) if resume else None
            if upload is None:
                upload = self._new_upload(source, name)
                remedy = "check remote_dir, the quota and free space there, and that the file may be replaced"
                step = f"the upload of {name}"
                with self._refusal(f"store {upload.path}", remedy):
                    if resume:
                        self._session.run(upload.remove_leftover, progress, step)
                    self._session.run(upload.start_over, progress, step)
            with self._refusal(
                f"rename {upload.path}", "if it never allows that, set temporary_names = false"
            ):
                self._session.run(upload.publish, progress, f"the renaming of {upload.path}")

    def fetch_receipt(self, name: str, max_bytes: int) -> bytes | None:
        return self._session.run(
            partial(self._fetch, name, max_bytes), self._progress, f"the download of {name}"
        )

    def probe(self) -> bool:
        return self._session.run(self._probe, self._progress, "the check of remote_dir")

    def close(self) -> None:
        self._session.close()

    def _connect(self, progress: Progress) -> None:
        self._session = Session(self._settings)
        self._sftp = self._session.open(progress)

    def _new_upload(self, source: BinaryIO, name: str) -> FileUpload:
        final = str(PurePosixPath(self._settings.remote_dir, name))
        return FileUpload(self._sftp, source, final, self._settings.uses_temporary_names, self._session.count)

    def _resume(self, source: BinaryIO, name: str, progress: Progress) -> FileUpload | None:
        """Finish an earlier upload and return it. Return None, still connected, if it must start over.

        A lost connection may be the network's doing, or the server's answer to a resume. So the resume is
        repeated for as long as each attempt finds more of the file there than the one before. An answer
        that breaks the protocol, as Go's server gives, is never the network's doing.
        """
        furthest = -1
        while True:
            upload = self._new_upload(source, name)
            try:
                self._session.run(upload.resume, progress, f"the resume of {name}")
            except Declined as declined:
                if declined.status != SftpStatus.NO_SUCH_FILE:
                    self._log_start_over(name, declined)
                return None
            except ConnectionLost as lost:
                if isinstance(lost.__cause__, ProtocolError):
                    self._log_start_over(name, lost.__cause__)
                    self._connect(progress)
                    return None
                log.warning("%s", lost)
                self._connect(progress)
                if upload.resumed_at <= furthest:
                    return None
                furthest = upload.resumed_at
            else:
                return upload

    def _log_start_over(self, name: str, cause: Exception) -> None:
        log.info("%s starts over, as %s cannot resume it: %s", name, self._session.label, cause)

    @contextmanager
    def _refusal(self, action: str, remedy: str) -> Iterator[None]:
        """Turn a declined request into a `Retryable` that names the action and the remedy."""
        try:
            yield
        except Declined as declined:
            raise Retryable(f"{self._session.label} refused to {action}: {declined}; {remedy}") from declined

    def _fetch(self, name: str, max_bytes: int) -> bytes | None:
        path = posixpath.join(self._settings.receipts_path, name)
        with self._refusal(f"hand over {path}", "check receipts_dir, and its permissions there"):
            try:
                handle = self._sftp.open(path, OpenFlag.READ)
            except Declined as declined:
                if declined.status == SftpStatus.NO_SUCH_FILE:
                    return None
                raise
            with self._sftp.closing(handle):
                receipt = self._sftp.read(handle, 0, max_bytes + 1)
        return within_limit(receipt, name, max_bytes)

    def _probe(self) -> bool:
        folder = self._settings.remote_dir
        try:
            mode = self._sftp.stat(folder).mode
        except Declined as declined:
            if declined.status != SftpStatus.NO_SUCH_FILE:
                return False  # a server that forbids stat tells us nothing
            make_folder(self._sftp, folder)
            with self._refusal(f"create the missing folder {folder}", "check remote_dir"):
                mode = self._sftp.stat(folder).mode
        if mode is not None and stat.S_ISREG(mode):
            raise Retryable(f"{folder} on {self._session.label} is not a folder; check remote_dir")
        return True
