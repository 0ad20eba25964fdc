"""Verifies the files that an operator names: XML or sealed, with or without ICANN's acceptance tests.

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
from rdexfer.model.names import bulk_type_in, name_in, tld_in
from rdexfer.progress import Progress
from rdexfer.reader.compressed import export_stem
from rdexfer.reader.manifest import read_envelope
from rdexfer.ryde.file_names import extension_of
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
    """Open and verify `files` as one chain. Return each deposit's report and, if sealed, its opening."""
    with _opened(files, config, progress) as (work, openings):
        options = suite.with_rules(chosen) if suite else chosen
        outcomes = _verified(files, openings, replace(options, scratch=work), progress)
        if suite is None:
            return outcomes
        configured = config.tld_names if config else []
        return suite.apply_to_chain(outcomes, [tld] if tld else configured, progress)


def _is_sealed(file: Path) -> bool:
    return extension_of(file.name) == "ryde"


def sealed_among(files: tuple[Path, ...]) -> list[Path]:
    """Return the .ryde files among `files`."""
    return [file for file in files if _is_sealed(file)]


def options_from(config: Config | None, files: tuple[Path, ...], tld: str | None) -> Options:
    """Return the configured options of `tld`, or else of the first TLD that one of `files` states."""
    if config is None:
        return Options(tld=tld)
    from rdexfer.pipeline.layers import options_for

    tld = tld or next(filter(None, map(_tld_of, files)), None)
    return options_for(config, tld, None)


def _tld_of(file: Path) -> str | None:
    if not _is_sealed(file):
        with suppress(BadDeposit):
            if tld := read_envelope(file).tld:
                return tld
    name = name_in(export_stem(file) or file.stem)
    return name.tld if name else tld_in(file.name)


def suite_from(
    config: Config | None, chosen: Options, profile: str | None, given: dict[str, Any]
) -> Suite | None:
    """Return ICANN's test suite if it is asked for. Options in `given` override the TLD's settings."""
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
    """Open the sealed deposits among `files`, and yield the scratch folder and each outcome."""
    if signature := next((file for file in files if extension_of(file.name) == "sig"), None):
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
    xmls = [*(file for file in files if not _is_sealed(file)), *of_xml]
    bulk_types = {xml: bulk_type_in((of_xml[xml].ryde if xml in of_xml else xml).name) for xml in xmls}
    links = [xml for xml in xmls if bulk_types[xml] is None]
    # A link that stayed closed would look like a break in the chain. Bulk data files stand alone.
    chains = [links] if links and not closed else [[xml] for xml in links]
    chains += ([xml] for xml in xmls if bulk_types[xml])
    # Some senders leave `resend` out of the XML, so the name gives the revision, as it does at the agent.
    revisions = {xml: opening.name.revision for xml, opening in of_xml.items() if opening.name}
    outcomes: list[tuple[Report, Opening | None]] = []
    for chain in chains:
        options = replace(chosen, bulk_type=bulk_types[chain[0]])
        for report in verify_chain(chain, options, progress, revisions=revisions):
            opening = of_xml.get(report.file)
            outcomes.append((_for_sealed(report, opening, chosen) if opening else report, opening))
    for opening in closed:
        outcomes.append((_for_sealed(Report(opening.ryde, None, {}, []), opening, chosen), opening))
    return outcomes


def _for_sealed(report: Report, opening: Opening, chosen: Options) -> Report:
    """Turn the report on the XML into one on the sealed deposit, with the findings of its opening."""
    findings = Findings(chosen.severities)
    findings.extend(opening.findings)
    findings.extend(report.findings)
    return replace(report, file=opening.ryde, findings=list(findings))
