"""The command `thin`."""

import tempfile
from pathlib import Path

import click

from rdexfer.cli import options
from rdexfer.cli.files import files_or_folders, force, print_sources


@click.command()
@files_or_folders
@options.out_folder
@click.option(
    "--registrar",
    "gurid",
    metavar="GURID",
    type=click.IntRange(1, 9_999_999_999),
    help="Write the thick file of the registrar with this IANA id instead.",
)
@click.option("--tld", type=options.TLD, help="For deposits that name none.")
@options.schemas
@options.object_keys
@force
def thin(
    sources: tuple[Path, ...],
    out: Path,
    gurid: int | None,
    tld: str | None,
    schemas: tuple[Path, ...],
    object_keys: dict[str, str],
    force: bool,
) -> None:
    """Make ICANN's thin (BRDA) file from a FULL, or from a FULL and its DIFFs or INCR.

    Give the deposits, or a folder that has them.
    """
    from rdexfer.bulk import make_bulk_file
    from rdexfer.cli import output
    from rdexfer.rebuild.state import deposit_files
    from rdexfer.scratch import scratch
    from rdexfer.verify import Options

    files = deposit_files(sources)
    with scratch(Path(tempfile.gettempdir())) as work, output.progress_bar("Writing") as progress:
        chosen = Options(tld=tld, schemas=schemas, object_keys=object_keys, scratch=work)
        made = make_bulk_file(files, out, chosen, gurid=gurid, force=force, progress=progress)
    print_sources(made.chain, made.left_out)
    for warning in made.warnings:
        output.warn(f"warning: {warning}")
    output.say(f"{made.xml}: {output.counts_text(made.counts)}")


COMMANDS = (thin,)
