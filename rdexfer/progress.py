"""The callback through which long work reports that it is still running."""

from collections.abc import Callable

Progress = Callable[[int], None]
"""Called at least every few seconds with the input bytes done since the last call (0 if none).

It drives progress bars and the systemd watchdog. It may raise to cancel the work, so call it
from the caller's own thread and let its exception through unchanged.
"""


def no_progress(_done: int) -> None:
    """Ignore progress. This is the default for callers that do not show it."""
