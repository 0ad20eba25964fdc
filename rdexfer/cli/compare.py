"""The command `compare`."""

import click

COMMANDS: tuple[click.Command, ...] = ()
