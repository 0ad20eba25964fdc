"""Decides when files have been unchanged for long enough to be read."""

import math
import time


class Settling:
    """Tells whether files have stopped changing.

    Their age comes from the modification time, or from our own scans if that is longer, since clocks differ.
    """

    def __init__(self) -> None:
        self._before: dict[str, float] = {}
        self._now: dict[str, float] = {}
        self.next_seconds = math.inf  # until the first file that this scan skipped has settled

    def begin_scan(self) -> None:
        self._before, self._now, self.next_seconds = self._now, {}, math.inf

    def unchanged_for(self, seconds: float, stamp: str, modified: float) -> bool:
        """Return whether the files with this `stamp` have been unchanged for `seconds`."""
        first_seen = self._now[stamp] = self._before.get(stamp, time.monotonic())
        remaining = seconds - max(time.time() - modified, time.monotonic() - first_seen, 0)
        if remaining > 0:
            self.next_seconds = min(self.next_seconds, remaining)
        return remaining <= 0
