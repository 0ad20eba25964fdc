"""Tables, findings, JSON and progress bars. Text from a deposit is never read as markup."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from rdexfer.deposit.findings import Finding, Severity
from rdexfer.progress import Progress, no_progress
from rdexfer.text import printable

_COLOURS = {
    **dict.fromkeys(("accepted", "delivered", "ok"), "green"),
    **dict.fromkeys(("sealed", "held", "incomplete", "warning", "late"), "yellow"),
    **dict.fromkeys(("invalid", "rejected", "error", "missed"), "red"),
}


def say(text: str = "") -> None:
    click.echo(printable(text, 10_000))


def warn(text: str) -> None:
    click.echo(f"rdexfer: {printable(text)}", err=True)


def print_json(document: Any) -> None:
    click.echo(json.dumps(document, indent=2, default=str))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Plain aligned columns, which are never cut or wrapped, so that grep and awk can read them."""
    lines = [list(headings), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    for number, line in enumerate(lines):
        cells = zip(line, [*widths[:-1], 0], strict=True)
        styled = (click.style(cell.ljust(w), fg=_COLOURS.get(cell), bold=not number) for cell, w in cells)
        click.echo("  ".join(styled))


def print_findings(findings: Iterable[Finding], *, err: bool = False) -> None:
    ordered = sorted(findings, key=lambda finding: list(Severity).index(finding.severity))
    listed: dict[str, int] = {}
    for finding, following in zip(ordered, [*ordered[1:], None], strict=False):
        severity = click.style(f"{finding.severity:7}", fg=_COLOURS.get(finding.severity))
        click.echo(f"  {severity} {printable(str(finding), 3000)}", err=err)
        listed[finding.code] = listed.get(finding.code, 0) + 1
        if (following is None or following.code != finding.code) and finding.total > listed[finding.code]:
            click.echo(
                f"          and {finding.total - listed[finding.code]:,} more of {finding.code}", err=err
            )


def counts_text(counts: dict[str, int]) -> str:
    return ", ".join(
        f"{count:,} {uri.rpartition(':')[2].removesuffix('-1.0')}" for uri, count in counts.items()
    )


@contextmanager
def progress_bar(activity: str | None, total_bytes: int | None = None) -> Iterator[Progress]:
    if activity is None or not sys.stderr.isatty():
        yield no_progress
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (bars.TextColumn(activity), bars.BarColumn(), bars.DownloadColumn(), bars.TimeElapsedColumn())
    with bars.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as display:
        task = display.add_task(activity, total=total_bytes)
        yield lambda done: display.advance(task, done)
