"""The command `report`."""

from datetime import datetime
from pathlib import Path

import click

from rdexfer.cli import options
from rdexfer.cli.root_tasks import OutputFile
from rdexfer.errors import ConfigError


@click.command()
@options.config
@click.option("--depositor", type=options.LABEL, required=True, help="The depositor to report to.")
@click.option(
    "--month", type=click.DateTime(["%Y-%m"]), metavar="YYYY-MM", required=True, help="The month, in UTC."
)
@click.option("--out", type=options.output_file(), help="The HTML file to write.")
@options.json_output
def report(path: Path, depositor: str, month: datetime, out: OutputFile | None, as_json: bool) -> None:
    """Write an agent's monthly report to one depositor, as a page or as JSON."""
    from rdexfer import clock
    from rdexfer.cli import output
    from rdexfer.config import AgentConfig, load
    from rdexfer.service.monthly_report import read_report
    from rdexfer.service.report_page import report_page

    if out is None and not as_json:
        raise ConfigError("give --out FILE.html, --json or both")
    config = load(path)
    if not isinstance(config, AgentConfig):
        raise ConfigError(f"{path} is a registry's configuration, and only an agent makes reports")
    with options.working(config) as context, context.ledger.read() as db:
        found = read_report(db, config, depositor, month.date(), clock.now())
    if out is not None:
        out.write([report_page(found).encode()])
    if as_json:
        output.print_json(found.to_json())
        return
    output.say(f"Wrote {out}.")
    for part in found.tlds:
        if part.release_warning:
            output.say(f"warning: {part.tld}: {part.release_warning.message}")


COMMANDS = (report,)
