"""The wall time of a command, and the peak memory of all its processes together."""

import os
import select
import subprocess
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

SAMPLE_SECONDS = 0.05
PAGE_BYTES = os.sysconf("SC_PAGE_SIZE")


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_bytes: int  # 0 if it ended before the first sample


def resident_bytes(pid):
    """Of a process and those below it."""
    total = 0
    with suppress(OSError):  # it has just ended
        total += int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * PAGE_BYTES
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            total += sum(map(resident_bytes, children.read_text().split()))
    return total


def measure(*command, **options):
    os.sync()  # or this command would pay for the writes of the one before it
    with tempfile.TemporaryFile() as said:
        start, peak = time.perf_counter(), 0
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=said, **options)
        with open(os.pidfd_open(process.pid)) as ended:
            while not select.select([ended], [], [], SAMPLE_SECONDS)[0]:
                peak = max(peak, resident_bytes(process.pid))
        seconds = time.perf_counter() - start
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            said.seek(0)
            raise SystemExit(f"{command} ended with {process.returncode}:\n{said.read(4000).decode()}")
    return Cost(seconds, usage.ru_utime + usage.ru_stime, peak)
