"""`status --nagios`: the output and exit statuses of a monitoring plugin."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import TYPE_CHECKING

import click

from rdexfer.errors import explain
from rdexfer.text import printable

if TYPE_CHECKING:
    from rdexfer.service.overview import Overview

MAX_TEXT = 800  # NRPE 2 passes on 1,024 bytes, and the performance data comes last
LISTED_PROBLEMS = 3


class PluginState(IntEnum):
    """A plugin's verdict. The value is its exit status."""

    OK = 0
    WARNING = 1
    CRITICAL = 2
    UNKNOWN = 3


class PluginCommand(click.Command):
    """A command that reports any failure as UNKNOWN when it is given --nagios.

    Otherwise wrong usage would exit 2, which means CRITICAL, and a crash 1, which means WARNING.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _failure_is_unknown("--nagios" in args and not ctx.resilient_parsing):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        with _failure_is_unknown(ctx.params["as_plugin"]):
            return super().invoke(ctx)


@contextmanager
def _failure_is_unknown(as_plugin: bool) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if not as_plugin or isinstance(error, click.exceptions.Exit):
            raise
        message = error.format_message() if isinstance(error, click.ClickException) else explain(error)
        click.echo(_line(PluginState.UNKNOWN, message))
        raise click.exceptions.Exit(PluginState.UNKNOWN.value) from error


def report(overview: Overview, daemon_stopped: bool) -> int:
    """Print the problems and the performance data as one line, and return the exit status."""
    problems = [f"{each.kind}: {each.subject}: {each.message}" for each in overview.problems]
    critical = sum(problem.urgent for problem in overview.problems)
    if daemon_stopped:
        problems.insert(0, "the daemon is not running")
        critical += 1
    warning = len(problems) - critical
    if problems:
        state = PluginState.CRITICAL if critical else PluginState.WARNING
        listed = problems[:LISTED_PROBLEMS]
        if more := len(problems) - len(listed):
            listed.append(f"and {more} more")
        text = f"{critical} critical, {warning} warning: {'; '.join(listed)}"
    else:
        state, text = PluginState.OK, "nothing needs attention"
    tlds = len({each.route.tld for each in overview.deadlines})
    # Each is label=value;warning threshold;critical threshold;minimum.
    click.echo(f"{_line(state, text)} | critical={critical};;0;0 warning={warning};0;;0 tlds={tlds};;;0")
    return state.value


def _line(state: PluginState, text: str) -> str:
    """Return the status line. A bar in a file's name must not start the performance data."""
    safe = printable(" ".join(text.split()), MAX_TEXT).replace("|", "/")
    return f"RDEXFER {state.name} - {safe.encode()[:MAX_TEXT].decode(errors='ignore')}"
