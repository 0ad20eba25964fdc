"""status."""

from pathlib import Path

import click

from rdexfer.cli import options


@click.command()
@options.config
@options.json_output
def status(path: Path, as_json: bool) -> None:
    """Show every deposit's state, and what is wrong."""
    from rdexfer.cli import output
    from rdexfer.config import load
    from rdexfer.ledger import incidents
    from rdexfer.service.status import deposit_json, revisions

    config = load(path)
    with options.working(config) as context, context.ledger.read() as db:
        found, problems = revisions(db), incidents.every(db)
    if as_json:
        output.print_json(
            {
                "deposits": [deposit_json(deposit, config.side) for deposit in found],
                "tlds": [{"tld": tld} for tld in config.tld_names],
                "incidents": [incident.to_json() for incident in problems],
            }
        )
        return
    rows = (
        (d.tld, d.date, d.type, f"R{d.revision}", d.state, " ".join({f.code for f in d.findings}))
        for d in found
    )
    output.print_table(("TLD", "Date", "Type", "Rev", "State", "Findings"), rows)
    for incident in problems:
        output.say(f"{incident.kind}: {incident.subject}: {incident.message}")


COMMANDS = (status,)
