"""archive stores."""

import click

COMMANDS: tuple[click.Command, ...] = ()
