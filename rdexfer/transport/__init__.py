"""Carries sealed files to a destination, over SFTP or into a folder, and fetches receipts back."""

from contextlib import AbstractContextManager, nullcontext

from rdexfer.config import Destination
from rdexfer.progress import Progress, no_progress
from rdexfer.transport.folder import FolderRemote
from rdexfer.transport.remote import PART_SUFFIX, Remote

__all__ = ["PART_SUFFIX", "Remote", "connect"]


def connect(destination: Destination, progress: Progress = no_progress) -> AbstractContextManager[Remote]:
    """Reach a destination. `progress(0)` is called during the login, `fetch_receipt` and `probe`."""
    if destination.folder is not None:
        return nullcontext(FolderRemote(destination.folder, destination.receipts_path))
    from rdexfer.transport.sftp_client.remote import connect_sftp  # paramiko is slow to import

    return connect_sftp(destination, progress)
