"""The commands `backup` and `recover`."""

from pathlib import Path
from typing import BinaryIO

import click

from rdexfer.cli import options
from rdexfer.cli.root_tasks import OutputFile


@click.command()
@options.config
@click.option(
    "--out", type=options.output_file(0o600, overwrite=False), required=True, help="The new file to write."
)
@click.option(
    "--to",
    "recipients",
    type=options.FINGERPRINT,
    multiple=True,
    help="Encrypt to this key, whose secret is kept elsewhere. Repeat it for more.",
)
@click.option(
    "--key", "key_files", type=options.FILE, multiple=True, help="The public key for --to, the first time."
)
def backup(path: Path, out: OutputFile, recipients: tuple[str, ...], key_files: tuple[Path, ...]) -> None:
    """Save the configuration, the keys and the ledger in one tar file."""
    from rdexfer.cli.output import say
    from rdexfer.provision.backup import back_up

    manifest = back_up(path, out.write, recipients, key_files)
    say(f"Saved {len({file.member for file in manifest.files})} files in {out}.")
    if recipients:
        say(f"It is encrypted to {', '.join(recipients)}.")
    else:
        say("It has the secret keys, and is not encrypted; --to encrypts it.")
    if manifest.side == "agent":
        say("It does not have the archive, the inboxes or the quarantine. The archive needs its own copy.")
    else:
        say("It does not have the exports, or the deposits that were delivered.")
    for warning in manifest.warnings:
        click.echo(f"warning: {warning}", err=True)


@click.command()
@click.argument("file", type=click.File("rb"))
@click.argument("folder", metavar="DIR", type=options.FOLDER)
@click.option(
    "--skip",
    type=click.Path(path_type=Path, readable=False),
    multiple=True,
    help="Leave out the files that belong at or below this path. Repeat it for more.",
)
def recover(file: BinaryIO, folder: Path, skip: tuple[Path, ...]) -> None:
    """Set up a side in DIR from a backup. It overwrites nothing.

    FILE is the tar that `backup` wrote, or - for standard input, as from `gpg --decrypt`.
    """
    from rdexfer.cli.output import say
    from rdexfer.provision import recovery

    options.require_owner(folder)
    recovered = recovery.recover(file, folder, skip)
    manifest = recovered.manifest
    say(f"Recovered the {manifest.side} as it was on {manifest.created:%Y-%m-%d at %H:%M} UTC.")
    for remark in (*recovered.remarks, *(f"at that time, {warning}" for warning in manifest.warnings)):
        say(f"- {remark}")
    say(f"Next: rdexfer check --config {recovered.config}")


COMMANDS = (backup, recover)
