"""The command `archive drill`."""

from __future__ import annotations

from pathlib import Path

import click

from rdexfer.cli import options
from rdexfer.errors import BadDeposit, Retryable, Stopping, explain


@click.command()
@click.argument("tlds", metavar="[TLD]...", type=options.TLD, nargs=-1)
@options.config
@options.json_output
def drill(tlds: tuple[str, ...], path: Path, as_json: bool) -> int:
    """Restore each TLD's latest state in scratch, verify it, and record the outcome."""
    from rdexfer.archive import drill as drilling
    from rdexfer.archive.drill import DrillOutcome, DrillResult
    from rdexfer.cli import output
    from rdexfer.cli.archive import agent_context
    from rdexfer.context import operator
    from rdexfer.ledger import deposits

    results = []
    with agent_context(path, "Drilling", *tlds) as context:
        with context.ledger.read() as db:
            names = sorted(set(tlds) or {*context.config.tld_names, *deposits.tlds(db)})
        for tld in names:
            try:
                results.append(drilling.drill(context, tld, by=operator()))
            except Stopping:
                raise
            except (Retryable, OSError) as error:
                results.append(DrillResult(tld, DrillOutcome.INTERRUPTED, explain(error)))

    outcomes = {result.outcome for result in results}
    if as_json:
        ok = outcomes <= {DrillOutcome.PASSED, DrillOutcome.SKIPPED}
        output.print_json({"ok": ok, "drills": [result.to_json() for result in results]})
    else:
        for result in results:
            if result.outcome is DrillOutcome.PASSED:
                output.say(f"{result.tld}: passed in {result.seconds:.1f} s, from {', '.join(result.chain)}")
            elif result.outcome is DrillOutcome.SKIPPED:
                output.say(f"{result.tld}: skipped, because no deposit is accepted")
            else:
                output.say(f"{result.tld}: {result.outcome.upper()}: {result.problem}")
            for note in result.notes:
                output.warn(f"{result.tld}: {note}")
    if DrillOutcome.FAILED in outcomes:
        return BadDeposit.exit_status
    return Retryable.exit_status if DrillOutcome.INTERRUPTED in outcomes else 0


COMMANDS: tuple[click.Command, ...] = (drill,)
