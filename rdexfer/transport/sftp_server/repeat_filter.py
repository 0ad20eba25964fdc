"""Keeps a warning that every login would repeat from flooding the log."""

import logging
import threading
import time
from collections.abc import Callable

QUIET_SECONDS = 3600


class RepeatFilter(logging.Filter):
    """Lets each distinct message through once in `QUIET_SECONDS`."""

    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        super().__init__()
        self._now = now
        self._lock = threading.Lock()
        self._quiet_until: dict[str, float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        """Tell whether the record should be logged."""
        message, now = record.getMessage(), self._now()
        with self._lock:
            if message in self._quiet_until and now < self._quiet_until[message]:
                return False
            self._quiet_until = {text: until for text, until in self._quiet_until.items() if now < until}
            self._quiet_until[message] = now + QUIET_SECONDS
        return True
