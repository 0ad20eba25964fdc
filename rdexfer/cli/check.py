"""The `check` command."""

from pathlib import Path

import click

from rdexfer.cli import options
from rdexfer.errors import BadDeposit


@click.command()
@options.config
@click.option(
    "--timeout", type=click.IntRange(1, 86400), default=60, show_default=True, help="Seconds for all checks."
)
@options.json_output
def check(path: Path, timeout: int, as_json: bool) -> int:
    """Try everything that a night's run needs. Nothing is uploaded, and ICANN is not called."""
    from rdexfer.check import checks
    from rdexfer.cli import output
    from rdexfer.config import load
    from rdexfer.service import logs
    from rdexfer.text import printable

    config = load(path)
    for folder in config.daemon.state_dir, config.openpgp.home:
        options.require_owner(folder)
    logs.configure(config.log.model_copy(update={"level": "warning"}))
    results = checks.check(config, path, timeout)
    ok = all(result.outcome != "failed" for result in results)
    if as_json:
        output.print_json({"ok": ok, "checks": [vars(result) for result in results]})
    else:
        width = max(len(result.name) for result in results)
        for result in results:
            outcome = click.style(f"{result.outcome.upper():7}", fg=output.COLOURS[result.outcome])
            click.echo(f"{result.name:{width}}  {outcome}  {printable(result.message)}")
    return 0 if ok else BadDeposit.exit_status


COMMANDS = (check,)
