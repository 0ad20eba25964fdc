"""Runs trials side by side, within one time limit."""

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
WIND_DOWN_SECONDS = 2  # for trials that are cut short to end their child processes


class CheckWarning(Exception):
    """It works tonight, and needs a look."""


@dataclass(frozen=True)
class Check:
    name: str
    run: Callable[[Progress], str]  # gives what it found, or raises with the remedy


@dataclass(frozen=True)
class CheckResult:
    name: str
    outcome: Literal["ok", "warning", "failed"]
    message: str


def run_all(trials: Sequence[Check], seconds: float) -> list[CheckResult]:
    """A trial that does not end in time has failed; its thread is left behind."""
    deadline = time.monotonic() + seconds
    late = f"no answer within {seconds:g} s; look for a hung server or mount, or raise --timeout"
    results = [CheckResult(trial.name, "failed", late) for trial in trials]
    waiting: queue.SimpleQueue[int] = queue.SimpleQueue()
    for index in range(len(trials)):
        waiting.put(index)

    def progress(_done: int) -> None:
        if time.monotonic() > deadline:
            raise Stopping(late)

    def work() -> None:
        with suppress(queue.Empty):
            while time.monotonic() < deadline:
                index = waiting.get_nowait()
                results[index] = _result(trials[index], progress)

    threads = [threading.Thread(target=work, daemon=True) for _ in range(THREADS)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(0, deadline + WIND_DOWN_SECONDS - time.monotonic()))
    return list(results)


def _result(trial: Check, progress: Progress) -> CheckResult:
    try:
        return CheckResult(trial.name, "ok", trial.run(progress))
    except CheckWarning as caution:
        return CheckResult(trial.name, "warning", str(caution))
    except Exception as error:
        return CheckResult(trial.name, "failed", explain(error))
