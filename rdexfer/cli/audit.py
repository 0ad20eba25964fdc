"""The commands `audit export`, `audit verify` and `audit key`."""

import sys
from pathlib import Path

import click

from rdexfer.cli import options
from rdexfer.cli.root_tasks import OutputFile
from rdexfer.errors import BadDeposit


@click.group()
def audit() -> None:
    """The audit trail of either side."""


@audit.command()
@options.config
@click.option(
    "--out", type=options.output_file(), default="-", help="The file to write.  [default: standard output]"
)
def export(path: Path, out: OutputFile) -> None:
    """Sign a checkpoint, and write the trail up to it as JSON lines."""
    from rdexfer.config import load
    from rdexfer.ledger import audit as trail
    from rdexfer.ledger import events

    with options.working(load(path)) as context:
        trail.checkpoint(context.ledger, context.config.audit_key_file)
        with context.ledger.read() as db:
            lines = events.lines(db, through=events.last_number(db, trail.CHECKPOINT))
            if str(out) == "-":
                sys.stdout.writelines(f"{line}\n" for line in lines)
            else:
                out.write(f"{line}\n".encode() for line in lines)


@audit.command()
@options.config
def key(path: Path) -> None:
    """Print the public key of the checkpoints, for an auditor to keep."""
    from rdexfer.config import load
    from rdexfer.ledger import audit as trail

    config = load(path)
    options.require_owner(config.audit_key_file.parent)
    click.echo(trail.public_key(trail.signing_key(config.audit_key_file)))


@audit.command()
@click.argument("file", type=options.FILE)
@click.option(
    "--key", "keys", multiple=True, required=True, help="As `audit key` printed it; repeat for more."
)
def verify(file: Path, keys: tuple[str, ...]) -> None:
    """Check an exported trail: the chain of digests and every checkpoint."""
    from rdexfer.ledger import audit as trail

    with file.open(encoding="utf-8-sig", errors="replace") as lines:
        checked = trail.check((line.rstrip("\n") for line in lines), [key.lower() for key in keys])
    if not checked.events:
        raise BadDeposit(f"{file} holds no events")
    if checked.signed < checked.events:
        raise BadDeposit(f"no checkpoint covers the events after number {checked.signed} of {checked.events}")
    click.echo(f"OK: {checked.events} events, all under a checkpoint; the last has SHA-256 {checked.sha256}")


COMMANDS = (audit,)
