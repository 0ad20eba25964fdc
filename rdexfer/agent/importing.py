"""Imports deposits from another archive, through the same steps as an upload. It can be run again."""

import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import groupby
from pathlib import Path
from typing import Any

from rdexfer import clock
from rdexfer.agent import intake, replays
from rdexfer.agent.copies import Copies
from rdexfer.agent.import_source import Candidate, CheckedRelease, ImportSource, missing_files, read_release
from rdexfer.agent.inbox import UploadChanged
from rdexfer.agent.verdicts import VerdictRecorder
from rdexfer.archive.consistency import require_current, require_current_trail
from rdexfer.archive.resupply import resupply
from rdexfer.context import AgentContext, operator
from rdexfer.errors import BadDeposit, ClockDisagrees, ConfigError, Retryable, explain
from rdexfer.files import private_dir
from rdexfer.ledger import ReceivedDeposit, ReceivedState, events, received_deposits
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding, Finding, Severity
from rdexfer.model.names import name_in
from rdexfer.openpgp.base import NoSecretKey
from rdexfer.pipeline.sealed import misnamed, open_sealed
from rdexfer.ryde.as_signed import AsSigned, FormerSigners, checking_as_signed
from rdexfer.service.jobs import BUSY_RETRY_SECONDS

TURN_SECONDS = 30  # after this long with a TLD's lock, the import lets the daemon have it


class ImportOutcome(StrEnum):
    """What became of a deposit. The values appear in JSON output and in the audit trail."""

    IMPORTED = "imported"  # archived with a verdict, which may be a rejection
    SKIPPED = "skipped"  # nothing needed doing
    REFUSED = "refused"  # not archived, for a fault of its files
    MISSING = "missing"  # a manifest lists it, but it is not there
    DEFERRED = "deferred"  # not archived, for a cause on this machine; a later run may succeed


@dataclass(frozen=True)
class ImportResult:
    """The outcome for one deposit, or for one file or folder that could not be used."""

    outcome: ImportOutcome
    path: Path
    reason: str = ""
    code: str | None = None
    deposit: ReceivedDeposit | None = None  # its record in this archive
    is_excused: bool = False  # a correction is accepted, or the releasing agent had rejected it too

    @property
    def is_fault(self) -> bool:
        """Whether the history is less complete here than it was at its source."""
        if self.outcome in (ImportOutcome.REFUSED, ImportOutcome.MISSING):
            return True
        deposit = self.deposit
        if deposit is None or not deposit.imported or deposit.replaced or self.is_excused:
            return False
        is_faulty = deposit.state in (ReceivedState.REJECTED, ReceivedState.HELD)
        return is_faulty and not deposit.is_formerly_accepted

    @property
    def cause(self) -> str:
        """Say why the deposit was not imported, or else why it is not accepted."""
        if self.deposit and (self.outcome is ImportOutcome.IMPORTED or self.is_fault):
            for finding in self.deposit.findings:
                if finding.severity is Severity.ERROR or finding.code == codes.BASE_NOT_ACCEPTED.name:
                    return "; ".join(filter(None, (self.reason, str(finding))))
        return f"{self.code}: {self.reason}" if self.code else self.reason


@dataclass(frozen=True)
class ImportSummary:
    """The releases that were found, and every outcome, with each deposit's verdict at the end."""

    releases: list[CheckedRelease]
    results: list[ImportResult]

    @property
    def counts(self) -> dict[str, int]:
        found = Counter(result.outcome for result in self.results)
        return {outcome.value: found[outcome] for outcome in ImportOutcome}

    @property
    def exit_status(self) -> int:
        if any(result.outcome is ImportOutcome.DEFERRED for result in self.results):
            return Retryable.exit_status
        return BadDeposit.exit_status if any(result.is_fault for result in self.results) else 0


def describe_release(release: CheckedRelease) -> dict[str, Any]:
    """Return what identifies a release, as JSON values."""
    about = {"folder": str(release.folder), "agent": release.manifest.agent, "tld": release.manifest.tld}
    return about | {"signer": release.signer, "manifest_sha256": release.sha256}


# Called after each deposit with the number done, the total and the result.
OnResult = Callable[[int, int, ImportResult], None]


def import_tree(
    context: AgentContext, root: Path, depositor: str, former: FormerSigners, on_result: OnResult
) -> ImportSummary:
    """Import the depositor's deposits from the tree below `root`, which is only read."""
    config = context.config
    if depositor not in config.depositors:
        raise ConfigError(
            f"there is no depositor {depositor}; found {', '.join(config.depositors) or 'none'}"
        )
    source = ImportSource.scan(root, depositor)
    if not (source.uploads or source.manifests or source.unreadable):
        raise ConfigError(f"there is no .ryde or .sig file below {root}")
    pinned = {signer for tld in config.depositors[depositor].tlds for signer in config.signers_of(tld)}
    with checking_as_signed(context.engine, context.scratch, pinned, former, source.key_files) as checker:
        releases = [read_release(path, checker, checker.signers(pinned)) for path in source.manifests]
        results = list(_absences(source, releases))
        incomplete = {result.path for result in results}
        own = []
        for candidate in source.candidates(releases):
            if result := _ruled_out(context, candidate, incomplete):
                results.append(result)
            else:
                own.append(candidate)
        if not own and all(result.outcome is ImportOutcome.SKIPPED for result in results):
            raise ConfigError(f"no deposit below {root} is of a TLD of {depositor}")
        about: dict[str, Any] = {"party": depositor, "source": str(root.absolute()), "by": operator()}
        _announce(context, about, former, releases)
        ruled_out = len(results)
        for tld, group in groupby(own, _tld_of):
            with closing(_import_tld(context, checker, tld, deque(group))) as each:
                for result in each:
                    results.append(result)
                    on_result(len(results) - ruled_out, len(own), result)
    summary = ImportSummary(releases, _with_final_verdicts(context, results))
    with context.ledger.write() as db:
        events.append(db, "import-finished", **about, counts=summary.counts)
    return summary


def _tld_of(candidate: Candidate) -> str:
    assert candidate.upload.name is not None
    return candidate.upload.name.tld


def _announce(
    context: AgentContext, about: dict[str, Any], former: FormerSigners, releases: list[CheckedRelease]
) -> None:
    """Record which signers and releases are trusted, before the first of them is archived."""
    details: dict[str, Any] = {
        "signers": former.fingerprints,
        "accept_revoked": former.accept_revoked,
        "releases": list(map(describe_release, releases)),
    }
    require_current_trail(context)  # or this event could take the number of an archived one
    with context.ledger.write() as db:
        events.append(db, "import", **about | details)


def _absences(source: ImportSource, releases: list[CheckedRelease]) -> Iterator[ImportResult]:
    """Yield a result for each folder that was not read, and for what is missing from a release."""
    for error in source.unreadable:
        yield ImportResult(ImportOutcome.DEFERRED, Path(error.filename), explain(error))
    for link in source.links:
        yield ImportResult(ImportOutcome.SKIPPED, link, "links to folders are not followed")
    present = {file.path for upload in source.uploads for file in upload.files}
    for release in releases:
        for path in missing_files(release, present):
            yield ImportResult(
                ImportOutcome.MISSING, path, "the manifest lists it", codes.ARCHIVE_FILE_ABSENT.name
            )
        for entry in release.manifest.not_released:
            outcome = ImportOutcome.SKIPPED if entry.was_rejected else ImportOutcome.MISSING
            reason = f"it was {entry.state}, and could not be released: {entry.reason}"
            yield ImportResult(outcome, release.folder / f"{entry.name}.ryde", reason)


def _refused(candidate: Candidate, finding: Finding) -> ImportResult:
    return ImportResult(ImportOutcome.REFUSED, candidate.path, finding.message, finding.code)


def _ruled_out(context: AgentContext, candidate: Candidate, missing: set[Path]) -> ImportResult | None:
    """Return the result for a deposit that need not be read at all, or None if it must be."""
    upload, release, entry = candidate.upload, candidate.release, candidate.entry
    if upload.files[0].extension is None:
        return ImportResult(ImportOutcome.REFUSED, candidate.path, "it is a link, or not a regular file")
    if upload.name is None:
        return _refused(candidate, misnamed(candidate.path.name, None))
    owner = context.config.depositor_of.get(upload.name.tld)
    if owner is None:
        message = f"no depositor has the TLD {upload.name.tld}; add it to the `tlds` of {upload.depositor}"
        return _refused(candidate, codes.TLD_NOT_PERMITTED.finding(message))
    if owner != upload.depositor:
        return ImportResult(ImportOutcome.SKIPPED, candidate.path, f"{upload.name.tld} is a TLD of {owner}")
    if release is None:
        return None
    if entry is None:
        return _refused(candidate, codes.NOT_AS_RELEASED.finding("the manifest does not list it"))
    if any(release.folder / file.name in missing for file in entry.files):
        return _refused(candidate, codes.INCOMPLETE_UPLOAD.finding("one of its files is missing"))
    return None


def _import_tld(
    context: AgentContext, checker: AsSigned, tld: str, queue: deque[Candidate]
) -> Generator[ImportResult, None, None]:
    """Import one TLD's deposits, in turns between which a daemon can receive its uploads."""
    while queue:
        with context.locked(tld) as locked:
            require_current(locked, tld, locked=True)
            recorder = VerdictRecorder(locked, tld)
            turn_ends = time.monotonic() + TURN_SECONDS
            while queue:
                yield _attempt(locked, recorder, checker, queue.popleft())
                if time.monotonic() >= turn_ends:
                    break
            recorder.catch_up()
        if queue and _has_uploads(context, tld):
            time.sleep(2 * BUSY_RETRY_SECONDS)


def _has_uploads(context: AgentContext, tld: str) -> bool:
    inbox = context.config.depositors[context.config.depositor_of[tld]].inbox
    names = (name_in(path.stem) for path in inbox.glob("*"))
    return any(name is not None and name.tld == tld for name in names)


def _attempt(
    context: AgentContext, recorder: VerdictRecorder, checker: AsSigned, candidate: Candidate
) -> ImportResult:
    """Import one deposit. A fault that would stop the others too, such as a full disk, is raised."""
    try:
        with private_dir(context.scratch) as wire:
            result = _import(context, recorder, checker, candidate, Copies(context, candidate.upload, wire))
    except FatalFinding as error:
        return _refused(candidate, error.finding)
    except NoSecretKey as error:
        return ImportResult(ImportOutcome.DEFERRED, candidate.path, str(error), codes.UNKNOWN_RECIPIENT.name)
    except ClockDisagrees as error:
        return ImportResult(ImportOutcome.DEFERRED, candidate.path, str(error))
    except UploadChanged:
        return ImportResult(ImportOutcome.DEFERRED, candidate.path, "it changed while it was being read")
    except OSError as error:
        if all(str(error.filename) != str(file.path) for file in candidate.upload.files):
            raise
        return ImportResult(ImportOutcome.DEFERRED, candidate.path, explain(error))
    return replace(result, is_excused=candidate.entry is not None and candidate.entry.state == "rejected")


def _import(
    context: AgentContext, recorder: VerdictRecorder, checker: AsSigned, candidate: Candidate, copies: Copies
) -> ImportResult:
    upload, config = candidate.upload, context.config
    assert upload.name is not None
    if known := replays.known_bytes(recorder, upload, copies):
        if known.state is not ReceivedState.EXPIRED:
            resupply(context, recorder.archive, known, copies.folder, list(copies.digests.values()))
            with context.ledger.read() as db:
                recorder.reload(db)
        return _already_here(candidate, known)
    _require_as_released(candidate, copies)
    signed = copies.authenticate(checker.signers(config.signers_of(upload.name.tld)), as_signed=checker)
    files = intake.signed_files(copies, signed)
    deposit = intake.arrival(upload, upload.name, signed, [copies.digests[file] for file in files])
    # When it reached the first agent is not known, and it was never due here.
    deposit = replace(deposit, imported=clock.now(), delivered_at=None)
    with private_dir(context.scratch) as plain:
        opened = open_sealed(context.engine, signed, [file.path.name for file in files], plain, config.limits)
        deposit, xml = intake.with_contents(deposit, opened)
        if same := replays.same_contents(recorder, deposit):
            return _already_here(candidate, same)
        _require_no_live_revision(recorder, deposit)
        if candidate.entry is not None and candidate.entry.was_rejected:
            # It must not take the place of the revision that the later deposits were built on.
            rejection = codes.REJECTED_BY_AGENT.finding("the agent that released it had rejected it")
            deposit = replace(deposit, findings=(*deposit.findings, rejection))
        deposit = recorder.verdict(deposit, xml, signed_at=signed.signed_at)
        intake.archive(recorder, deposit, signed, copies.folder, checker.engine.keyring)
    recorded = next(other for other in recorder.deposits if other.key == deposit.key)
    return ImportResult(ImportOutcome.IMPORTED, candidate.path, deposit=recorded)


def _already_here(candidate: Candidate, deposit: ReceivedDeposit) -> ImportResult:
    if deposit.state is ReceivedState.EXPIRED:
        reason = "this archive had it and has removed it"
    else:
        reason = "it is already in the archive"
    return ImportResult(ImportOutcome.SKIPPED, candidate.path, reason, deposit=deposit)


def _require_as_released(candidate: Candidate, copies: Copies) -> None:
    """Compare the private copies of a released deposit's files with the digests in the manifest."""
    if candidate.release is None or candidate.entry is None:
        return
    listed = {candidate.release.folder / file.name: file for file in candidate.entry.files}
    for file in candidate.upload.files:
        expected = listed.get(file.path)
        if expected is None:
            raise FatalFinding(codes.NOT_AS_RELEASED.finding(f"the manifest does not list {file.path.name}"))
        if expected.size == file.status.st_size:
            copies.take(file)
            if copies.digests[file].sha256 == expected.sha256:
                continue
        message = f"{file.path.name} does not have the size and SHA-256 that the manifest gives"
        raise FatalFinding(codes.NOT_AS_RELEASED.finding(message))


def _require_no_live_revision(recorder: VerdictRecorder, deposit: ReceivedDeposit) -> None:
    """Refuse to replace or supersede a deposit from the inbox, whose sender has a receipt for it."""
    for other in recorder.deposits:
        is_live = not other.imported and not other.replaced
        if is_live and other.date_and_type == deposit.date_and_type and other.revision <= deposit.revision:
            message = f"it would take the place of {other.name}, which came through the inbox; send it there"
            raise FatalFinding(codes.REVISION_CONFLICT.finding(message))


def _with_final_verdicts(context: AgentContext, results: list[ImportResult]) -> list[ImportResult]:
    """Return the results with each deposit's present row, since a later one may have changed its verdict."""
    with context.ledger.read() as db:
        tlds = {result.deposit.tld for result in results if result.deposit}
        rows = {deposit.key: deposit for tld in tlds for deposit in received_deposits.of_tld(db, tld)}
    good: dict[tuple[str, object], int] = {}
    for row in rows.values():
        if row.state is ReceivedState.ACCEPTED:
            good[row.tld, row.date_and_type] = max(row.revision, good.get((row.tld, row.date_and_type), 0))
    final = []
    for result in results:
        if result.deposit:
            row = rows[result.deposit.key]
            is_corrected = good.get((row.tld, row.date_and_type), -1) > row.revision
            result = replace(result, deposit=row, is_excused=result.is_excused or is_corrected)
        final.append(result)
    return final
