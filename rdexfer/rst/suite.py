"""A run of the suite, from the ordinary verifier's report to one with cases."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from rdexfer.config import RstInputs
from rdexfer.model import codes
from rdexfer.model.envelope import DepositType
from rdexfer.model.names import CHAIN_TYPES
from rdexfer.progress import Progress
from rdexfer.rst import cases
from rdexfer.rst.case_results import CaseResults, RstReport
from rdexfer.rst.contents import judge_contents
from rdexfer.rst.lists import Lists
from rdexfer.rst.sealed_cases import judge_wrapping
from rdexfer.ryde.opening import Opening
from rdexfer.verify import Options, Report
from rdexfer.verify.run import VerifyRun, private_folder

Outcome = tuple[Report, Opening | None]  # with the opening, if the deposit was sealed


class Suite:
    """In a `rehearsal` of ICANN's test, neither the operator's severities nor the lack of a FULL excuses."""

    def __init__(self, inputs: RstInputs, options: Options, *, rehearsal: bool = False) -> None:
        self._inputs = inputs
        self._options = options
        self._rehearsal = rehearsal

    def apply(self, report: Report, type: str, progress: Progress) -> RstReport:
        """To the XML of a deposit that has `type` in its name."""
        return self._judge(report, None, (), progress) if type == "full" else self._pass_over(report, type)

    def apply_to_chain(
        self, outcomes: Sequence[Outcome], tlds: Collection[str], progress: Progress
    ) -> list[Outcome]:
        """Each FULL of a chain. A sealed one must be for one of `tlds`."""
        types = [_type_of(*outcome) for outcome in outcomes]
        judge_all = self._rehearsal and "full" not in types
        return [
            (self._judge(report, opening, tlds, progress), opening)
            if type == "full" or judge_all
            else (self._pass_over(report, type), opening)
            for (report, opening), type in zip(outcomes, types, strict=True)
        ]

    def _pass_over(self, report: Report, type: str) -> RstReport:
        sheet = CaseResults(report)
        sheet.not_run(cases.CASES, f"the suite is for a full deposit, and the type is {type}")
        return sheet.report(self._options.severities)

    def _judge(
        self, report: Report, opening: Opening | None, tlds: Collection[str], progress: Progress
    ) -> RstReport:
        sheet, envelope = CaseResults(report), report.envelope
        sheet.restate()
        if opening:
            judge_wrapping(sheet, opening, tlds)
        if envelope and envelope.type != DepositType.FULL:
            if not sheet.has(codes.INVALID_FILENAME.name):
                message = f"the deposit's type is {envelope.type}, and ICANN tests a FULL"
                sheet.findings.add(codes.INVALID_FILENAME.finding(message, file=report.file.name))
            sheet.stop_after(cases.DECRYPTION, "the deposit is not a FULL")
        if not opening:
            first = int(sheet.has(codes.INVALID_FILENAME.name))
            sheet.not_run(cases.CASES[first:3], "only the XML is at hand, and not the sealed pair")
        if not sheet.is_aside(cases.IS_REQUIRED):
            self._judge_contents(sheet, report, opening, progress)
        icanns = {code for case in cases.CASES for code in case.codes} if self._rehearsal else set()
        return sheet.report({c: level for c, level in self._options.severities.items() if c not in icanns})

    def _judge_contents(
        self, sheet: CaseResults, report: Report, opening: Opening | None, progress: Progress
    ) -> None:
        xml, options, lists = report.file, self._options, Lists.load(self._inputs)
        if opening and opening.unsealed:
            xml, options = opening.unsealed.xml, replace(options, scratch=opening.work)
        with private_folder(options) as scratch:
            job = VerifyRun(xml, options, scratch)
            job.run(lambda: judge_contents(sheet, job, report, self._inputs, lists), progress)


def _type_of(report: Report, opening: Opening | None) -> str:
    """A bulk data file is a FULL by its contents. What cannot be told is judged, and so fails."""
    named = opening.name.type if opening and opening.name else "full"
    return report.envelope.type.lower() if report.envelope and named in CHAIN_TYPES else named
