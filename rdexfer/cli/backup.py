"""The command `backup`."""

import click

COMMANDS: tuple[click.Command, ...] = ()
