"""What every kind of destination offers."""

from pathlib import Path
from typing import Protocol

from rdexfer.errors import Retryable
from rdexfer.progress import Progress, no_progress

PART_SUFFIX = ".part"


class Remote(Protocol):
    """One connection to a destination, for one thread at a time. Failures are `Retryable`."""

    def upload(
        self, local: Path, name: str, *, resume: bool = False, progress: Progress = no_progress
    ) -> None:
        """Store `local` as `name`, replacing any such file. Returns only if every write was confirmed.

        With `resume`, what an earlier attempt left is kept as far as it is shown to equal `local`.
        """

    def fetch_receipt(self, name: str, max_bytes: int) -> bytes | None:
        """Return a file of the receipts folder, or None if it is not there."""

    def probe(self) -> bool:
        """Check the folder without uploading. A missing one is created, as an upload would.

        Return False if the server refuses to say whether the folder is there.
        """


def within_limit(receipt: bytes, name: str, max_bytes: int) -> bytes:
    """Return `receipt`, or raise if it is longer than `max_bytes`."""
    if len(receipt) > max_bytes:
        raise Retryable(f"the receipt {name} is larger than {max_bytes} bytes; ask the agent what it holds")
    return receipt
