"""Private copies of an upload's files, which the sender cannot change while they are checked."""

from collections.abc import Collection
from pathlib import Path

from rdexfer.agent.inbox import InboxFile, Upload
from rdexfer.context import AgentContext
from rdexfer.files import FileDigest
from rdexfer.model import codes
from rdexfer.ryde.as_signed import AsSigned
from rdexfer.ryde.authenticate import Authenticated, Incomplete, Piece, authenticate, require_sizes


class Copies:
    """The upload's files, copied out of the sender's reach as they are asked for."""

    def __init__(self, context: AgentContext, upload: Upload, folder: Path) -> None:
        self._context = context
        self._upload = upload
        self.folder = folder
        self.digests: dict[InboxFile, FileDigest] = {}

    def take(self, file: InboxFile) -> Path:
        """Copy the file unless that is done, and return the copy's path."""
        target = self.folder / self._upload.standard_name(file)
        if file not in self.digests:
            self.digests[file] = file.copy(target, self._context.progress)
        return target

    def piece(self, number: int) -> Piece | None:
        """Return a copy of a piece and its signature, or None if the upload has no such piece."""
        ryde, sig = self._upload.file(number, "ryde"), self._upload.file(number, "sig")
        if ryde is None:
            return None
        if sig is None or sig.status.st_size == 0:
            raise Incomplete(codes.MISSING_SIGNATURE.finding("no signature has arrived", file=ryde.path.name))
        require_sizes(ryde.path.name, ryde.status.st_size, sig.status.st_size, self._context.config.limits)
        return Piece(self.take(ryde), self.take(sig))

    def authenticate(
        self, signers: Collection[str], *, archived: bool = False, as_signed: AsSigned | None = None
    ) -> Authenticated:
        """Copy each piece and verify its signature against `signers`."""
        return authenticate(
            self._context.engine,
            self.piece,
            signers,
            self._context.config.limits.max_pieces,
            archived=archived,
            as_signed=as_signed,
        )
