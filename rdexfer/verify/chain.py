"""Verifies plain files as one chain. `model.chain` decides what each of them builds on."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from rdexfer.model import codes
from rdexfer.model.chain import Chain, Gap, Outcome, order
from rdexfer.model.envelope import DepositType
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.progress import Progress, no_progress
from rdexfer.reader.deposit_file import DepositFile
from rdexfer.reader.manifest import read_manifest
from rdexfer.verify.report import CheckType, Options, Report, SkippedCheck
from rdexfer.verify.run import private_folder
from rdexfer.verify.steps import DEFAULT_OPTIONS, verify


def verify_chain(
    files: Sequence[Path],
    options: Options = DEFAULT_OPTIONS,
    progress: Progress = no_progress,
    *,
    revisions: Mapping[Path, int] | None = None,
) -> list[Report]:
    """Verify `files`, given in any order. Return a report for each: oldest first, then the unreadable ones.

    `revisions` gives the revision of each file that was unpacked from a sealed deposit.
    """
    files = list({file.resolve(): file for file in files}.values())
    if len(files) == 1:
        return [verify(files[0], options, progress=progress)]
    deposits, unreadable = [], []
    for file in files:
        try:
            manifest = read_manifest(file, lambda _done: progress(0), options.format)
            deposits.append(DepositFile(file, manifest, (revisions or {}).get(file)))
        except FatalFinding:
            unreadable.append(file)
    reports = list(ChainVerification(deposits, options, progress).reports.values())
    return reports + [verify(file, options, progress=progress) for file in unreadable]


class ChainVerification:
    """Verifies each of some deposits on its base, and keeps the reports and the resulting chain."""

    def __init__(self, deposits: Sequence[DepositFile], options: Options, progress: Progress) -> None:
        self.reports: dict[DepositFile, Report] = {}
        self._deposits = sorted(deposits, key=lambda deposit: (order(deposit), deposit.key))
        self._outcomes: dict[DepositFile, Outcome] = {}
        self._layers: dict[DepositFile, Path] = {}
        with private_folder(options) as folder:
            for number, deposit in enumerate(self.chain.in_verification_order(), 1):
                layer = folder / f"{number}.layer" if number < len(deposits) else None
                self._verify(deposit, options, layer, progress)

    @property
    def chain(self) -> Chain[DepositFile]:
        """The chain according to the verifications so far."""
        return Chain(self._deposits, lambda deposit: self._outcomes.get(deposit, Outcome.UNAVAILABLE))

    def _verify(self, deposit: DepositFile, options: Options, layer: Path | None, progress: Progress) -> None:
        place = self.chain.resolve(deposit)
        # Deposits whose FULL is not among the files are still compared with each other.
        unfailed = {d for d in self._layers if self.reports[d].ok}
        partial = Chain(self._deposits, lambda d: Outcome.PASSED if d in unfailed else Outcome.UNAVAILABLE)
        bases, previous = partial.bases(deposit) if place.gap else place.bases, partial.before(deposit)
        if place.gap and bases and bases[0].deposit_type is DepositType.FULL:
            bases = ()  # an INCR that would pass over a failed FULL
        report = self.reports[deposit] = verify(
            deposit.xml,
            options,
            base=[self._layers[base] for base in bases],
            covered=[self._layers[other] for other in place.covered],
            previous=self._layers[previous] if previous else None,
            layer=layer,
            known=list(self._chain_findings(deposit, place.gap)),
            progress=progress,
        )
        obstacle = place.gap.obstacle if place.gap else None
        if obstacle is not None and (obstacle not in self.reports or not self.reports[obstacle].is_verified):
            skipped = SkippedCheck(
                CheckType.FAILED_BASE, "the tests against the base", f"{obstacle.name} has failed"
            )
            report.skipped = (*report.skipped, skipped)
        if layer and layer.exists():
            self._layers[deposit] = layer
        if not report.ok:
            self._outcomes[deposit] = Outcome.FAILED
        elif place.gap is None:
            self._outcomes[deposit] = Outcome.PASSED

    def _chain_findings(self, deposit: DepositFile, gap: Gap[DepositFile] | None) -> Iterator[Finding]:
        """Report what only the other files show: a conflicting revision, another repository, or a gap."""
        if rival := _rival_of(deposit, self._deposits):
            message = f"{rival.xml} differs from it, yet both are revision {deposit.revision} of {deposit}"
            yield codes.REVISION_CONFLICT.finding(message, object="deposit", file=deposit.xml.name)
        # A daemon takes a FULL as a new start. Files that are given together must be of one repository.
        first, own = self._deposits[0].envelope.repository, deposit.envelope.repository
        both_tlds = deposit.envelope.tld and self._deposits[0].envelope.tld  # `link_problems` compares those
        if deposit.deposit_type is DepositType.FULL and first and own and own != first and not both_tlds:
            message = f"it is of the {own}, and {self._deposits[0].name} is of the {first}"
            yield codes.CHAIN_BROKEN.finding(message, object="deposit", file=deposit.xml.name)
        if gap is None:
            return
        if gap.obstacle is not None:
            message = f"it builds on {gap.needs}, which has not passed with its whole chain"
            yield codes.BASE_NOT_ACCEPTED.finding(message, object="deposit", file=deposit.xml.name)
        elif self._should_have_its_base(deposit):
            message = f"it builds on {gap.needs}, which is not among the files"
            yield codes.CHAIN_BROKEN.finding(message, object="deposit", file=deposit.xml.name)

    def _should_have_its_base(self, deposit: DepositFile) -> bool:
        """Tell whether a missing base is a fault. The files may begin anywhere, but must have no gap."""
        earlier = [other for other in self._deposits if other.watermark < deposit.watermark]
        if deposit.deposit_type is DepositType.INCR:
            return any(other.deposit_type is DepositType.FULL for other in earlier)
        is_revision = [(other.date, other.prev_id) == (deposit.date, deposit.prev_id) for other in earlier]
        return deposit.prev_id is not None and not all(is_revision)


def _rival_of(deposit: DepositFile, deposits: Sequence[DepositFile]) -> DepositFile | None:
    """Return a file with other contents that claims to be the same revision of the same deposit."""

    def identity(each: DepositFile) -> object:
        return order(each), each.prev_id if each.deposit_type is DepositType.DIFF else None

    same = (other for other in deposits if other is not deposit and identity(other) == identity(deposit))
    return next((other for other in same if not other.is_copy_of(deposit)), None)
