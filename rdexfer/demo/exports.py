"""Days of made-up exports, as a registry on the usual schedule would write them."""

import calendar
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path
from typing import Literal

from rdexfer import clock
from rdexfer.progress import Progress, no_progress
from rdexfer.sample import SampleRegistry


def sample_days(
    tld: str,
    folder: Path,
    domains: int,
    days: int,
    model: Literal["xml", "csv"],
    start: date | None = None,
    seed: int = 0,
    between: Literal["DIFF", "INCR"] = "DIFF",
    progress: Progress = no_progress,
) -> Iterator[Path]:
    """Write an export for each day, a FULL first and on Sundays. By default the last day is today."""
    start = start or clock.now().date() - timedelta(days=days - 1)
    registry = SampleRegistry(tld, domains=domains, model=model, start=start, seed=seed)
    for number in range(days):
        if number:
            registry.advance()
        full = number == 0 or registry.day.weekday() == calendar.SUNDAY
        yield registry.write(folder, "FULL" if full else between, progress=progress)
