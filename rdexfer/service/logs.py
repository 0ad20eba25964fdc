"""One line for each log record on standard error, as text or JSON."""

import json
import logging
import os
import sys
from datetime import UTC, datetime

from rdexfer.clock import rfc3339
from rdexfer.config.sections import Log
from rdexfer.text import printable

_SYSLOG_PRIORITY = {"debug": 7, "info": 6, "warning": 4, "error": 3, "critical": 2}


def _goes_to_journal() -> bool:
    try:
        status = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


class _Formatter(logging.Formatter):
    def __init__(self, settings: Log) -> None:
        super().__init__()
        self._json = settings.format == "json"
        self._journal = _goes_to_journal()

    def format(self, record: logging.LogRecord) -> str:
        level = record.levelname.lower()
        at = rfc3339(datetime.fromtimestamp(record.created, UTC))
        message = record.getMessage() + (
            f"\n{self.formatException(record.exc_info)}" if record.exc_info else ""
        )
        if self._json:
            line = json.dumps({"time": at, "level": level, "logger": record.name, "message": message})
        else:
            # journald adds the time, and takes the level from the prefix.
            line = ("" if self._journal else f"{at} {level:7} ") + printable(message, 20_000)
        return f"<{_SYSLOG_PRIORITY.get(level, 6)}>{line}" if self._journal else line


def configure(settings: Log) -> None:
    """Send the log to standard error, in the configured format and at the configured level."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(settings))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("rdexfer").setLevel(settings.level.upper())
    for library in ("paramiko", "gnupg", "sqlalchemy.pool"):  # their failures reach us as exceptions
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
