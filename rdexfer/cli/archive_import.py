"""The command `archive import`."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rdexfer.cli import options
from rdexfer.cli.files import former_signers

if TYPE_CHECKING:
    from rdexfer.agent.importing import ImportResult, ImportSummary


@click.command("import")
@click.argument("folder", metavar="DIR", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--depositor", required=True, help="Whose deposits to import.")
@former_signers
@options.config
@options.json_output
def import_(
    folder: Path,
    depositor: str,
    signers: tuple[str, ...],
    key_files: tuple[Path, ...],
    accept_revoked: tuple[str, ...],
    path: Path,
    as_json: bool,
) -> int:
    """Take over a tree of .ryde and .sig files, or another agent's release.

    Signatures are checked as of the time they were made. DIR is only read, and nobody is notified.
    It can be interrupted and run again.
    """
    from rdexfer.agent import importing
    from rdexfer.cli import output
    from rdexfer.cli.archive import agent_context
    from rdexfer.ryde.as_signed import FormerSigners

    def show_progress(done: int, total: int, result: ImportResult) -> None:
        output.warn(f"{done:,} of {total:,}: {result.path.name} {result.outcome}")

    former = FormerSigners(signers, key_files, accept_revoked)
    with agent_context(path, "Importing") as context:
        summary = importing.import_tree(context, folder, depositor, former, show_progress)
    if as_json:
        output.print_json(
            {
                "counts": summary.counts,
                "releases": list(map(importing.describe_release, summary.releases)),
                "results": list(map(_result_json, summary.results)),
            }
        )
    else:
        _print_summary(summary)
    return summary.exit_status


def _result_json(result: ImportResult) -> dict[str, Any]:
    from rdexfer.service.status import deposit_json

    deposit = result.deposit
    return {
        "outcome": result.outcome,
        "path": str(result.path),
        "code": result.code,
        "reason": result.reason or None,
        "deposit": deposit and deposit_json(deposit, "agent") | {"signers": deposit.signers},
    }


def _print_summary(summary: ImportSummary) -> None:
    """Print a line for everything that needs a look, and then the totals."""
    from rdexfer.agent.importing import ImportOutcome
    from rdexfer.cli import output

    for release in summary.releases:
        manifest = release.manifest
        output.say(f"{release.folder}: a release of {manifest.tld} by {manifest.agent} ({release.signer})")
    states: Counter[str] = Counter()
    skipped: Counter[str] = Counter()
    for result in summary.results:
        label: str = result.outcome
        if result.deposit:
            label += f", {result.deposit.state}"
            if result.outcome is ImportOutcome.IMPORTED:
                states[result.deposit.state] += 1
        if result.outcome is ImportOutcome.SKIPPED and not result.is_fault:
            skipped[result.reason] += 1
        elif result.cause:
            output.say(f"{label}: {result.path}: {result.cause}")
    for reason, count in skipped.items():
        output.say(f"{count:,} skipped: {reason}")
    totals = [f"{count:,} {outcome}" for outcome, count in summary.counts.items()]
    if states:
        totals[0] += f" ({', '.join(f'{count:,} {state}' for state, count in states.most_common())})"
    output.say(", ".join(totals))


COMMANDS: tuple[click.Command, ...] = (import_,)
