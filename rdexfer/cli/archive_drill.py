"""archive drill."""

import click

COMMANDS: tuple[click.Command, ...] = ()
