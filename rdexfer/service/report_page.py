"""Draws a monthly report as one HTML page that loads nothing and has no script."""

from collections.abc import Sequence
from dataclasses import dataclass

from rdexfer.service.deadlines import DayStatus
from rdexfer.service.monthly_report import DayResult, MonthlyReport, ReportedDay
from rdexfer.service.page import render

# The chart's plotting area, in the units of its viewBox in report.html.
_LEFT, _RIGHT, _TOP, _BOTTOM = 72, 350, 12, 160
_SYMBOLS = {
    **{result: status.symbol for status in DayStatus for result in DayResult if result.value == status.value},
    DayResult.ON_TIME: DayStatus.ACCEPTED.symbol,
    DayResult.IMPORTED: "i",
    DayResult.NOT_COVERED: "/",
}


@dataclass(frozen=True)
class Chart:
    """The coordinates of a chart of domain counts."""

    runs: list[list[tuple[float, float]]]  # the points of consecutive days; a day without a count is a gap
    levels: list[tuple[float, int]]  # the height and the count of each grid line
    ticks: list[tuple[float, int]]  # the position and the number of each labelled day


def chart(days: Sequence[ReportedDay]) -> Chart | None:
    """Return the chart of the days' domain counts, scaled from least to most, or None if there are none."""
    counts = [day.domains for day in days if day.domains is not None]
    if not counts:
        return None
    low, high = min(counts), max(counts)

    def x(number: int) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (number - 1) / (len(days) - 1), 1)

    def y(count: int) -> float:
        share = (count - low) / (high - low) if high > low else 0.5
        return round(_BOTTOM - (_BOTTOM - _TOP) * share, 1)

    runs: list[list[tuple[float, float]]] = [[]]
    for day in days:
        if day.domains is None:
            runs.append([])
        else:
            runs[-1].append((x(day.date.day), y(day.domains)))
    levels = [(y(count), count) for count in sorted({low, (low + high) // 2, high})]
    return Chart([run for run in runs if run], levels, [(x(n), n) for n in (1, 8, 15, 22, len(days))])


def report_page(report: MonthlyReport) -> str:
    """Return the report as an HTML document."""
    used = {day.result for part in report.tlds for day in part.days}
    always = DayResult.ON_TIME, DayResult.LATE, DayResult.MISSED, DayResult.REJECTED
    sometimes = DayResult.HELD, DayResult.NO_FULL, DayResult.IMPORTED
    return render(
        "report.html",
        "agent",
        report=report,
        columns=[*always, *(result for result in sometimes if result in used)],
        symbols=_SYMBOLS,
        charts={part.tld: chart(part.days) for part in report.tlds},
    )
