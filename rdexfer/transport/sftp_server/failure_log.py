"""Logs failed connections at a limited rate, so that a flood of them does not flood the log."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable

log = logging.getLogger(__name__)

PERIOD_SECONDS = 60
MAX_LINES = 60  # in a period
MAX_LINES_PER_ADDRESS = 5  # so that one scanner cannot hide a depositor's failure


class FailureLog:
    """Writes a limited number of lines in each period, and then the count of those that it left out."""

    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        self._now = now
        self._lock = threading.RLock()
        self._written: Counter[str] = Counter()
        self._left_out = 0
        self._period_ends = 0.0

    def write(self, address: str, message: str, level: int = logging.WARNING) -> None:
        """Log `message`, unless too many lines were written lately for this address or for all."""
        if not log.isEnabledFor(level):
            return
        self.tick()
        with self._lock:
            if self._written[address] >= MAX_LINES_PER_ADDRESS or self._written.total() >= MAX_LINES:
                self._left_out += 1
                return
            if not self._written:
                self._period_ends = self._now() + PERIOD_SECONDS
            self._written[address] += 1
        log.log(level, "%s", message)

    def tick(self) -> None:
        """End the period if its time is up."""
        with self._lock:
            if self._now() >= self._period_ends:
                self.flush()

    def flush(self) -> None:
        """End the period now, and log how many lines were left out."""
        with self._lock:
            left_out, self._left_out = self._left_out, 0
            self._written.clear()
        if left_out:
            log.warning("%d more failed SFTP connections were not logged", left_out)
