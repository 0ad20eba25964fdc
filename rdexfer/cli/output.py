"""Tables, findings, JSON and progress bars. Text from a deposit is never read as markup."""

import json
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from rdexfer.model.findings import Finding, Severity
from rdexfer.progress import Progress, no_progress
from rdexfer.text import printable

if TYPE_CHECKING:
    from rdexfer.rst import RstReport
    from rdexfer.verify import Report

COLOURS = {
    **dict.fromkeys(("accepted", "delivered", "ok", "passed"), "green"),
    **dict.fromkeys(("sealed", "held", "incomplete", "warning", "late", "not run", "partly run"), "yellow"),
    **dict.fromkeys(("invalid", "rejected", "error", "missed", "no FULL", "failed"), "red"),
}


def say(text: str = "") -> None:
    """Print one line to standard output, with control characters escaped."""
    click.echo(printable(text, 10_000))


def warn(text: str) -> None:
    click.echo(f"rdexfer: {printable(text)}", err=True)


def print_json(document: Any) -> None:
    click.echo(json.dumps(document, indent=2, default=str))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns. They are never cut or wrapped, so that grep and awk can read them."""
    lines = [list(headings), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    for number, line in enumerate(lines):
        cells = zip(line, [*widths[:-1], 0], strict=True)
        styled = (click.style(cell.ljust(w), fg=COLOURS.get(cell), bold=not number) for cell, w in cells)
        click.echo("  ".join(styled))


def print_findings(findings: Iterable[Finding], *, err: bool = False) -> None:
    """Print findings, errors first, and say how many more of each code are not listed."""
    ordered = sorted(findings, key=lambda finding: list(Severity).index(finding.severity))
    listed: dict[str, int] = {}
    for finding, following in zip(ordered, [*ordered[1:], None], strict=False):
        severity = click.style(f"{finding.severity:7}", fg=COLOURS.get(finding.severity))
        click.echo(f"  {severity} {printable(str(finding), 3000)}", err=err)
        listed[finding.code] = listed.get(finding.code, 0) + 1
        if (following is None or following.code != finding.code) and finding.total > listed[finding.code]:
            click.echo(
                f"          and {finding.total - listed[finding.code]:,} more of {finding.code}", err=err
            )


def print_report(report: "Report", tld: str | None, *, verified: bool) -> None:
    """Print a deposit's verdict, counts and findings. `tld` is shown if the deposit states none."""
    if not report.ok:
        say(f"{report.file}: FAILED")
    elif verified and report.is_verified:
        say(f"{report.file}: OK")
    else:
        say(f"{report.file}: NOT VERIFIED")
    if envelope := report.envelope:
        about = f"{envelope.type} {envelope.id} of {envelope.tld or tld or 'no TLD'}"
        about += f", {envelope.watermark.date()}"
        if envelope.format != "rfc":
            about += f", format {envelope.format}"
        say(f"  {about}: {counts_text(report.counts) or 'no objects counted'}")
    rst_report = _as_rst_report(report)
    if rst_report is None or rst_report.suite_was_passed_over:
        print_findings(report.findings)
    else:
        _print_cases(rst_report)


def _as_rst_report(report: "Report") -> "RstReport | None":
    """Return `report` if it has ICANN's cases. A plain report does not pay for importing the suite."""
    from rdexfer.verify import Report

    if type(report) is Report:
        return None
    from rdexfer.rst import RstReport

    return report if isinstance(report, RstReport) else None


def _print_cases(report: "RstReport") -> None:
    statuses = Counter(case.status for case in report.cases)
    print_findings(report.findings_beside_cases)
    heading = "  Profile icann-rst"
    for name, model in report.models.items():
        heading += f", {name.replace('_', ' ')} {model.value}"
        if model.inferred:
            heading += " (inferred)"
    say(f"{heading}:")
    width = max(len(case.title) for case in report.cases)
    for case in report.cases:
        details = [*(f"{code} ({total:,})" for code, total in case.codes.items()), *case.reasons]
        status = click.style(case.status, fg=COLOURS.get(case.status)) + " " * (10 - len(case.status))
        start = f"    {case.id}  {case.title:{width}}  {status}"
        for detail in details or [""]:
            click.echo(f"{start}  {printable(detail)}".rstrip())
            start = " " * len(click.unstyle(start))
    say(f"  {', '.join(f'{count} {status}' for status, count in statuses.most_common())}")
    if report.ok and "failed" in statuses:
        say("  The TLD's severities let this deposit pass; ICANN would not.")


def counts_text(counts: dict[str, int]) -> str:
    """Return object counts as text, such as "1,200 rdeDomain, 30 rdeHost"."""
    return ", ".join(
        f"{count:,} {uri.rpartition(':')[2].removesuffix('-1.0')}" for uri, count in counts.items()
    )


@contextmanager
def progress_bar(activity: str | None, total_bytes: int | None = None) -> Iterator[Progress]:
    """Yield a callback that draws a progress bar, if there is an `activity` and stderr is a terminal."""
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
