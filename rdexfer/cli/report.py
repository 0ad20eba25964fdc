"""The command `report`."""

import click

COMMANDS: tuple[click.Command, ...] = ()
