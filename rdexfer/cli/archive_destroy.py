"""The command `archive destroy`."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rdexfer.cli import options
from rdexfer.cli.archive import agent_context
from rdexfer.cli.root_tasks import OutputFile
from rdexfer.errors import ConfigError

if TYPE_CHECKING:
    from rdexfer.agent.destruction_plan import DestructionPlan, DestructionRequest
    from rdexfer.context import AgentContext


@click.command()
@options.tld_argument
@options.config
@click.option("--reason", type=options.TEXT, required=True, help="For the certificate and the audit trail.")
@click.option("--yes", is_flag=True, help="Do not ask for the TLD's name.")
@click.option("--dry-run", is_flag=True, help="Only show what would be destroyed.")
@click.option("--out", type=options.output_file(), help="Also write the certificate to this file.")
@click.option(
    "--trust-clock", is_flag=True, help="Measure age by the clock, not by the newest accepted deposit."
)
@click.option(
    "--retention-days",
    type=click.IntRange(0, 36500),
    help="The contract's retention, if the ledger does not know it. It never shortens a known one.",
)
def destroy(
    tld: str,
    path: Path,
    reason: str,
    yes: bool,
    dry_run: bool,
    out: OutputFile | None,
    trust_clock: bool,
    retention_days: int | None,
) -> None:
    """Remove every copy of a TLD's deposits for good, and sign a certificate of destruction."""
    from rdexfer.agent import destruction, destruction_plan
    from rdexfer.cli import output

    request = destruction_plan.DestructionRequest(tld, reason, trust_clock, retention_days)
    with agent_context(path, None, tld) as context:
        plan = destruction_plan.survey(context, tld)
        if destruction.is_complete(context, tld, plan):
            output.say(f"Nothing of {tld} is left to destroy.")
        else:
            destruction_plan.require_allowed(context, request, plan)
            for line in _describe(context, request, plan):
                output.say(line)
            if not (yes or dry_run):
                _confirm(tld)
        if dry_run:
            return
        done = destruction.destroy(context, request, plan)
    record = done.destruction
    output.say(f"{tld} was destroyed on {record.at.date()}; the archive has {record.certificate}")
    if out is not None:
        out.write([done.certificate])
        output.say(f"The certificate is also in {out}")


def _describe(context: AgentContext, request: DestructionRequest, plan: DestructionPlan) -> Iterator[str]:
    """Yield the lines that show what will be removed, and what will not."""
    from rdexfer import clock
    from rdexfer.agent.destruction_plan import out_of_reach, retention_days
    from rdexfer.ledger import outbox

    with context.ledger.read() as db:
        days, unsent = retention_days(db, context.config, request), outbox.unsent(db, request.tld)
    yield f"To be destroyed of {request.tld}:"
    if found := plan.deposits:
        size = sum(file.size for deposit in found for file in deposit.files)
        stores = ", ".join(store.name for store in plan.keys)
        dates = f"from {found[0].date} to {found[-1].date}"
        yield f"  {len(found):,} deposits {dates}, {size:,} bytes, in {stores}"
    for name, count in Counter(store.name for store, _ in plan.unlisted).items():
        yield f"  {count:,} other files in the store {name}"
    for leftover in plan.leftovers:
        yield f"  {leftover.place}: {leftover.path}"
    if unsent:
        yield f"  {len(unsent):,} queued documents, which will not be sent"
    if plan.is_empty:
        yield "  no file is left; only the certificate is missing"
    if days is not None:
        yield f"The retention is {days} days."
    if request.trust_clock:
        yield f"Age is measured by this machine's clock, which says {clock.rfc3339(clock.now())}."
    yield "Out of reach, and not destroyed:"
    yield from (f"  {line}" for line in out_of_reach(context, request.tld, plan))


def _confirm(tld: str) -> None:
    click.echo(f"This cannot be undone. Type {tld} to go on: ", nl=False, err=True)
    if sys.stdin is None or sys.stdin.readline().strip() != tld:
        raise ConfigError(f"the answer was not {tld}, so nothing is destroyed; a script can use --yes")


COMMANDS: tuple[click.Command, ...] = (destroy,)
