"""The `reload` command."""

from pathlib import Path

import click

from rdexfer.cli import options

WAIT_SECONDS = 80  # systemd gives a reload 90


@click.command()
@click.argument("pid", type=click.IntRange(2, 2**31 - 1))
@options.config
def reload(pid: int, path: Path) -> None:
    """Have the daemon with this process id reload its configuration, and fail if it is refused.

    This is what `systemctl reload` runs. It checks the file and the process, sends SIGHUP, and waits for
    the outcome.
    """
    from rdexfer.config import load
    from rdexfer.service import reloading

    reloading.request(lambda: load(path), pid, WAIT_SECONDS)
    click.echo("reloaded")


COMMANDS = (reload,)
