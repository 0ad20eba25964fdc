"""The command `zone`."""

import click

COMMANDS: tuple[click.Command, ...] = ()
