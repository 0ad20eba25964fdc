"""Lets an HTTP request go ahead of the daemon's work, with which it shares the interpreter's lock.

A request gives that lock up at every query, and then queues for it behind each busy thread. So the jobs and
the loop pause while a request is answered. Nothing is cached: each answer is read from the ledger.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# However many requests come, and however long one hangs, the work pauses for no more than this.
MAX_PAUSE_SECONDS = 2.0  # at a stretch
MAX_PAUSE_SHARE = 0.2  # of the time, in the long run


class Precedence:
    """Pauses the threads that call `give_way` while any thread is inside `first`, within an allowance."""

    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        self._now = now
        self._changed = threading.Condition()
        self._requests = 0
        self._allowance = MAX_PAUSE_SECONDS
        self._counted_at = now()
        self._pause_ends_at = self._counted_at

    @contextmanager
    def first(self) -> Iterator[None]:
        """Ask the work to pause for the block."""
        with self._changed:
            self._update_allowance()
            self._requests += 1
            self._pause_ends_at = self._counted_at + self._allowance
        try:
            yield
        finally:
            with self._changed:
                self._update_allowance()
                self._requests -= 1
                self._changed.notify_all()

    def pause_seconds(self) -> float:
        """Return how much longer the work must pause, unless the requests end before that."""
        return max(0, self._pause_ends_at - self._now()) if self._requests else 0

    def give_way(self) -> None:
        """Wait until no request is being answered, or the allowance is used up."""
        if self._requests:
            with self._changed:
                self._changed.wait_for(lambda: not self._requests, self.pause_seconds())

    def _update_allowance(self) -> None:
        """Take the time that was paused off the allowance, and add a share of the time that was not."""
        now = self._now()
        paused = max(0, min(now, self._pause_ends_at) - self._counted_at) if self._requests else 0
        earned = (now - self._counted_at - paused) * MAX_PAUSE_SHARE / (1 - MAX_PAUSE_SHARE)
        self._allowance = min(MAX_PAUSE_SECONDS, self._allowance - paused + earned)
        self._counted_at = now
