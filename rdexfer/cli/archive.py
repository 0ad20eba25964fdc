"""The group `archive`, with list, scrub, prune, hold, restore, release, reindex and move."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from rdexfer.cli import options
from rdexfer.cli.files import force, print_rebuilt, result_model, sqlite_file
from rdexfer.errors import BadDeposit, ConfigError, Retryable

if TYPE_CHECKING:
    from rdexfer.context import AgentContext

tlds_argument = click.argument("tlds", metavar="[TLD]...", type=options.TLD, nargs=-1)
optional_reason = click.option("--reason", type=options.TEXT, help="For the audit trail.")


@contextmanager
def agent_context(path: Path, activity: str | None = None, *tlds: str) -> Iterator[AgentContext]:
    """Yield the agent's context, after checking that the ledger fits the archive and `tlds` are known."""
    from rdexfer.archive.reindex import require_matching_ledger
    from rdexfer.config import load_agent
    from rdexfer.ledger import deposits

    with options.working(load_agent(path), activity) as context:
        require_matching_ledger(context)
        with context.ledger.read() as db:
            if unknown := set(tlds) - {*context.config.tld_names, *deposits.tlds(db)}:
                raise ConfigError(f"neither the configuration nor the archive has the TLD {min(unknown)}")
        yield context


@click.group()
def archive() -> None:
    """The agent's archive."""


@archive.command("list")
@tlds_argument
@options.config
@options.json_output
def list_(tlds: tuple[str, ...], path: Path, as_json: bool) -> None:
    """List the archived deposits and the legal holds."""
    from rdexfer.cli import output
    from rdexfer.ledger import deposits, holds, received_deposits
    from rdexfer.service.status import deposit_json
    from rdexfer.stored import fields_of

    with agent_context(path, None, *tlds) as context, context.ledger.read() as db:
        names = tlds or deposits.tlds(db)
        found = [deposit for tld in names for deposit in received_deposits.of_tld(db, tld)]
        in_force = [hold for hold in holds.in_force(db) if not tlds or hold.tld in tlds]
    if as_json:
        listed = [deposit_json(deposit, "agent") | {"folder": deposit.key} for deposit in found]
        return output.print_json({"deposits": listed, "holds": list(map(fields_of, in_force))})
    rows = (
        (
            d.tld,
            d.date,
            d.type,
            f"R{d.revision}",
            d.state,
            f"{sum(f.size for f in d.files):,}" if d.stored else "0",
            d.key,
        )
        for d in found
    )
    output.print_table(("TLD", "Date", "Type", "Rev", "State", "Bytes", "Folder"), rows)
    if in_force:
        output.say()
        held = ((h.id, h.tld, h.first or "first", h.last or "last", h.reason) for h in in_force)
        output.print_table(("Hold", "TLD", "From", "To", "Reason"), held)
    return None


@archive.command()
@tlds_argument
@options.config
@click.option("--deep", is_flag=True, help="Also verify each signature and decrypt.")
@options.json_output
def scrub(tlds: tuple[str, ...], path: Path, deep: bool, as_json: bool) -> int:
    """Check every file against its record, and repair a copy where another is intact."""
    from rdexfer.archive import consistency, markers
    from rdexfer.archive import scrub as scrubbing
    from rdexfer.cli import output

    checked, noted = 0, []
    unfinished: Retryable | None = None
    with agent_context(path, "Scrubbing", *tlds) as context:
        if not tlds:  # the ledger may have no deposit of a TLD that the archive has
            consistency.require_all_current(context)
        for tld in tlds:
            consistency.require_current(context, tld)
        try:
            for result in scrubbing.scrub(context, tlds=tlds, deep=deep):
                checked += result.is_deposit
                if result.faults or result.repaired:
                    noted.append(result)
        except Retryable as error:
            unfinished = error  # raised after the report, so that damage already found is shown
        if not tlds and not unfinished and not any(result.faults for result in noted):
            for store in markers.store_settings(context.config):
                scrubbing.fill(context, store)  # nothing is left to copy, so this ends its incident
    faults = [fault for result in noted for fault in result.faults]
    repaired = [fault for result in noted for fault in result.repaired]
    if as_json:
        listed = {"faults": [f.to_json() for f in faults], "mended": [f.to_json() for f in repaired]}
        output.print_json({"ok": not (faults or unfinished), "checked": checked, **listed})
    else:
        for word, found in ("repaired", repaired), ("DAMAGED", faults):
            for fault in found:
                output.say(f"{word}: {fault}")
        damaged = sum(result.is_deposit and bool(result.faults) for result in noted)
        ending = "; the scrub did not finish" if unfinished else ""
        output.say(f"{checked} deposits checked, {damaged} damaged{ending}")
    if unfinished:
        raise unfinished
    return BadDeposit.exit_status if faults else 0


@archive.command()
@options.config
@click.option("--dry-run", is_flag=True, help="Only list what would be removed.")
@click.option(
    "--trust-clock", is_flag=True, help="Measure age by the clock, not by the newest accepted deposit."
)
@options.json_output
def prune(path: Path, dry_run: bool, trust_clock: bool, as_json: bool) -> None:
    """Remove the deposits that retention no longer needs."""
    from rdexfer.archive import consistency, retention
    from rdexfer.cli import output

    with agent_context(path) as context:
        consistency.require_all_current(context)
        removed = [d.name for d in retention.prune(context, dry_run=dry_run, trust_clock=trust_clock)]
    if as_json:
        return output.print_json({"dry_run": dry_run, "removed": removed})
    for name in removed:
        output.say(name)
    return output.say(f"{len(removed)} deposits {'would be ' if dry_run else ''}removed")


@archive.command()
@options.tld_argument
@options.config
@click.option("--reason", type=options.TEXT, required=True, help="For the audit trail.")
@options.first_date
@options.last_date
@click.option("--lift", "hold_id", metavar="ID", help="Lift this hold instead of placing one.")
def hold(
    tld: str, path: Path, reason: str, first: date | None, last: date | None, hold_id: str | None
) -> None:
    """Keep a TLD's deposits whatever their age, those still to come included."""
    from rdexfer.archive import consistency, legal_holds

    options.require_dates_in_order(first, last)
    with agent_context(path, None, tld) as context:
        consistency.require_current(context, tld)  # the hold to lift may be in the archive alone
        if hold_id is None:
            click.echo(f"placed the hold {legal_holds.place(context, tld, first, last, reason).id}")
        else:
            click.echo(f"lifted the hold {legal_holds.lift(context, tld, hold_id, reason).id}")


@archive.command()
@options.tld_argument
@click.option("--at", type=options.DATE, help="The watermark date.  [default: the latest]")
@options.out_folder
@sqlite_file
@result_model
@force
@optional_reason
@options.config
def restore(
    tld: str,
    at: date | None,
    out: Path,
    sqlite: Path | None,
    model: Literal["xml", "csv"] | None,
    force: bool,
    reason: str | None,
    path: Path,
) -> None:
    """Write the registry's state on a day as one FULL deposit."""
    from rdexfer.archive import restore as restoring
    from rdexfer.cli import output

    with agent_context(path, "Restoring", tld) as context:
        rebuilt, chain = restoring.restore(context, tld, at, out, sqlite, force, reason, model)
    if at is not None and chain[-1].date != at:
        output.warn(f"there is no deposit for {at}; this is the state on {chain[-1].date}")
    output.say(f"{tld} on {chain[-1].date}, from {', '.join(deposit.name for deposit in chain)}")
    print_rebuilt(rebuilt)


@archive.command()
@options.tld_argument
@click.option(
    "--beneficiary", type=options.FINGERPRINT, required=True, help="The full fingerprint of their key."
)
@click.option("--key", "key_file", type=options.FILE, help="Their public key, unless it is in the keyring.")
@options.first_date
@options.last_date
@options.out_folder
@optional_reason
@options.config
def release(
    tld: str,
    beneficiary: str,
    key_file: Path | None,
    first: date | None,
    last: date | None,
    out: Path,
    reason: str | None,
    path: Path,
) -> int:
    """Re-encrypt a TLD's deposits to a beneficiary, with a signed manifest."""
    from rdexfer.archive import release as releasing
    from rdexfer.cli import output
    from rdexfer.provision.trust import import_confirmed

    options.require_dates_in_order(first, last)
    with agent_context(path, "Releasing", tld) as context:
        if key_file is not None:
            import_confirmed(context.config, key_file, beneficiary)
        released = releasing.release(context, tld, beneficiary, out, first, last, reason)
    for left in released.not_released:
        output.say(f"NOT released: {left['name']} ({left['state']}): {left['reason']}")
    output.say(f"{len(released.deposits)} deposits are in {out}, listed in manifest.json")
    return BadDeposit.exit_status if any(left["state"] != "rejected" for left in released.not_released) else 0


@archive.command()
@options.config
def reindex(path: Path) -> int:
    """Rebuild the ledger from the archive."""
    from rdexfer.archive import reindex as reindexing
    from rdexfer.cli import output
    from rdexfer.config import load_agent

    with options.working(load_agent(path)) as context:
        result = reindexing.reindex(context)
    for problem in result.problems:
        output.say(f"PROBLEM: {problem}")
    output.say(
        f"added {result.deposits} deposits and {result.events} audit events; {result.holds} holds in force"
    )
    return BadDeposit.exit_status if result.problems else 0


@archive.command()
@options.config
@click.option("--to", "new_path", type=options.FILE, required=True, help="The configuration to move to.")
def move(path: Path, new_path: Path) -> int:
    """Copy the ledger and the archive to those of another configuration, and check the copy."""
    from rdexfer.archive import consistency, markers
    from rdexfer.archive import move as moving
    from rdexfer.cli import output
    from rdexfer.config import load_agent
    from rdexfer.service.daemon import sole_instance

    options.require_owner(load_agent(new_path).agent.state_dir)  # before the old ledger is opened
    with (
        agent_context(path, "Moving") as old,
        sole_instance(old.config),
        options.working(load_agent(new_path)) as new,
    ):
        consistency.require_all_current(old)
        for store in markers.used_stores(new):
            markers.require_not_foreign(old, store)
        moved = moving.move(old, new)
        for name in markers.store_settings(new.config):
            markers.adopt(new, name, "archive move")
    for fault in moved.damaged:
        output.say(f"DAMAGED: {fault}")
    click.echo(f"copied {moved.files} files and {moved.rows} rows, and read all of them back")
    return BadDeposit.exit_status if moved.damaged else 0


COMMANDS = (archive,)
