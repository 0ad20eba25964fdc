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


def cpu_seconds(pid):
    """Of a running process, and of the children that it has waited for."""
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def measure_daemon(daemon, files, inbox, is_done):
    """From the moment that `files` land in the inbox of a running daemon."""
    os.sync()
    start, cpu, peak = time.perf_counter(), cpu_seconds(daemon.pid), 0
    for file in files:
        file.rename(inbox / file.name)
    while not is_done():
        assert daemon.poll() is None, "the daemon has ended"
        peak = max(peak, resident_bytes(daemon.pid))
        time.sleep(SAMPLE_SECONDS)
    return Cost(time.perf_counter() - start, cpu_seconds(daemon.pid) - cpu, peak)
