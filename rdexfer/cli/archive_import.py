"""The command `archive import`."""

import click

COMMANDS: tuple[click.Command, ...] = ()
