"""Commands that work on plain files and keep no state: seal, open, rebuild and sample."""

from collections.abc import Callable, Iterable
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from rdexfer.cli import options
from rdexfer.errors import BadDeposit, ConfigError

if TYPE_CHECKING:
    from rdexfer.model.envelope import FormatName
    from rdexfer.rebuild import Rebuilt

sqlite_file = click.option(
    "--sqlite", type=options.NEW_FILE, help="Also write a SQLite database of the objects."
)
force = click.option("--force", is_flag=True, help="Go on despite faults in the deposits, and warn of each.")
files_or_folders = click.argument(
    "sources", metavar="DEPOSIT.xml...", type=click.Path(exists=True, path_type=Path), nargs=-1, required=True
)
result_model = click.option(
    "--model",
    type=click.Choice(["xml", "csv"]),
    help="Convert to this model of RFC 9022. Data that it cannot hold is an error, unless --force.",
)


def former_signers(command: Callable[..., object]) -> Callable[..., object]:
    """Add the options that name the keys which signed old deposits."""
    command = click.option(
        "--accept-revoked",
        type=options.FINGERPRINT,
        multiple=True,
        help="A signer whose signatures count although its key is revoked.",
    )(command)
    command = click.option(
        "--key",
        "key_files",
        type=options.FILE,
        multiple=True,
        help="A signer's public key, unless it is in the keyring.",
    )(command)
    return click.option(
        "--signer",
        "signers",
        type=options.FINGERPRINT,
        multiple=True,
        help="The full fingerprint of a signer, besides the pinned ones. Repeat it for each.",
    )(command)


@click.command()
@click.argument("xml", metavar="DEPOSIT.xml", type=options.FILE)
@options.config
@options.out_folder
@click.option("--no-verify", is_flag=True, help="Do not check the contents first.")
@click.option("--destination", help="Whose keys and settings to use.  [default: the TLD's first]")
@click.option(
    "--revision", type=click.IntRange(0, 65535), help="The R number.  [default: the deposit's resend]"
)
@options.deposit_format
def seal(
    xml: Path,
    path: Path,
    out: Path,
    no_verify: bool,
    destination: str | None,
    revision: int | None,
    format: "FormatName | None",
) -> int:
    """Make the .ryde and .sig files of a deposit, without sending them."""
    from rdexfer.cli import output
    from rdexfer.config import load_registry
    from rdexfer.registry.seal_file import HandSealing

    config = load_registry(path)
    options.require_owner(config.openpgp.home)
    sealing = HandSealing(config, xml, destination, revision, format)
    if not no_verify:
        with output.progress_bar("Verifying", sealing.size) as progress:
            report = sealing.verify(progress)
        output.print_findings(report.findings, err=True)
        if not report.ok:
            raise BadDeposit(f"{xml} is invalid and was not sealed; --no-verify seals it anyway")
    with output.progress_bar("Sealing", sealing.size) as progress:
        written = sealing.seal(out, progress)
    for file in written:
        output.say(str(file))
    return 0


@click.command("open")
@click.argument("ryde", metavar="FILE.ryde", type=options.FILE)
@options.config
@options.out_folder
@click.option("--as-signed", is_flag=True, help="Check signatures as of the time they were made.")
@former_signers
def open_(
    ryde: Path,
    path: Path,
    out: Path,
    as_signed: bool,
    signers: tuple[str, ...],
    key_files: tuple[Path, ...],
    accept_revoked: tuple[str, ...],
) -> None:
    """Authenticate, decrypt and unpack a deposit. Its .sig and other pieces must be in the same folder."""
    from rdexfer.cli import output
    from rdexfer.config import load
    from rdexfer.openpgp.base import SignerExpired
    from rdexfer.pipeline.open_file import open_file
    from rdexfer.ryde.as_signed import FormerSigners

    if not as_signed and (signers or key_files or accept_revoked):
        raise ConfigError("--signer, --key and --accept-revoked need --as-signed")
    former = FormerSigners(signers, key_files, accept_revoked) if as_signed else None
    config = load(path)
    options.require_owner(config.openpgp.home)
    try:
        with output.progress_bar("Opening") as progress:
            written, findings = open_file(config, ryde, out, progress, former)
    except SignerExpired as error:
        if error.signed_at >= error.expired_at:
            raise
        raise BadDeposit(f"{error}\n--as-signed checks the signature as of the time it was made") from error
    output.print_findings(findings, err=True)
    for file in written:
        output.say(str(file))


@click.command()
@files_or_folders
@options.out_folder
@sqlite_file
@click.option("--tld", type=options.TLD, help="For deposits that name none.")
@options.deposit_format
@options.schemas
@options.object_keys
@result_model
@force
def rebuild(
    sources: tuple[Path, ...],
    out: Path,
    sqlite: Path | None,
    tld: str | None,
    format: "FormatName | None",
    schemas: tuple[Path, ...],
    object_keys: dict[str, str],
    model: Literal["xml", "csv"] | None,
    force: bool,
) -> None:
    """Verify a FULL and its DIFFs or INCR, and replay them into one FULL.

    Give the deposits, or a folder that has them.
    """
    from rdexfer import rebuild as rebuilding
    from rdexfer.cli import output
    from rdexfer.rebuild.state import deposit_files

    with output.progress_bar("Rebuilding") as progress:
        rebuilt = rebuilding.rebuild(
            deposit_files(sources),
            out,
            sqlite=sqlite,
            tld=tld,
            format=format,
            schemas=schemas,
            object_keys=object_keys,
            model=model,
            force=force,
            progress=progress,
        )
    print_sources(rebuilt.chain, rebuilt.left_out)
    print_rebuilt(rebuilt)


def print_sources(used: Iterable[Path], left_out: Iterable[tuple[Path, str]]) -> None:
    """Say which files a result was made from, and why the others were left out."""
    from rdexfer.cli import output

    for file in used:
        output.warn(f"used {file}")
    for file, reason in left_out:
        output.warn(f"left out {file}: {reason}")


def print_rebuilt(rebuilt: "Rebuilt") -> None:
    from rdexfer.cli import output

    for warning in rebuilt.warnings:
        output.warn(f"warning: {warning}")
    format = "" if rebuilt.envelope.format == "rfc" else f" (format {rebuilt.envelope.format})"
    output.say(f"{rebuilt.xml}: {output.counts_text(rebuilt.counts)}{format}")


@click.command()
@click.argument("tld", type=options.TLD)
@options.out_folder
@click.option(
    "--domains", type=click.IntRange(0), default=1000, show_default=True, help="Domains in the FULL."
)
@click.option(
    "--days",
    type=click.IntRange(1, 3660),
    default=1,
    show_default=True,
    help="Days to write: a FULL, then DIFFs.",
)
@click.option("--incr", is_flag=True, help="Write INCRs instead of DIFFs.")
@click.option("--start", type=options.DATE, help="The first day.  [default: so that the last is today]")
@click.option(
    "--model",
    type=click.Choice(["xml", "csv"]),
    default="xml",
    show_default=True,
    help="The model of RFC 9022.",
)
@click.option("--seed", type=int, default=0, show_default=True, help="The same seed gives the same data.")
def sample(
    tld: str,
    out: Path,
    domains: int,
    days: int,
    incr: bool,
    start: date | None,
    model: Literal["xml", "csv"],
    seed: int,
) -> None:
    """Write made-up deposits, for trying things out."""
    from rdexfer.cli import output
    from rdexfer.demo.exports import sample_days

    with output.progress_bar("Writing") as progress:
        written = list(
            sample_days(tld, out, domains, days, model, start, seed, "INCR" if incr else "DIFF", progress)
        )
    for file in written:
        output.say(str(file))


COMMANDS = (seal, open_, rebuild, sample)
