"""Tables, findings, JSON and progress bars. Text from a deposit is never read as markup."""

import json
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, cast

import click

from rdexfer.model.findings import Finding, Severity
from rdexfer.progress import Progress, no_progress
from rdexfer.text import printable

if TYPE_CHECKING:
    from rdexfer.rst import RstReport
    from rdexfer.verify import Report

_COLOURS = {
    **dict.fromkeys(("accepted", "delivered", "ok", "passed"), "green"),
    **dict.fromkeys(("sealed", "held", "incomplete", "warning", "late", "not run", "partly run"), "yellow"),
    **dict.fromkeys(("invalid", "rejected", "error", "missed", "failed"), "red"),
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


def print_report(report: "Report", tld: str | None, *, verified: bool) -> None:
    """`tld` stands in where the deposit names none."""
    say(f"{report.file}: {'FAILED' if not report.ok else 'OK' if verified else 'NOT VERIFIED'}")
    if envelope := report.envelope:
        about = f"{envelope.type} {envelope.id} of {envelope.tld or tld or 'no TLD'}"
        about += f", {envelope.watermark.date()}"
        about += f", format {envelope.format}" * (envelope.format != "rfc")
        say(f"  {about}: {counts_text(report.counts) or 'no objects counted'}")
    if hasattr(report, "cases"):
        _print_cases(cast("RstReport", report))
    else:
        print_findings(report.findings)


def _print_cases(report: "RstReport") -> None:
    statuses = Counter(case.status for case in report.cases)
    if len({case.reasons for case in report.cases}) == 1 and list(statuses) == ["not run"]:
        print_findings(report.findings)  # one of which gives the reason
        return
    print_findings(report.findings_beside_cases)
    models = (f", {name} {m.value}{' (inferred)' * m.inferred}" for name, m in report.models.items())
    say(f"  Profile icann-rst{''.join(models).replace('_', ' ')}:")
    width = max(len(case.title) for case in report.cases)
    for case in report.cases:
        details = [*(f"{code} ({total:,})" for code, total in case.codes.items()), *case.reasons]
        status = click.style(case.status, fg=_COLOURS.get(case.status)) + " " * (10 - len(case.status))
        start = f"    {case.id}  {case.title:{width}}  {status}"
        for detail in details or [""]:
            click.echo(f"{start}  {printable(detail)}".rstrip())
            start = " " * len(click.unstyle(start))
    say(f"  {', '.join(f'{count} {status}' for status, count in statuses.most_common())}")
    if report.ok and "failed" in statuses:
        say("  The TLD's severities let this deposit pass; ICANN would not.")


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
