"""Ways to break an invariant on purpose, in a daemon's own process, to show that the harness notices."""

from pathlib import Path

from rdexfer import scratch
from rdexfer.agent import inbox
from rdexfer.archive.archive import Archive
from rdexfer.archive.stores import disk
from rdexfer.errors import Retryable
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding
from rdexfer.openpgp.gnupg import Engine


def clear_the_inbox_first():
    """Invariant 2."""
    real = Archive.add

    def add(archive, deposit, folder):
        inbox.clear(file for upload in inbox.uploads_in("acme", _inbox(archive)) for file in upload.files)
        real(archive, deposit, folder)

    Archive.add = add


def _inbox(archive) -> Path:
    return archive._context.config.depositors["acme"].inbox


def leave_folders_unsynced():
    """Invariant 2."""
    disk.fsync_path = lambda path: None


def blame_the_sender_for_gpg():
    """Invariant 4."""
    real = Engine.decrypt

    def decrypt(*arguments, **options):
        try:
            yield from real(*arguments, **options)
        except Retryable as error:
            raise FatalFinding(codes.DECRYPTION_FAILED.finding(str(error))) from error

    Engine.decrypt = decrypt


def never_sweep_scratch():
    """Invariant 6."""
    scratch.try_lock = lambda descriptor: False
