"""`rdexfer verify`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rdexfer.cli import options
from rdexfer.errors import BadDeposit, ConfigError, Retryable

if TYPE_CHECKING:
    from rdexfer.config import Config
    from rdexfer.deposit.envelope import FormatName
    from rdexfer.progress import Progress
    from rdexfer.rst import Suite
    from rdexfer.ryde.by_hand import Opening
    from rdexfer.verify import Options, Report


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
    from rdexfer.verify import Options

    config, chosen = None, Options(tld=tld)
    if path:
        from rdexfer.config import load
        from rdexfer.service.dataset import options_for

        config = load(path)
        chosen = options_for(config, tld or next(filter(None, map(_tld_of, files)), None), None)
    chosen = replace(chosen, format=format or chosen.format, schemas=schemas or chosen.schemas)
    suite = _suite(config, chosen, profile, {name: value for name, value in inputs.items() if value})

    total = None if suite or config else _bytes_of(files)
    with output.progress_bar("Verifying", total) as progress, _opened(files, config, progress) as opened:
        work, openings = opened
        outcomes = _verified(files, openings, replace(chosen, scratch=work), progress)
        if suite:
            tlds = [tld] if tld else config.tld_names if config else []
            outcomes = suite.judge_each(outcomes, tlds, progress)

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


def _tld_of(file: Path) -> str | None:
    from rdexfer.deposit.names import parse_stem, tld_in
    from rdexfer.deposit.survey import survey

    if file.suffix != ".ryde":
        with suppress(BadDeposit):
            if tld := survey(file).tld:
                return tld
    parsed = parse_stem(file.stem)
    return parsed[0].tld if parsed else tld_in(file.name)


def _suite(
    config: Config | None, chosen: Options, profile: str | None, given: dict[str, Any]
) -> Suite | None:
    """The command line wins over the TLD's settings."""
    settings = config and config.tld(chosen.tld)
    if (profile or (settings and settings.profile)) != "icann-rst":
        if given:
            flag = min(given).removesuffix("_file").replace("_", "-")
            raise ConfigError(f"--{flag} needs --profile icann-rst")
        return None
    from rdexfer.config import RstInputs
    from rdexfer.rst import Lists, Suite

    inputs = (settings or RstInputs()).model_copy(update=given)
    Lists.load(inputs)  # so that a faulty list shows before a long verification
    return Suite(inputs, chosen, rehearsal=profile is not None)


@contextmanager
def _opened(
    files: tuple[Path, ...], config: Config | None, progress: Progress
) -> Iterator[tuple[Path | None, list[Opening]]]:
    """Scratch room, and what could be made of the sealed deposits in it."""
    if signature := next((file for file in files if file.suffix == ".sig"), None):
        raise ConfigError(f"{signature} is a signature; give the .ryde file, and it is found beside that")
    sealed = [file for file in files if file.suffix == ".ryde"]
    if not sealed:
        yield None, []
        return
    if config is None:
        raise ConfigError(f"{sealed[0]} is sealed; give --config with the keys, or verify the XML")
    from rdexfer.files import private_dir
    from rdexfer.ryde.by_hand import one_of_each, try_to_open
    from rdexfer.scratch import scratch

    options.require_owner(config.openpgp.home)
    options.require_owner(config.daemon.state_dir)
    with scratch(config.scratch_dir) as room, ExitStack() as stack:
        folders = {ryde: stack.enter_context(private_dir(room)) for ryde in one_of_each(sealed)}
        yield room, [try_to_open(config, ryde, folder, progress) for ryde, folder in folders.items()]


def _verified(
    files: tuple[Path, ...], openings: list[Opening], chosen: Options, progress: Progress
) -> list[tuple[Report, Opening | None]]:
    from rdexfer.verify import Report, verify_chain

    of_xml = {opening.unsealed.xml: opening for opening in openings if opening.unsealed}
    closed = [opening for opening in openings if not opening.unsealed]
    xmls = [*(file for file in files if file.suffix != ".ryde"), *of_xml]
    # A link that stayed closed would look like a break in the chain.
    chains = [[xml] for xml in xmls] if closed else [xmls]
    outcomes = [(r, of_xml.get(r.file)) for chain in chains for r in verify_chain(chain, chosen, progress)]
    outcomes += ((Report(opening.ryde, None, {}, []), opening) for opening in closed)
    return [(_with_wrapping(r, opening, chosen) if opening else r, opening) for r, opening in outcomes]


def _with_wrapping(report: Report, opening: Opening, chosen: Options) -> Report:
    """The report on the XML, as one on the sealed deposit."""
    from rdexfer.agent import naming
    from rdexfer.deposit.findings import Findings

    findings = Findings(chosen.severities)
    findings.extend(opening.findings)
    if opening.unsealed and report.envelope:
        findings.extend(naming.unexpected_members(opening.unsealed, report.envelope))
        if opening.name:
            findings.extend(naming.against_contents(opening.name, report.envelope, opening.unsealed.xml.name))
    findings.extend(report.findings)
    return replace(report, file=opening.ryde, findings=list(findings))


COMMANDS = (verify,)
