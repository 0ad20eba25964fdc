"""The groups `registry` and `agent`, whose commands run each daemon and queue requests for it."""

from datetime import date
from pathlib import Path

import click

from rdexfer.cli import options

once = click.option("--once", is_flag=True, help="Do what is due now, then exit.")
date_argument = click.argument("day", metavar="DATE", type=options.DATE)
type_option = click.option("--type", type=options.DEPOSIT_TYPE, help="Only deposits of this type.")
destination_option = click.option("--destination", help="Only at this destination.")


@click.group()
def registry() -> None:
    """The registry's side: verify, seal and send exports."""


@registry.command("run")
@options.config
@once
@click.option("--dry-run", is_flag=True, help="List what would be sent and skipped, and change nothing.")
@options.json_output
def run_registry(path: Path, once: bool, dry_run: bool, as_json: bool) -> int:
    """Watch the export folder and deliver its deposits."""
    if dry_run:
        return _dry_run(path, as_json)
    if as_json:
        raise click.UsageError("--json needs --dry-run")

    from rdexfer.config import load_registry
    from rdexfer.registry.daemon import Registry
    from rdexfer.service.daemon import Daemon

    return Daemon(Registry(), lambda: load_registry(path), once=once).run()


def _dry_run(path: Path, as_json: bool) -> int:
    """Print what a run would do, and return the exit status."""
    import logging

    from rdexfer.cli import output
    from rdexfer.cli.status import print_unsent
    from rdexfer.config import load_registry
    from rdexfer.errors import Retryable
    from rdexfer.registry.dry_run import forecast

    config = load_registry(path)
    logging.disable()  # the steps would log what they have not really done
    try:
        with output.progress_bar("Verifying") as progress:
            found = forecast(config, progress)
    finally:
        logging.disable(logging.NOTSET)
    if as_json:
        output.print_json(found.to_json())
    else:
        if found.uploads:
            rows = ((each.name, each.destination, each.export or "the spool") for each in found.uploads)
            output.print_table(("Would send", "To", "From"), rows)
        else:
            click.echo("No export would be sent.")
        for tld, day in found.thin_days:
            names = ", ".join(config.destinations_of(tld, "thin"))
            click.echo(f"The thin file of {tld} for {day} would be made, and sent to {names}.")
        if found.unsent:
            click.echo()
            print_unsent(found.unsent)
        for error in found.errors:
            output.say(f"This would fail: {error}")
    return Retryable.exit_status if found.errors else 0


@registry.command()
@options.tld_argument
@date_argument
@options.config
@type_option
@destination_option
def resend(tld: str, day: date, path: Path, type: str | None, destination: str | None) -> None:
    """Queue a delivered deposit to go out again, as the next revision."""
    from rdexfer.config import load_registry
    from rdexfer.registry import requests

    with options.working(load_registry(path)) as context:
        for deposit in requests.resend(context, tld, day, type, destination):
            click.echo(
                f"a resend of {deposit.name} to {deposit.peer} is queued; "
                "it goes out if its export is still valid, and `rdexfer status` says if not"
            )


@registry.command("send-anyway")
@options.tld_argument
@date_argument
@options.config
@type_option
@click.option("--reason", type=options.TEXT, required=True, help="For the audit trail.")
def send_anyway(tld: str, day: date, path: Path, type: str | None, reason: str) -> None:
    """Queue an export that was held back as invalid."""
    from rdexfer.config import load_registry
    from rdexfer.registry import requests

    with options.working(load_registry(path)) as context:
        for export in requests.send_anyway(context, tld, day, type, reason):
            click.echo(f"{export} will be sent as it is")


@registry.command()
@options.tld_argument
@date_argument
@click.argument("state", type=click.Choice(["accepted", "rejected"]))
@options.config
@type_option
@destination_option
@click.option("--revision", type=int, help="The revision that the verdict is for.  [default: the latest]")
@click.option("--note", type=options.TEXT, help="What the agent said.")
def verdict(
    tld: str,
    day: date,
    state: str,
    path: Path,
    type: str | None,
    destination: str | None,
    revision: int | None,
    note: str | None,
) -> None:
    """Record the verdict of an agent that gives no signed receipts."""
    from rdexfer.config import load_registry
    from rdexfer.ledger import SentState
    from rdexfer.registry import requests

    with options.working(load_registry(path)) as context:
        deposit = requests.record_verdict(
            context, tld, day, SentState(state), note or "", type, destination, revision
        )
    click.echo(f"{deposit.name} is {deposit.state} at {deposit.peer}")


@click.group()
def agent() -> None:
    """The escrow agent's side: receive, verify and archive deposits."""


@agent.command("run")
@options.config
@once
def run_agent(path: Path, once: bool) -> int:
    """Watch the inboxes and archive what arrives."""
    from rdexfer.agent.daemon import Agent
    from rdexfer.config import load_agent
    from rdexfer.service.daemon import Daemon

    return Daemon(Agent(), lambda: load_agent(path), once=once).run()


@agent.command()
@options.tld_argument
@date_argument
@options.config
@click.option("--reason", type=options.TEXT, required=True, help="For the audit trail.")
def rejudge(tld: str, day: date, path: Path, reason: str) -> None:
    """Queue a rejected deposit to be verified again, after a change of schemas or severities."""
    from rdexfer.agent.requests import verify_again
    from rdexfer.config import load_agent

    with options.working(load_agent(path)) as context:
        for deposit in verify_again(context, tld, day, reason):
            click.echo(f"{deposit.name} will be verified again")


@agent.command()
@click.argument("subject")
@options.config
@click.option(
    "--reason", type=options.TEXT, required=True, help="For the depositor, ICANN and the audit trail."
)
def reject(subject: str, path: Path, reason: str) -> None:
    """Reject an upload that waits for a key or for the clock. `status` shows its SUBJECT."""
    from rdexfer.agent import requests
    from rdexfer.config import load_agent

    with options.working(load_agent(path)) as context:
        if requests.reject(context, subject, reason):
            click.echo(f"{subject} is rejected and archived")
        else:
            click.echo(f"{subject} is in the quarantine; the deposit that has its revision is unchanged")


@agent.command("confirm-clock")
@options.config
@click.option("--reason", type=options.TEXT, required=True, help="For the audit trail.")
def confirm_clock(path: Path, reason: str) -> None:
    """Confirm that the clock is right after a jump or a long stop, so that notices of non-receipt go on."""
    from rdexfer.agent import clock_watch
    from rdexfer.clock import rfc3339
    from rdexfer.config import load_agent

    with options.working(load_agent(path)) as context:
        click.echo(f"the time is confirmed as {rfc3339(clock_watch.confirm(context, reason))}")


COMMANDS = (registry, agent)
