"""Runs checks side by side, within one time limit."""

import queue
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from rdexfer.errors import Stopping, explain
from rdexfer.progress import Progress

THREADS = 8
WIND_DOWN_SECONDS = 2  # for checks that are cut short to end their child processes


class CheckWarning(Exception):
    """The thing checked works now, but needs attention soon."""


@dataclass(frozen=True)
class Check:
    """One named test that `rdexfer check` runs."""

    name: str
    run: Callable[[Progress], str]  # returns what it found, or raises with the remedy


@dataclass(frozen=True)
class CheckResult:
    """The outcome of one check, with its message."""

    name: str
    outcome: Literal["ok", "warning", "failed"]
    message: str


def run_all(checks: Sequence[Check], seconds: float) -> list[CheckResult]:
    """Run the checks in threads. One that does not end in time fails, and its thread is abandoned."""
    deadline = time.monotonic() + seconds
    late = f"no answer within {seconds:g} s; look for a hung server or mount, or raise --timeout"
    results = [CheckResult(check.name, "failed", late) for check in checks]
    waiting: queue.SimpleQueue[int] = queue.SimpleQueue()
    for index in range(len(checks)):
        waiting.put(index)

    def progress(_done: int) -> None:
        if time.monotonic() > deadline:
            raise Stopping(late)

    def work() -> None:
        with suppress(queue.Empty):
            while time.monotonic() < deadline:
                index = waiting.get_nowait()
                results[index] = _result(checks[index], progress)

    threads = [threading.Thread(target=work, daemon=True) for _ in range(THREADS)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(0, deadline + WIND_DOWN_SECONDS - time.monotonic()))
    return list(results)


def _result(check: Check, progress: Progress) -> CheckResult:
    try:
        return CheckResult(check.name, "ok", check.run(progress))
    except CheckWarning as warning:
        return CheckResult(check.name, "warning", str(warning))
    except Exception as error:
        return CheckResult(check.name, "failed", explain(error))
