"""The command line. Each command imports what it needs when it runs, so that `--help` stays quick."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

import click

from rdexfer import __version__, errors
from rdexfer.cli import (
    archive,
    archive_destroy,
    archive_drill,
    archive_import,
    archive_stores,
    audit,
    backup,
    check,
    compare,
    daemons,
    dismiss,
    explain,
    files,
    guidance,
    reload,
    report,
    setup,
    status,
    thin,
    verify,
    zone,
)
from rdexfer.errors import RdexferError, Retryable
from rdexfer.text import printable


@click.group(
    cls=guidance.RootGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="rdexfer")
def rdexfer() -> None:
    """Registry data escrow, both ends: a registry seals and sends its deposits, and an escrow agent
    verifies and archives them.

    Exit status: 0 success, 1 a deposit or check is bad, 2 wrong usage or configuration, 3 interrupted, or
    a failure of the disk, network or keyring, after which a retry may work.
    """


_MODULES = (
    setup,
    verify,
    explain,
    files,
    compare,
    zone,
    thin,
    daemons,
    dismiss,
    reload,
    status,
    check,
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
guidance.add_examples(rdexfer)


def main() -> NoReturn:
    """Run a command, and turn any expected error into a message and an exit status."""
    try:
        with _interruptible():
            exit_status = rdexfer.main(prog_name="rdexfer", standalone_mode=False)
        sys.exit(exit_status or 0)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted", Retryable.exit_status)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(Retryable.exit_status)
    except (RdexferError, OSError, MemoryError) as error:
        _fail(errors.explain(error), getattr(error, "exit_status", Retryable.exit_status))


@contextmanager
def _interruptible() -> Iterator[None]:
    """Turn SIGINT and SIGTERM into `KeyboardInterrupt`, so that scratch is removed on the way out.

    Any error that follows the signal counts as the interrupt. DuckDB, for one, raises its own in its place.
    """
    received = []

    def interrupt(number: int, _frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    previous = {signal.SIGTERM: signal.signal(signal.SIGTERM, interrupt)}
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # a shell ignores it for a background job
        previous[signal.SIGINT] = signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except Exception as error:
        if received:
            raise KeyboardInterrupt from error
        raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _fail(message: str, exit_status: int) -> NoReturn:
    for line in message.split("\n"):
        click.echo(f"rdexfer: {printable(line)}", err=True)
    sys.exit(exit_status)
