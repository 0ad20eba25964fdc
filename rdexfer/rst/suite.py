"""Runs ICANN's suite on the ordinary verifier's report, and returns a report with the cases."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

from rdexfer.config import RstInputs
from rdexfer.model import codes
from rdexfer.model.envelope import DepositType
from rdexfer.model.findings import Severity
from rdexfer.model.names import CHAIN_TYPES, bulk_type_in
from rdexfer.progress import Progress
from rdexfer.reader.manifest import Manifest
from rdexfer.rst import cases
from rdexfer.rst.case_results import CaseResults, RstReport
from rdexfer.rst.contents import judge_contents, likely_rules
from rdexfer.rst.lists import Lists
from rdexfer.rst.rules import Rules
from rdexfer.rst.sealed_cases import run_sealed_cases
from rdexfer.ryde.opening import Opening
from rdexfer.verify import Options, Report
from rdexfer.verify.run import VerifyRun, private_folder

Outcome = tuple[Report, Opening | None]  # with the opening, if the deposit was sealed


class Suite:
    """Runs ICANN's acceptance tests on deposits that have been verified.

    In a `rehearsal` of ICANN's test, the operator's severities do not apply to ICANN's codes, a chain
    without a FULL fails, and so does a deposit with objects that are too large to be tested.
    """

    def __init__(self, inputs: RstInputs, options: Options, *, rehearsal: bool = False) -> None:
        self._inputs = inputs
        self._options = options
        self._rehearsal = rehearsal

    def with_rules(self, options: Options) -> Options:
        """Return options under which the verifier applies the suite's rules as it reads a FULL's XML.

        That saves the suite a reading of its own, and keeps one fault from being reported under two codes.
        """

        def rules(manifest: Manifest) -> Rules | None:
            return likely_rules(manifest, options, self._inputs, self._lists)

        return replace(options, extra_rules=rules)

    @cached_property
    def _lists(self) -> Lists:
        return Lists.load(self._inputs)

    def apply(self, report: Report, type: str, progress: Progress) -> RstReport:
        """Run the suite on a deposit's XML if `type`, the type in its name, is "full"."""
        if type != "full":
            return self._pass_over(report, type)
        return self._run(report, None, (), progress)

    def apply_to_chain(
        self, outcomes: Sequence[Outcome], tlds: Collection[str], progress: Progress
    ) -> list[Outcome]:
        """Run the suite on each FULL of a chain. A sealed one must be for one of `tlds`."""
        types = [_type_of(*outcome) for outcome in outcomes]
        run_on_all = self._rehearsal and "full" not in types
        marked: list[Outcome] = []
        for (report, opening), type in zip(outcomes, types, strict=True):
            if type == "full" or run_on_all:
                marked.append((self._run(report, opening, tlds, progress), opening))
            else:
                marked.append((self._pass_over(report, type), opening))
        return marked

    def _pass_over(self, report: Report, type: str) -> RstReport:
        """Return `report` with every case marked as not run."""
        results = CaseResults(report)
        results.not_run(cases.CASES, f"the suite is for a full deposit, and the type is {type}")
        return results.report(self._options.severities)

    def _run(
        self, report: Report, opening: Opening | None, tlds: Collection[str], progress: Progress
    ) -> RstReport:
        results, envelope = CaseResults(report), report.envelope
        results.add_icann_aliases()
        if opening:
            run_sealed_cases(results, opening, tlds)
        if envelope and envelope.type != DepositType.FULL:
            if not results.has(codes.INVALID_FILENAME.name):
                message = f"the deposit's type is {envelope.type}, and ICANN tests a FULL"
                results.findings.add(codes.INVALID_FILENAME.finding(message, file=report.file.name))
            results.stop_after(cases.DECRYPTION, "the deposit is not a FULL")
        if not opening:
            reason = "only the XML is at hand, and not the sealed pair"
            if not results.has(codes.INVALID_FILENAME.name):
                results.not_run([cases.FILE_NAME], reason)
            results.not_run([cases.SIGNATURE, cases.DECRYPTION], reason)
        if not results.is_aside(cases.IS_REQUIRED):
            self._run_content_cases(results, report, opening, progress)
        severities = dict(self._options.severities)
        if self._rehearsal:
            icann_codes = {code for case in cases.CASES for code in case.codes}
            severities = {code: level for code, level in severities.items() if code not in icann_codes}
            severities[codes.CONTENT_LIMIT_EXCEEDED.name] = Severity.ERROR
        return results.report(severities)

    def _run_content_cases(
        self, results: CaseResults, report: Report, opening: Opening | None, progress: Progress
    ) -> None:
        xml, options, lists = report.file, self._options, self._lists
        if opening and opening.unsealed:
            xml, options = opening.unsealed.xml, replace(options, scratch=opening.work)
        with private_folder(options) as scratch:
            run = VerifyRun(xml, options, scratch)
            run.run(lambda: judge_contents(results, run, report, self._inputs, lists), progress)


def _type_of(report: Report, opening: Opening | None) -> str:
    """Return the deposit's type in lower case, or "full" if it is unknown, so that the suite runs and fails.

    The name decides for a bulk data file, whose contents say FULL.
    """
    named = opening.name.type if opening and opening.name else bulk_type_in(report.file.name) or "full"
    return report.envelope.type.lower() if report.envelope and named in CHAIN_TYPES else named
