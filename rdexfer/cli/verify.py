"""`rdexfer verify`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from rdexfer.cli import options
from rdexfer.errors import BadDeposit

if TYPE_CHECKING:
    from rdexfer.deposit.envelope import FormatName


def _bytes_of(files: tuple[Path, ...]) -> int | None:
    """Known beforehand only where the XML is all there is."""
    size = sum(file.stat().st_size for file in files)
    return size if size > 2**20 else None


@click.command()
@options.deposit_files
@options.json_output
@click.option("--tld", type=options.TLD, help="The TLD that the deposits should be for.")
@options.deposit_format
@click.option(
    "--schema", "schemas", type=options.FILE, multiple=True, help="A profile schema (RFC 9022 section 7)."
)
def verify(
    files: tuple[Path, ...],
    as_json: bool,
    tld: str | None,
    format: "FormatName | None",
    schemas: tuple[Path, ...],
) -> int:
    """Check that a registry could be rebuilt from a deposit. Several files are one chain."""
    from rdexfer.cli import output
    from rdexfer.verify import Options, verify_chain

    with output.progress_bar("Verifying", _bytes_of(files)) as progress:
        reports = verify_chain(files, Options(tld=tld, format=format, schemas=schemas), progress)
    ok = all(report.ok for report in reports)
    if as_json:
        output.print_json({"ok": ok, "deposits": [report.to_json() for report in reports]})
    for report in () if as_json else reports:
        output.say(f"{report.file}: {'OK' if report.ok else 'FAILED'}")
        if envelope := report.envelope:
            about = f"{envelope.type} {envelope.id} of {envelope.tld or tld or 'no TLD'}"
            about += f", {envelope.watermark.date()}"
            output.say(f"  {about}: {output.counts_text(report.counts) or 'no objects counted'}")
        output.print_findings(report.findings)
    return 0 if ok else BadDeposit.exit_status


COMMANDS = (verify,)
