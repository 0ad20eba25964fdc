"""The verification of one deposit.

1. Read the envelope, and choose the format and the schemas.
2. Check the envelope, by itself and against the deposit before it.
3. Validate the XML and the CSV files, and load their identifiers into the dataset.
4. Put the layers of the base underneath, and test the objects against each other and against the header.
5. Write this deposit's own layer, for those that will build on it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from rdexfer.model import codes
from rdexfer.model.envelope import DepositType, Envelope, normal_name
from rdexfer.model.findings import FatalFinding, Finding, Severity
from rdexfer.model.formats import RFC
from rdexfer.model.names import THIN, tld_in
from rdexfer.model.objects import EPP_PARAMS, HEADER
from rdexfer.progress import Progress, no_progress
from rdexfer.reader.manifest import Manifest, read_manifest
from rdexfer.verify.child_rows import warn_of_too_many_child_rows
from rdexfer.verify.container import Problems, envelope_problems, header_problems
from rdexfer.verify.counts import check_counts, count_objects, reported
from rdexfer.verify.csv_load import load_csv
from rdexfer.verify.dataset import Dataset, open_dataset
from rdexfer.verify.layer import Layer, LayerMetadata, read_layer, write_layer
from rdexfer.verify.links import check_covered_changes, id_problems, link_problems
from rdexfer.verify.objects import check_new_policies, check_objects
from rdexfer.verify.report import CheckType, Options, Report
from rdexfer.verify.run import VerifyRun, private_folder
from rdexfer.verify.thin import check_thin_contents
from rdexfer.verify.xml_load import load_xml

DEFAULT_OPTIONS = Options()
_RANK = {severity: rank for rank, severity in enumerate(Severity)}


def verify(
    xml: Path,
    options: Options = DEFAULT_OPTIONS,
    *,
    base: Sequence[Path] = (),
    covered: Sequence[Path] = (),
    previous: Path | None = None,
    layer: Path | None = None,
    known: Sequence[Finding] = (),
    progress: Progress = no_progress,
) -> Report:
    """Check a deposit. What is wrong with it is in the findings; only local faults raise.

    `base` and `covered` are the layers of the deposits that `model.chain` gives for a DIFF or INCR.
    `previous` is, for a FULL, the layer of the deposit before it. This deposit's own layer is written
    to `layer` whenever its contents can be read, even if it fails. `known` has findings of the caller's
    that belong in the report.
    """
    with private_folder(options) as scratch:
        job = VerifyRun(xml, options, scratch)
        job.findings.extend(known)
        return job.run(lambda: _verify(job, base, covered, previous, layer), progress)


@dataclass(frozen=True)
class _Past:
    """What is known of the deposits before this one."""

    before: LayerMetadata | None  # its base or, for a FULL, the deposit before it
    whole_registry: bool  # whether this deposit and its base hold every object
    base: Sequence[Layer] = ()  # empty for a FULL, or if unknown
    covered: Sequence[Layer] = ()


def _verify(
    job: VerifyRun, base: Sequence[Path], covered: Sequence[Path], previous: Path | None, layer: Path | None
) -> Report:
    envelope, counts = None, {}
    try:
        surveyed = read_manifest(job.xml, lambda _done: job.advance(), job.options.format)
        if surveyed.envelope.type is DepositType.FULL:
            base, covered = [previous] if previous else [], ()
        layers = _read_layers(job, base)
        surveyed = _settle_format(job, surveyed, layers)
        envelope = surveyed.envelope
        if surveyed.misread:
            raise FatalFinding(
                codes.FORMAT_UNEXPECTED.finding(surveyed.misread, object="deposit", file=job.xml.name)
            )
        _add(job, envelope_problems(surveyed))
        _add(job, id_problems(envelope, [each.facts for each in layers]))
        if job.options.extra_rules and job.options.bulk_type is None:
            job.extra_rules = job.options.extra_rules(surveyed)
        past = _check_link(job, envelope, layers, _read_layers(job, covered))
        with open_dataset(job) as dataset:
            counts = _check_contents(dataset, surveyed, past, layer)
    except FatalFinding as refusal:
        job.findings.add(refusal.finding)
        job.not_run("the remaining checks", "the deposit cannot be read")
    findings = sorted(job.findings, key=lambda finding: (_RANK[finding.severity], finding.code))
    extra = (job.extra_rules, job.extra_scan) if job.extra_rules and job.extra_scan else None
    return Report(job.xml, envelope, counts, findings, tuple(job.skipped), extra)


def _read_layers(job: VerifyRun, paths: Sequence[Path]) -> list[Layer]:
    layers = []
    for path in paths:
        job.advance()
        layers.append(read_layer(path))
    return layers


def _settle_format(job: VerifyRun, surveyed: Manifest, layers: Sequence[Layer]) -> Manifest:
    """Choose the schemas, and give a deposit that cannot name its TLD the caller's or its file name's."""
    if layers:
        surveyed = surveyed.in_chain(layers[-1].facts.formats)
    format = surveyed.format
    job.read_as(format)
    if format is not RFC:
        message = f"the deposit is read as {format.mapping_spec}, which preceded RFC 8909 and RFC 9022"
        job.findings.add(codes.DRAFT_FORMAT.finding(message, object=format.name))
    if format.has_header:
        return surveyed
    tld = normal_name(job.options.tld) if job.options.tld else tld_in(job.xml.name)
    return replace(surveyed, envelope=replace(surveyed.envelope, tld=tld))


def _check_link(
    job: VerifyRun, envelope: Envelope, layers: Sequence[Layer], covered: Sequence[Layer]
) -> _Past:
    """Check the deposit against the last of `layers`, and return which earlier deposits can be relied on."""
    before = layers[-1].facts if layers else None
    problems = list(link_problems(envelope, before)) if before else []
    _add(job, iter(problems))
    broken = any(code is codes.CHAIN_BROKEN for code, _ in problems)
    if envelope.type is DepositType.FULL:
        return _Past(None if broken else before, whole_registry=True)
    if layers and layers[0].facts.type is DepositType.FULL and not broken:
        comparable = [other for other in covered if envelope.format in other.facts.formats]
        return _Past(before, whole_registry=True, base=layers, covered=comparable)
    reason = "the deposits that it builds on are not all known"
    skip = partial(job.not_run, reason=reason, type=CheckType.UNKNOWN_BASE)
    if before is None:
        skip("the comparison of prevId and the watermark with the deposit before")
    if job.format.has_header:
        skip("the comparison of the header's counts with the registry's totals")
    skip("the tests of references, names and policies against earlier deposits")
    return _Past(None if broken else before, whole_registry=False)


def _check_contents(dataset: Dataset, surveyed: Manifest, past: _Past, layer: Path | None) -> dict[str, int]:
    job, envelope, before = dataset.job, surveyed.envelope, past.before
    is_full = envelope.type == DepositType.FULL
    tld = (
        envelope.tld or (job.options.tld and normal_name(job.options.tld)) or (before and before.tld) or None
    )
    inherited = before.policies if before and not is_full else ()

    contents = load_xml(dataset, surveyed, inherited)
    _add(job, header_problems(surveyed, contents, job.options.tld))
    # RFC 8909 section 5.2: the deletes of a FULL are ignored.
    definitions = [definition for definition in surveyed.definitions if not (is_full and definition.deletes)]
    if not load_csv(job, dataset, definitions):
        job.not_run(
            "the tests of counts, references, duplicates and CSV values", "some CSV files cannot be read"
        )
        return {}

    if past.base:
        dataset.build_on(past.base)
        check_new_policies(dataset, (rule for rule in contents.rules if rule.policy not in inherited))
        check_covered_changes(dataset, past.covered)
    check_objects(dataset, tld, whole_registry=past.whole_registry)
    warn_of_too_many_child_rows(dataset)
    counts = count_objects(dataset, contents.tags)
    if job.format.has_header and contents.tags[HEADER]:
        check_counts(dataset, envelope, counts, tld, whole_registry=past.whole_registry)
    else:
        reason = "the deposit has no header" if job.format.has_header else "this format has no header"
        job.not_run("the comparison of the objects with the registry's counts", reason)
    if job.options.bulk_type == THIN:
        check_thin_contents(dataset, counts)
    has_epp_params = counts[EPP_PARAMS.xml_uri] > 0
    # The rule is RFC 9022's (section 5.7). The drafts leave the object optional, and bulk data has none.
    if is_full and not has_epp_params and job.format is RFC and job.options.bulk_type is None:
        _check_epp_params_are_not_lost(job, before)

    if layer:
        parquet = job.scratch / "layer.parquet"
        filled = dataset.export(parquet)
        policies = tuple(dict.fromkeys((*inherited, *contents.policies)))
        had_epp_params = job.format is RFC and (has_epp_params or bool(before and before.had_epp_params))
        facts = LayerMetadata(
            envelope.type,
            envelope.id,
            envelope.watermark,
            tld,
            policies,
            had_epp_params,
            filled,
            surveyed.formats,
            envelope.repository or (before.repository if before else None),
        )
        write_layer(layer, parquet, facts)
    return reported(counts, envelope)


def _check_epp_params_are_not_lost(job: VerifyRun, before: LayerMetadata | None) -> None:
    if before is None:
        job.not_run(
            "the test that EPP parameters, once escrowed, stay", "the deposit before this one is unknown"
        )
    elif before.had_epp_params:
        message = "an earlier deposit had the EPP parameters object, and this FULL has none"
        job.findings.add(codes.MISSING_EPP_PARAMS_OBJECT.finding(message, object=EPP_PARAMS.name))


def _add(job: VerifyRun, problems: Problems) -> None:
    for code, message in problems:
        job.findings.add(code.finding(message, object="deposit", file=job.xml.name))
