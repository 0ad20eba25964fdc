"""The command `verify`."""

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
@options.schemas
@options.object_keys
@click.option(
    "--config", "-c", "path", type=options.NEW_FILE, help="Keys for .ryde files, and the TLD's settings."
)
@click.option(
    "--profile",
    type=click.Choice(["icann-rst", "none"]),
    help="icann-rst adds ICANN's acceptance tests, which take the options below.",
)
@click.option(
    "--data-model",
    type=click.Choice(["minimum", "per-registrar", "maximum"]),
    help="Which domains have contacts, for icann-rst.  [default: inferred]",
)
@click.option(
    "--host-model",
    type=click.Choice(["objects", "attributes"]),
    help="How name servers are given, for icann-rst.  [default: inferred]",
)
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
    object_keys: dict[str, str],
    path: Path | None,
    profile: str | None,
    **inputs: Any,
) -> int:
    """Check that a registry could be rebuilt from a deposit. Several files are one chain.

    With --config, a file may be a .ryde, whose .sig and other pieces are in the same folder.
    """
    from rdexfer.cli import output
    from rdexfer.pipeline import verify_files

    config = None
    if path:
        from rdexfer.config import load

        if verify_files.sealed_among(files):
            options.become_side_owner(path)
        config = load(path)
    chosen = verify_files.options_from(config, files, tld)
    chosen = replace(
        chosen,
        format=format or chosen.format,
        schemas=schemas or chosen.schemas,
        object_keys={**chosen.object_keys, **object_keys},
    )
    suite = verify_files.suite_from(
        config, chosen, profile, {name: value for name, value in inputs.items() if value}
    )
    with output.progress_bar("Verifying", None if suite or config else _bytes_of(files)) as progress:
        outcomes = verify_files.examine(files, config, chosen, suite, tld, progress)

    reports = [report for report, _ in outcomes]
    verified = [opening is None or opening.local_error is None for _, opening in outcomes]
    if as_json:
        deposits = [r.to_json() | {"ok": r.ok and done} for r, done in zip(reports, verified, strict=True)]
        output.print_json({"ok": all(deposit["ok"] for deposit in deposits), "deposits": deposits})
    else:
        for report, done in zip(reports, verified, strict=True):
            output.print_report(report, chosen.tld, verified=done)
    if not all(report.ok for report in reports):
        return BadDeposit.exit_status
    return 0 if all(verified) else Retryable.exit_status


def _bytes_of(files: tuple[Path, ...]) -> int | None:
    """Return the total for the progress bar, or None for XML so small that its CSV files may be the work."""
    size = sum(file.stat().st_size for file in files)
    return size if size > 2**20 else None


COMMANDS = (verify,)
