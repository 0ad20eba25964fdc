"""Verifying the files that an operator names: XML or sealed, with or without ICANN's acceptance tests.

Plain XML is the usual case, so what only the others need is imported where it is used.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rdexfer.errors import BadDeposit, ConfigError
from rdexfer.files import private_dir
from rdexfer.model.findings import Findings
from rdexfer.model.names import name_in, tld_in
from rdexfer.progress import Progress
from rdexfer.reader.manifest import read_envelope
from rdexfer.scratch import scratch
from rdexfer.verify import Options, Report, verify_chain

if TYPE_CHECKING:
    from rdexfer.config import Config
    from rdexfer.rst import Suite
    from rdexfer.ryde.opening import Opening


def examine(
    files: tuple[Path, ...],
    config: Config | None,
    chosen: Options,
    suite: Suite | None,
    tld: str | None,
    progress: Progress,
) -> list[tuple[Report, Opening | None]]:
    with _opened(files, config, progress) as (work, openings):
        outcomes = _verified(files, openings, replace(chosen, scratch=work), progress)
        if suite is None:
            return outcomes
        return suite.judge_each(outcomes, [tld] if tld else config.tld_names if config else [], progress)


def sealed_among(files: tuple[Path, ...]) -> list[Path]:
    return [file for file in files if file.suffix == ".ryde"]


def options_from(config: Config | None, files: tuple[Path, ...], tld: str | None) -> Options:
    if config is None:
        return Options(tld=tld)
    from rdexfer.pipeline.layers import options_for

    return options_for(config, tld or next(filter(None, map(_tld_of, files)), None), None)


def _tld_of(file: Path) -> str | None:
    if file.suffix != ".ryde":
        with suppress(BadDeposit):
            if tld := read_envelope(file).tld:
                return tld
    name = name_in(file.stem)
    return name.tld if name else tld_in(file.name)


def suite_from(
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
    sealed = sealed_among(files)
    if not sealed:
        yield None, []
        return
    if config is None:
        raise ConfigError(f"{sealed[0]} is sealed; give --config with the keys, or verify the XML")
    from rdexfer.pipeline.open_file import one_of_each, try_to_open

    with scratch(config.scratch_dir) as room, ExitStack() as stack:
        folders = {ryde: stack.enter_context(private_dir(room)) for ryde in one_of_each(sealed)}
        yield room, [try_to_open(config, ryde, folder, progress) for ryde, folder in folders.items()]


def _verified(
    files: tuple[Path, ...], openings: list[Opening], chosen: Options, progress: Progress
) -> list[tuple[Report, Opening | None]]:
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
    from rdexfer.pipeline import naming

    findings = Findings(chosen.severities)
    findings.extend(opening.findings)
    if opening.unsealed and report.envelope:
        findings.extend(naming.unexpected_members(opening.unsealed, report.envelope))
        if opening.name:
            findings.extend(naming.against_contents(opening.name, report.envelope, opening.unsealed.xml.name))
    findings.extend(report.findings)
    return replace(report, file=opening.ryde, findings=list(findings))
