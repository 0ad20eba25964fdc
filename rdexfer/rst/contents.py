"""The cases about a deposit's contents, rde-04 to rde-15, on top of the ordinary verification."""

from collections.abc import Iterable
from dataclasses import replace

from rdexfer.config import RstInputs
from rdexfer.model import codes
from rdexfer.model.counts import EXCUSED_URIS
from rdexfer.model.envelope import DepositType
from rdexfer.model.findings import FatalFinding, Severity
from rdexfer.model.formats import RFC
from rdexfer.model.objects import CONTACT, DOMAIN, EPP_PARAMS, HOST, IDN_TABLE, NNDN, REGISTRAR
from rdexfer.model.policy import Policy
from rdexfer.reader.manifest import Manifest, read_manifest
from rdexfer.reader.schemas import load_schemas
from rdexfer.rst import cases, declarations
from rdexfer.rst.case_results import CaseResults, Model
from rdexfer.rst.lists import Lists
from rdexfer.rst.models import Models, choose_models, registrant_fields
from rdexfer.rst.rules import Rules, allowed_states
from rdexfer.rst.scan import scan_csv, scan_xml, stray_quotes
from rdexfer.verify import Options, Report
from rdexfer.verify.batch_rules import Scan
from rdexfer.verify.report import CheckType
from rdexfer.verify.run import VerifyRun

# Each object type, its case, and the code for a deposit that has no object of the type.
_KINDS = (
    (DOMAIN, cases.DOMAINS, codes.DOMAIN_OBJECT_MISSING),
    (HOST, cases.HOSTS, codes.HOST_OBJECT_MISSING),
    (CONTACT, cases.CONTACTS, codes.CONTACT_OBJECT_MISSING),
    (REGISTRAR, cases.REGISTRARS, codes.REGISTRAR_OBJECT_MISSING),
    (IDN_TABLE, cases.IDN_TABLES, None),
    (NNDN, cases.NNDNS, None),
    (EPP_PARAMS, cases.EPP_PARAMETERS, codes.MISSING_EPP_PARAMS_OBJECT),
)


def judge_contents(
    results: CaseResults, job: VerifyRun, report: Report, inputs: RstInputs, lists: Lists
) -> None:
    """Run the cases rde-04 to rde-15 on a deposit whose ordinary verification gave `report`."""
    if results.has(codes.FORMAT_UNEXPECTED.name):
        results.not_run(cases.CASES[3:], "the deposit is not in the format that it was to be read in")
        return
    if report.envelope and report.envelope.format != "rfc":
        message = (
            f"the deposit has the format {report.envelope.format}; ICANN takes RFC 8909 and RFC 9022 only"
        )
        results.findings.add(codes.SCHEMA_VALIDATION_ERROR.finding(message, object="deposit"))
        results.remark(cases.SYNTAX, message)
    if results.has(*cases.CRITICAL):
        results.stop_after(cases.SYNTAX, "a critical error in rde-04 ends ICANN's run")
        return
    try:
        manifest = read_manifest(job.xml, lambda _done: job.advance())
        tld = manifest.envelope.tld or job.options.tld
        models, found = _scan(job, report, manifest, inputs, lists)
    except FatalFinding as refusal:
        results.not_run(cases.CASES[3:], f"the deposit cannot be read: {refusal.finding.message}")
        return

    results.models["data_model"] = Model(models.data, inputs.data_model is None)
    results.models["host_model"] = Model(models.host, inputs.host_model is None)
    _skip_cases(results, manifest, models, found, lists)
    # The ordinary verifier gives no counts when it has not come to its tests across objects.
    if not report.counts and (found.counts or manifest.definitions):
        reason = "a part of the deposit cannot be read"
        results.mark_partial(
            [cases.SYNTAX], "the rest of the files, and the test for objects in both models", reason
        )
        results.not_run([cases.COUNTS], reason)
        results.mark_partial((case for _, case, _ in _KINDS), "the tests of references and repeats", reason)
    else:
        results.findings.extend(stray_quotes(job, manifest))
    _check_declarations(results, report, manifest, models, found, lists)
    _check_objects(results, found, lists)
    _note_gaps(results, report, tld, inputs, models, lists)


def likely_rules(manifest: Manifest, options: Options, inputs: RstInputs, lists: Lists) -> Rules | None:
    """Return the rules that a deposit will most likely need, or None if the suite will not read it."""
    if manifest.format is not RFC or manifest.envelope.type is not DepositType.FULL:
        return None
    return _rules(manifest, options, choose_models(inputs, {}, manifest, manifest.likely_policies), lists)


def _rules(manifest: Manifest, options: Options, models: Models, lists: Lists) -> Rules:
    envelope, states = manifest.envelope, allowed_states(load_schemas(options.schemas, RFC))
    return Rules(states, envelope.tld or options.tld, envelope.watermark, models, lists)


def _scan(
    job: VerifyRun, report: Report, manifest: Manifest, inputs: RstInputs, lists: Lists
) -> tuple[Models, Scan]:
    """Return the registry's models, and what the rules for those models find in the objects."""

    def rules_for(policies: Iterable[Policy]) -> Rules:
        return _rules(manifest, job.options, choose_models(inputs, report.counts, manifest, policies), lists)

    if report.extra:
        applied, in_xml = report.extra
    else:
        applied = rules_for(manifest.likely_policies)
        in_xml = scan_xml(job, manifest, applied)
    # A policy between the objects may point to another data model, which costs a second reading.
    rules, found = rules_for(in_xml.policies), Scan()
    found.add(in_xml if rules == applied else scan_xml(job, manifest, rules))
    scan_csv(job, manifest, rules, found)
    return rules.models, found


def _skip_cases(results: CaseResults, manifest: Manifest, models: Models, found: Scan, lists: Lists) -> None:
    if not models.has_hosts:
        results.skip(cases.HOSTS, "the host model is attributes")
    if not models.has_contacts:
        results.skip(cases.CONTACTS, "the data model is minimum")
    uses_tables = (
        found.count(IDN_TABLE) or IDN_TABLE.name in found.unread or results.has(*cases.IDN_TABLES.codes)
    )
    if lists.idn_tables == frozenset() and not uses_tables:
        results.skip(cases.IDN_TABLES, "the TLD has no IDN tables")
    if not registrant_fields(manifest):
        results.skip(cases.IS_REQUIRED, "no domain is in the CSV model")
    elif not found.counts[DOMAIN.name, "xml"]:
        results.skip(cases.POLICIES, "no domain is in the XML model")


def _check_declarations(
    results: CaseResults, report: Report, manifest: Manifest, models: Models, found: Scan, lists: Lists
) -> None:
    findings = [
        *declarations.object_types(manifest, models, bool(lists.idn_tables)),
        *declarations.unlisted_objects(manifest, report),
        *declarations.is_required_attributes(manifest, models),
    ]
    if not results.is_aside(cases.POLICIES):
        findings += declarations.policy_objects(found.policies, models)
        declarations.remark_on_prefixes(results, found.policies)
    for finding in findings:
        results.findings.add(finding)
    counted = {count.uri for count in manifest.envelope.counts}
    if uneven := (counted ^ set(manifest.menu)) & EXCUSED_URIS:
        text = f"excused here, and perhaps not by ICANN: {', '.join(sorted(uneven))} in only menu or header"
        results.remark(cases.OBJECT_TYPES, text)


def _check_objects(results: CaseResults, found: Scan, lists: Lists) -> None:
    results.findings.extend(found.findings)
    for kind, case, none_at_all in _KINDS:
        if refusal := found.unread.get(kind.name):
            reason = f"of {refusal.file}: {refusal.message}"
            results.mark_partial([case], f"the tests of each {kind.name} in CSV", reason)
            if not results.has(refusal.code):  # the verifier has accepted the files
                results.findings.add(replace(refusal, severity=Severity.WARNING))
        elif none_at_all and not (
            found.count(kind) or results.is_aside(case) or results.has(none_at_all.name)
        ):
            results.findings.add(none_at_all.finding(f"the deposit has no {kind.name}", object=kind.name))
    if lists.idn_tables and IDN_TABLE.name not in found.unread:
        for id in sorted(lists.idn_tables - found.idn_tables):
            message = "the TLD has this IDN table, and the deposit has no object for it"
            results.findings.add(codes.IDN_OBJECT_MISSING.finding(message, object=f"{IDN_TABLE.name} {id}"))


def _note_gaps(
    results: CaseResults, report: Report, tld: str | None, inputs: RstInputs, models: Models, lists: Lists
) -> None:
    """Note the parts of cases that could not be run, each with its reason."""
    with_roids = (cases.DOMAINS, cases.HOSTS, cases.CONTACTS)
    for listed, what, needing in (
        (lists.repository_ids, "repository ids", with_roids),
        (lists.registrar_ids, "registrar ids", (cases.REGISTRARS,)),
        (lists.epp_extensions, "EPP extensions", (cases.EPP_PARAMETERS,)),
        (lists.idn_tables, "the TLD's IDN tables", (cases.OBJECT_TYPES, cases.IDN_TABLES)),
    ):
        if listed is None:
            results.mark_partial(needing, f"the comparison with the list of {what}", "none was given")
    # These cases ask whether the deposit fits the model, which it will if the model was read from it.
    if inputs.data_model is None:
        fitting = (cases.OBJECT_TYPES, cases.POLICIES, cases.IS_REQUIRED)
        results.mark_partial(
            fitting, "the comparison with the data model", f"none was given; {models.data} was inferred"
        )
    if inputs.host_model is None:
        reason = f"none was given; {models.host} was inferred"
        results.mark_partial([cases.OBJECT_TYPES], "the comparison with the host model", reason)
    if tld is None:
        results.mark_partial(with_roids[:2], "the tests of names against the TLD", "the deposit names no TLD")
    if results.has(codes.HEADER_MISSING.name):
        results.mark_partial([cases.COUNTS], "the comparison of counts", "the deposit has no header")
    if any(check.type is CheckType.HEADER_COUNT for check in report.skipped):
        results.mark_partial(
            [cases.COUNTS], "some counts by rcdn or registrarId", "their objects have neither"
        )
    if results.has(codes.POLICY_NOT_EVALUATED.name):
        results.mark_partial([cases.POLICIES], "the reading of some policies", "they are not plain paths")
