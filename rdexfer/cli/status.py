"""The `status` command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from rdexfer.cli import nagios, options
from rdexfer.errors import ConfigError

if TYPE_CHECKING:
    from rdexfer.ledger.unsent import Unsent
    from rdexfer.service.status import Status

DEFAULT_LINES = 40  # of each part of the view, unless --tld or --days says what is wanted


@click.command(cls=nagios.PluginCommand)
@options.config
@click.option("--tld", "tlds", type=options.TLD, multiple=True, help="Only this TLD; repeat for more.")
@click.option("--days", type=click.IntRange(1, 3660), help="Only this many days, ending today.")
@options.json_output
@click.option(
    "--nagios",
    "as_plugin",
    is_flag=True,
    help="Print one line with performance data, and exit 0 (OK), 1 (warning), 2 (critical) or 3 (unknown).",
)
@click.option(
    "--no-daemon",
    is_flag=True,
    help="With --nagios: expect no running daemon, because a timer starts each run.",
)
def status(
    path: Path, tlds: tuple[str, ...], days: int | None, as_json: bool, as_plugin: bool, no_daemon: bool
) -> int:
    """Show what is wrong, a calendar of deposits, and their revisions."""
    from rdexfer.cli import output
    from rdexfer.config import load
    from rdexfer.ledger import deposits
    from rdexfer.service.keys_and_disks import read_machine
    from rdexfer.service.status import read_status

    if as_plugin and (as_json or days):
        raise click.UsageError("--nagios cannot be combined with --json or --days")
    if no_daemon and not as_plugin:
        raise click.UsageError("--no-daemon needs --nagios")
    config = load(path)
    with options.working(config) as context, context.ledger.read() as db:
        for tld in set(tlds) - set(config.tld_names):
            if not deposits.has_tld(db, tld):
                raise ConfigError(f"neither {path} nor the ledger has the TLD {tld}")
        found = read_status(
            db, config, read_machine(config), tlds, days, None if as_json or days else DEFAULT_LINES
        )
    if as_plugin:
        from rdexfer.service.reloading import has_daemon

        stopped = not no_daemon and not has_daemon(config.daemon.state_dir)
        return nagios.report(found.overview, stopped)
    if as_json:
        output.print_json(found.to_json(config.side))
        return 0
    lines = None if tlds or days else DEFAULT_LINES
    _print_calendar(found, lines)
    _print_revisions(found, config.side)
    if found.unsent:
        print_unsent(found.unsent[:lines])
        _print_rest(len(found.unsent) - len(found.unsent[:lines]))
        click.echo()
    if archive := found.overview.archive:
        click.echo(archive.drill_summary() + "\n")
    _print_problems(found, lines)
    return 0


def _print_calendar(found: Status, lines: int | None) -> None:
    from rdexfer.cli import output

    rows = list(zip(found.overview.deadlines, found.calendar, strict=True))[:lines]
    if not rows:
        return
    width = max(len(str(route_status.route)) for route_status, _ in rows)
    heading = f"{rows[0][1][0].date:%b %Y}"
    width = max(width, len(heading))
    click.secho(heading.ljust(width) + "".join(f"{day.date.day:3}" for day in rows[0][1]), bold=True)
    for route_status, row in rows:
        symbols = (
            click.style(d.status.symbol, fg=output.COLOURS.get(d.status), underline=d.has_full) for d in row
        )
        click.echo("  ".join([str(route_status.route).ljust(width), *symbols]))
    _print_rest(len(found.calendar) - len(rows))
    used = sorted({day.status for _, row in rows for day in row})
    click.echo("   ".join(f"{day_status.symbol} {day_status}" for day_status in used) + "\n")


def _print_revisions(found: Status, side: str) -> None:
    from rdexfer.cli import output

    rows = (
        (
            d.tld,
            d.date,
            d.type,
            f"R{d.revision}",
            d.state,
            d.peer,
            " ".join(sorted({f.code for f in d.findings})),
        )
        for d in found.revisions
    )
    peer = "Destination" if side == "registry" else "Depositor"
    output.print_table(("TLD", "Date", "Type", "Rev", "State", peer, "Findings"), rows)
    if found.has_older:
        click.echo("These are the newest; --days shows more.")
    click.echo()


def print_unsent(files: list[Unsent]) -> None:
    """Print the files that are not sent, each with the reason."""
    from rdexfer.cli import output

    output.print_table(("Not sent", "Reason", "Details"), ((f.path, f.reason, f.message) for f in files))


def _print_problems(found: Status, lines: int | None) -> None:
    from rdexfer.cli import output
    from rdexfer.service.grouping import group_by_cause

    put_right = [warning for warning in found.overview.release_warnings if warning.is_put_right]
    for warning in put_right[:lines]:
        output.say(f"warning: {warning.tld}: {warning.message}")
    _print_rest(len(put_right) - len(put_right[:lines]))
    problems = group_by_cause(found.overview.problems)
    for problem in problems[:lines]:
        output.say(str(problem))
    _print_rest(len(problems) - len(problems[:lines]))
    if not problems and not put_right:
        click.echo("Nothing needs attention.")


def _print_rest(count: int) -> None:
    if count:
        click.echo(f"And {count:,} more; --tld or --days shows them.")


COMMANDS = (status,)
