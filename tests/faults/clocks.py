"""A wrong or simulated wall clock, for this process and its gpg only."""

import subprocess
import time
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from unittest import mock

from rdexfer import clock

MINUTE, HOUR, DAY = 60, 3600, 86400
YEAR = 365 * DAY
real_time = time.time


class _Shifted(datetime):
    @classmethod
    def now(cls, tz=None):
        return datetime.fromtimestamp(time.time(), tz)


@contextmanager
def shifted(seconds):
    """Put the clock ahead by `seconds` for the block. The times of files stay real."""

    def start(process, command, *arguments, real=subprocess.Popen.__init__, **options):
        if Path(command[0]).name == "gpg":
            command = [command[0], "--faked-system-time", str(int(time.time())), *command[1:]]
        real(process, command, *arguments, **options)

    with (
        mock.patch("time.time", lambda: real_time() + seconds),
        mock.patch.object(clock, "datetime", _Shifted),
        mock.patch.object(subprocess.Popen, "__init__", start),
    ):
        yield
