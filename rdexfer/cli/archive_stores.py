"""The command `archive adopt`."""

from pathlib import Path

import click

from rdexfer.cli import options


@click.command()
@click.argument("store")
@options.config
@click.option("--reason", type=options.TEXT, required=True, help="For the audit trail.")
def adopt(store: str, path: Path, reason: str) -> None:
    """Use a replaced or emptied store from now on."""
    from rdexfer.archive import markers
    from rdexfer.archive.reindex import require_matching_ledger
    from rdexfer.config import load_agent

    with options.working(load_agent(path)) as context:
        require_matching_ledger(context)
        markers.adopt(context, store, reason)
    click.echo(
        f"adopted the store {store}; the daemon or `rdexfer archive scrub` fills it from the other stores"
    )


COMMANDS: tuple[click.Command, ...] = (adopt,)
