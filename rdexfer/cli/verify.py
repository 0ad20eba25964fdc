"""`rdexfer verify`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rdexfer.cli import options
from rdexfer.errors import BadDeposit, Retryable

if TYPE_CHECKING:
    from rdexfer.model.envelope import FormatName


def _list_option(name: str, help: str) -> Callable[[Callable[..., int]], Callable[..., int]]:
    return click.option(f"--{name}", f"{name.replace('-', '_')}_file", type=options.FILE, help=help)


@click.command()
@options.deposit_files
@options.json_output
@click.option("--tld", type=options.TLD, help="The TLD that the deposits should be for.")
@options.deposit_format
@click.option(
    "--schema", "schemas", type=options.FILE, multiple=True, help="A profile schema (RFC 9022 section 7)."
)
@click.option(
    "--config", "-c", "path", type=options.NEW_FILE, help="Keys for .ryde files, and the TLD's settings."
)
@click.option(
    "--profile",
    type=click.Choice(["icann-rst", "none"]),
    help="icann-rst adds ICANN's acceptance tests, which take the options below.",
)
@click.option(
    "--data-model", type=click.Choice(["minimum", "per-registrar", "maximum"]), help="[default: inferred]"
)
@click.option("--host-model", type=click.Choice(["objects", "attributes"]), help="[default: inferred]")
@_list_option("repository-ids", "IANA's EPP repository ids.")
@_list_option("registrar-ids", "IANA's registrar ids.")
@_list_option("epp-extensions", "The URIs of the registered EPP extensions.")
@_list_option("idn-tables", "The language tags of the TLD's IDN tables, one a line.")
def verify(
    files: tuple[Path, ...],
    as_json: bool,
    tld: str | None,
    format: FormatName | None,
    schemas: tuple[Path, ...],
    path: Path | None,
    profile: str | None,
    **inputs: Any,
) -> int:
    """Check that a registry could be rebuilt from a deposit. Several files are one chain.

    With --config, a file may be a .ryde, whose .sig and other pieces lie beside it.
    """
    from rdexfer.cli import output
    from rdexfer.pipeline import verify_files

    config = None
    if path:
        from rdexfer.config import load

        config = load(path)
        for folder in (
            (config.openpgp.home, config.daemon.state_dir) if verify_files.sealed_among(files) else ()
        ):
            options.require_owner(folder)
    chosen = verify_files.options_from(config, files, tld)
    chosen = replace(chosen, format=format or chosen.format, schemas=schemas or chosen.schemas)
    suite = verify_files.suite_from(
        config, chosen, profile, {name: value for name, value in inputs.items() if value}
    )
    with output.progress_bar("Verifying", None if suite or config else _bytes_of(files)) as progress:
        outcomes = verify_files.examine(files, config, chosen, suite, tld, progress)

    obstacles = [opening.obstacle if opening else None for _, opening in outcomes]
    reports = [report for report, _ in outcomes]
    if as_json:
        deposits = [r.to_json() | {"ok": r.ok and not o} for r, o in zip(reports, obstacles, strict=True)]
        output.print_json({"ok": all(deposit["ok"] for deposit in deposits), "deposits": deposits})
    for report, obstacle in () if as_json else zip(reports, obstacles, strict=True):
        output.print_report(report, chosen.tld, verified=not obstacle)
    if not all(report.ok for report in reports):
        return BadDeposit.exit_status
    return Retryable.exit_status if any(obstacles) else 0


def _bytes_of(files: tuple[Path, ...]) -> int | None:
    """Known beforehand only where the XML is all there is."""
    size = sum(file.stat().st_size for file in files)
    return size if size > 2**20 else None


COMMANDS = (verify,)
