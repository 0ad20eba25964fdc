"""The command line. Each command imports what it needs when it runs, so that `--help` stays quick."""

import os
import signal
import sys
from typing import NoReturn

import click

from rdexfer import __version__
from rdexfer.cli import (
    archive,
    archive_destroy,
    archive_drill,
    archive_import,
    archive_stores,
    audit,
    backup,
    compare,
    daemons,
    dismiss,
    files,
    reload,
    report,
    setup,
    status,
    thin,
    verify,
    zone,
)
from rdexfer.errors import RdexferError, Retryable, explain
from rdexfer.text import printable


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="rdexfer")
def rdexfer() -> None:
    """Registry data escrow, both ends. Try `rdexfer demo` first.

    Exit status: 0 fine, 1 a deposit or check is bad, 2 usage or configuration, 3 a fault of the
    surroundings that a retry may cure.
    """


_MODULES = (
    setup,
    verify,
    files,
    compare,
    zone,
    thin,
    daemons,
    dismiss,
    reload,
    status,
    report,
    backup,
    archive,
    audit,
)
for _module in _MODULES:
    for _command in _module.COMMANDS:
        rdexfer.add_command(_command)
for _module in archive_drill, archive_stores, archive_import, archive_destroy:
    for _command in _module.COMMANDS:
        archive.archive.add_command(_command)


def main() -> NoReturn:
    """Run a command, and turn any expected error into a message and an exit status."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that scratch is removed on the way out
    try:
        sys.exit(rdexfer.main(prog_name="rdexfer", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted", Retryable.exit_status)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(Retryable.exit_status)
    except (RdexferError, OSError, MemoryError) as error:
        _fail(explain(error), getattr(error, "exit_status", Retryable.exit_status))


def _fail(message: str, exit_status: int) -> NoReturn:
    for line in message.split("\n"):
        click.echo(f"rdexfer: {printable(line)}", err=True)
    sys.exit(exit_status)
