"""File events and timers. They only count and wake the loop; the ledger decides what is due."""

import logging
import os
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import UTC
from pathlib import Path

from apscheduler.schedulers.background import BackgroundScheduler
from watchdog import events
from watchdog.observers import Observer
from watchdog.observers.api import BaseObserver

log = logging.getLogger(__name__)

UPKEEP_MINUTE = 40  # of every hour; deposits crowd the start of the hour
MAX_WATCHES = 32  # each takes an inotify instance, of which a user has 128 by default
CLOCK_JUMP_SECONDS = 30
# Not "opened" or "closed without writing", which our own reading would cause.
_CHANGES: list[type[events.FileSystemEvent]] = [
    events.FileCreatedEvent,
    events.FileClosedEvent,
    events.FileMovedEvent,
    events.FileDeletedEvent,
    events.DirCreatedEvent,
    events.DirMovedEvent,
    events.DirDeletedEvent,
]


class Triggers(events.FileSystemEventHandler):
    """Counts the requests for scans and upkeep that file events and timers make."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self.scans = 0
        self.upkeeps = 0
        self._wake = wake
        self._folders: list[Path] = []
        self._scan_seconds = 0.0
        self._observer: BaseObserver | None = None
        self._timers: BackgroundScheduler | None = None
        self._started_at = self._clock_offset = 0.0

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        self._scan()

    def _scan(self) -> None:
        self.scans += 1
        self._wake()

    def _upkeep(self) -> None:
        self.upkeeps += 1

    def start(self, folders: Collection[Path], scan_seconds: float) -> None:
        """Watch `folders` and start the timers, in place of any earlier ones. Ask for a scan at once."""
        self.stop()
        self._folders = [Path(os.path.commonpath(folders))] if len(folders) > MAX_WATCHES else list(folders)
        self._scan_seconds = scan_seconds
        self._started_at = time.monotonic()
        self._clock_offset = time.time() - time.monotonic()

        self._timers = BackgroundScheduler(
            timezone=UTC, job_defaults={"misfire_grace_time": None, "coalesce": True}
        )
        self._timers.add_job(self._scan, "interval", seconds=scan_seconds)
        self._timers.add_job(self._upkeep, "cron", minute=UPKEEP_MINUTE, timezone=UTC)
        self._timers.start()

        self._observer = Observer()
        self._observer.start()
        for folder in self._folders:
            if folder != folder.parent:  # never the whole file system
                try:
                    self._observer.schedule(self, str(folder), recursive=True, event_filter=_CHANGES)
                except OSError as error:
                    log.debug("cannot watch %s, so only the timer finds its files: %s", folder, error)
        self._scan()

    def tend(self) -> None:
        """Restart the timers and watches after a clock jump, or when a watched folder has gone."""
        jumped = abs(time.time() - time.monotonic() - self._clock_offset) > CLOCK_JUMP_SECONDS
        watching = sum(emitter.is_alive() for emitter in self._observer.emitters) if self._observer else 0
        worth_retrying = time.monotonic() - self._started_at > 2 * self._scan_seconds
        if jumped or (watching < len(self._folders) and worth_retrying):
            self.start(self._folders, self._scan_seconds)

    def stop(self) -> None:
        if self._timers is not None:
            self._timers.shutdown()
        if self._observer is not None:
            with suppress(RuntimeError, OSError):
                self._observer.stop()
                self._observer.join()
        self._timers = self._observer = None
