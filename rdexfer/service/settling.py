"""Whether files have been left alone for long enough."""

import math
import time


class Settling:
    """Ages by the modification time, or by our own watching where clocks disagree about that."""

    def __init__(self) -> None:
        self._before: dict[str, float] = {}
        self._now: dict[str, float] = {}
        self.next_seconds = math.inf  # until the first thing that this scan passed over is old enough

    def begin_scan(self) -> None:
        self._before, self._now, self.next_seconds = self._now, {}, math.inf

    def unchanged_for(self, seconds: float, stamp: str, modified: float) -> bool:
        first_seen = self._now[stamp] = self._before.get(stamp, time.monotonic())
        lacking = seconds - max(time.time() - modified, time.monotonic() - first_seen, 0)
        if lacking > 0:
            self.next_seconds = min(self.next_seconds, lacking)
        return lacking <= 0
