"""The command `archive destroy`."""

import click

COMMANDS: tuple[click.Command, ...] = ()
