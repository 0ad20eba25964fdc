"""The `dismiss` command."""

from pathlib import Path

import click

from rdexfer.cli import options


@click.command()
@click.argument("subject")
@options.config
@click.option("--reason", type=options.TEXT, required=True, help="For the audit trail.")
def dismiss(subject: str, path: Path, reason: str) -> None:
    """End an alert that has been looked into, or give up a mail or a document for ICANN.

    SUBJECT is as `rdexfer status` names it: a refused upload; the subject of a ledger, node, reload or scrub
    incident; a deposit that raises an alert; TLD/domains for a fall in a TLD's number of domains; a queued
    document or mail; or "mail to NAME" for all of a depositor's unsent mail.
    """
    from rdexfer.config import load
    from rdexfer.service import dismissal

    with options.working(load(path)) as context:
        dismissal.dismiss(context, subject, reason)
    click.echo("dismissed")


COMMANDS = (dismiss,)
