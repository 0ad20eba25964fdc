"""Makes each week's thin file from a TLD's exports (Specification 4, section 3.1).

The file goes into `made_thin_dir`, from where it is sent like any other export. Only the current week's is
made and kept. A hidden record beside it says what it was made from.
"""

import logging
import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cache
from pathlib import Path

from rdexfer import __version__, clock, stored
from rdexfer.bulk import make_thin_file
from rdexfer.config import RegistryConfig, Tld
from rdexfer.config.values import WEEKDAYS
from rdexfer.context import RegistryContext
from rdexfer.durable import durable_write, make_dirs, sweep_temporaries, write_bytes
from rdexfer.errors import BadDeposit, Retryable
from rdexfer.files import combined_sha256, private_dir, stamp
from rdexfer.ledger import SentDeposit, SentState, events, exports, sent_deposits, tlds
from rdexfer.ledger.exports import Export
from rdexfer.model.chain import Chain, Outcome
from rdexfer.model.envelope import DepositType
from rdexfer.model.names import THIN
from rdexfer.pipeline.layers import options_for
from rdexfer.reader.manifest import read_envelope
from rdexfer.rebuild.format_resolution import read_deposit
from rdexfer.rebuild.steps import result_name
from rdexfer.registry.scanning import export_stamp
from rdexfer.ryde.bundle import content_sha256

log = logging.getLogger(__name__)

_RECORD_KIND, _RECORD_VERSION = "thin-file", 1
_REST_OF_WEEK = timedelta(days=6)
_LOOK_BACK_DAYS = (16, 64, 512)  # tried in turn, so that years of old exports cost nothing


@dataclass(frozen=True)
class ThinFileRecord:
    """What the daemon has made for one day."""

    inputs: str | None = None  # a digest of the exports and settings of the last attempt
    failure: str | None = None  # why that attempt failed
    contents: str | None = None  # the file's `BulkFile.digest`
    sha256s: tuple[str, ...] = ()  # of each version of the file, to tell them from the registry's own


def make_due(context: RegistryContext, tld: str) -> bool:
    """Write the thin file that is due, and return whether one was written. The caller has the TLD's lock.

    Raises `Retryable` if exports that passed one by one do not pass as a chain.
    """
    week = _current_week(context, tld)
    _remove_others(context.config, tld, week)
    return week is not None and week.make()


def planned(context: RegistryContext, tld: str) -> date | None:
    """Return the date of the thin file that `make_due` would write. Only scratch space is written to."""
    week = _current_week(context, tld, _RehearsedWeek)
    return week.day if week is not None and week.make() else None


def needed_exports(context: RegistryContext, tld: str) -> set[str]:
    """Return the paths of the exports from which a thin file may still have to be made.

    Those are this week's chain, which a correction would need again, and the newest chain, which next week's
    file may continue. This week's thin file stays too.
    """
    if not _makes_thin_files(context.config.tld(tld)):
        return set()
    known, verdicts = _exports_of(context, tld), _Verdicts(context, tld)
    needed = _since_last_full(date.max, known, verdicts.is_usable)
    if week := _current_week(context, tld):
        needed += _since_last_full(week.day, known, verdicts.is_usable)
        needed += (export for export in known if export.date_and_type == (week.day, THIN))
    return {export.path for export in needed}


class _Verdicts:
    """What the ledger says of a TLD's exports. It reads only the days that it is asked about."""

    def __init__(self, context: RegistryContext, tld: str) -> None:
        @cache
        def of_day(day: date) -> list[SentDeposit]:
            with context.ledger.read() as db:
                return sent_deposits.of_day(db, tld, day)

        self._of_day = of_day

    def sealed(self, day: date, type: str) -> list[SentDeposit]:
        """Return the deposits of a date and type that are sealed or sent."""
        return [d for d in self._of_day(day) if d.type == type and d.state is not SentState.INVALID]

    def is_usable(self, export: Export) -> bool:
        """Tell whether the export has not been found invalid, even if it was sent anyway."""
        states = {d.state for d in self._of_day(export.date) if d.content_sha256 == export.sha256}
        return export.override is None and states != {SentState.INVALID}

    def is_superseded(self, export: Export) -> bool:
        """Tell whether a correction of the export was sealed, even if that has left the folder since."""
        sealed = self.sealed(*export.date_and_type)
        return any(d.export_number > export.number and d.content_sha256 != export.sha256 for d in sealed)


class _Week:
    """The thin file of one TLD for one day."""

    def __init__(self, context: RegistryContext, tld: str, day: date, known: list[Export]) -> None:
        self.day = day
        self.xml = context.config.made_thin_dir / result_name(tld, day, THIN)
        self.record_file = self.xml.with_name(f".{self.xml.stem}.json")
        self._context, self._tld, self._known = context, tld, known
        self._options = options_for(context.config, tld, context.scratch)
        self._verdicts = _Verdicts(context, tld)
        self._record = self._load()

    def make(self) -> bool:
        """Write the file unless it is up to date or cannot be made yet. Return whether it was written."""
        if self._registry_has_its_own(self._known):
            self._remove()
            return False
        sources = self._sources()
        if not sources or not _are_unchanged(sources):
            return False
        inputs = self._inputs_digest(sources)
        if inputs == self._record.inputs and self._record.failure:
            raise Retryable(self._record.failure)
        if inputs == self._record.inputs and self.xml.exists():
            return False
        try:
            return self._make_from(sources, inputs)
        except BadDeposit as error:
            if not _are_unchanged(sources):
                return False  # the scan will bring the work back
            failure = f"the thin file of {self._tld} for {self.day} cannot be made: {error}"
            self._save(replace(self._record, inputs=inputs, failure=failure))
            raise Retryable(failure) from error

    def _remove(self) -> None:
        self.xml.unlink(missing_ok=True)

    def _registry_has_its_own(self, known: Iterable[Export]) -> bool:
        if any(export.date_and_type == (self.day, THIN) and export.path != str(self.xml) for export in known):
            return True
        return any(
            d.content_sha256 not in self._record.sha256s for d in self._verdicts.sealed(self.day, THIN)
        )

    def _sources(self) -> list[Export]:
        """Return the day's chain with its other revisions, which a prevId may name. Empty if it has a gap."""
        chain = _chain_to(self.day, self._known, self._verdicts.is_usable)
        if any(map(self._verdicts.is_superseded, chain)):
            return []
        wanted = {export.date_and_type for export in chain}
        revisions = sorted((e for e in self._known if e.date_and_type in wanted), key=lambda e: e.number)
        return list({e.sha256: e for e in revisions if self._verdicts.is_usable(e)}.values())

    def _inputs_digest(self, sources: Sequence[Export]) -> str:
        profile = [stamp(path.stat()) for path in self._options.schemas]
        settings = repr((__version__, replace(self._options, scratch=None), profile))
        return combined_sha256([settings, *(str(export.sha256) for export in sources)])

    def _make_from(self, sources: Sequence[Export], inputs: str) -> bool:
        context = self._context
        deposits = [
            replace(
                read_deposit(Path(e.path), self._options.format, context.progress), sealed_revision=e.number
            )
            for e in sources
        ]
        with private_dir(context.scratch) as out:
            made = make_thin_file(deposits, out, self._options, progress=context.progress)
            if not _are_unchanged(sources) or self._registry_has_its_own(_exports_of(context, self._tld)):
                return False
            is_new = made.digest != self._record.contents or not self.xml.exists()
            if is_new:
                self._put_in_place(made.xml, sources)
        self._save(replace(self._record, inputs=inputs, failure=None, contents=made.digest))
        for warning in made.warnings:
            log.warning("%s: %s", self.xml, warning)
        return is_new

    def _put_in_place(self, made: Path, sources: Sequence[Export]) -> None:
        envelope = read_envelope(made)
        sha256 = content_sha256(made, envelope, self._context.progress)
        # If the work is cut short after this, the file is made again, and is still known to be ours.
        self._save(ThinFileRecord(sha256s=(*self._record.sha256s, sha256)))
        sweep_temporaries(self.xml.parent)
        with made.open("rb") as source, durable_write(self.xml, 0o600) as target:
            shutil.copyfileobj(source, target)
        # Exports that appear together are numbered by their time, and the registry's own must come last.
        os.utime(self.xml, (envelope.watermark.timestamp(),) * 2)
        with self._context.ledger.write() as db:
            made_from = [export.sha256 for export in sources]
            events.append(
                db, "thin-made", tld=self._tld, path=str(self.xml), sha256=sha256, sources=made_from
            )
        log.info("%s is made from %s", self.xml, ", ".join(Path(export.path).name for export in sources))

    def _load(self) -> ThinFileRecord:
        origin = str(self.record_file)
        try:
            fields = stored.load(_RECORD_KIND, _RECORD_VERSION, self.record_file.read_bytes(), origin)
            return stored.from_fields(ThinFileRecord, fields, origin)
        except FileNotFoundError:
            return ThinFileRecord()
        except stored.Unreadable as error:
            raise Retryable(f"{error}; delete it") from error

    def _save(self, record: ThinFileRecord) -> None:
        make_dirs(self.record_file.parent, 0o700)
        write_bytes(self.record_file, stored.dump(_RECORD_KIND, _RECORD_VERSION, stored.fields_of(record)))
        self._record = record


class _RehearsedWeek(_Week):
    """A week that makes and compares its file as usual, but leaves the state folder as it is."""

    def _remove(self) -> None:
        """Leave the file there."""

    def _put_in_place(self, made: Path, sources: Sequence[Export]) -> None:
        """Leave the new file in scratch space."""

    def _save(self, record: ThinFileRecord) -> None:
        self._record = record


def _makes_thin_files(settings: Tld) -> bool:
    return settings.thin_day is not None and bool(settings.thin_destinations)


def _exports_of(context: RegistryContext, tld: str) -> list[Export]:
    """Return the TLD's recent exports, back to a usable FULL that is a week older than the newest."""
    today, verdicts = clock.now().date(), _Verdicts(context, tld)
    for days in _LOOK_BACK_DAYS:
        with context.ledger.read() as db:
            recent = exports.within(db, tld, [(today - timedelta(days=days), date.max)])
        reached = _date_reached(recent)
        if reached and _since_last_full(reached - _REST_OF_WEEK, recent, verdicts.is_usable):
            return recent
    with context.ledger.read() as db:
        return exports.list_all(db, tld)


def _date_reached(known: Iterable[Export]) -> date | None:
    """Return the date of the newest FULL, DIFF or INCR that is not in the future."""
    today = clock.now().date()
    return max((e.date for e in known if e.deposit_type is not None and e.date <= today), default=None)


def _current_week(context: RegistryContext, tld: str, kind: type[_Week] = _Week) -> _Week | None:
    """Return the week whose thin file is to be made or kept up to date, if there is one."""
    settings = context.config.tld(tld)
    if not _makes_thin_files(settings):
        return None
    known = _exports_of(context, tld)
    with context.ledger.read() as db:
        served_since = tlds.since(db).get(tld, clock.now()).date()
    day = _thin_date(settings, known, served_since)
    return kind(context, tld, day, known) if day else None


def _thin_date(settings: Tld, known: Iterable[Export], served_since: date) -> date | None:
    """Return the last `thin_day` that the exports have reached, or None if no file is owed for it."""
    reached = _date_reached(known)
    if reached is None or settings.thin_day is None or not settings.thin_destinations:
        return None
    reached = min(reached, settings.end or reached)
    days_back = (reached.weekday() - WEEKDAYS.index(settings.thin_day)) % len(WEEKDAYS)
    first = settings.start or served_since - _REST_OF_WEEK
    first = max(first, settings.ignore_before or first)
    return reached - timedelta(days=days_back) if (reached - first).days >= days_back else None


def _since_last_full(
    until: date, known: Iterable[Export], is_usable: Callable[[Export], bool]
) -> list[Export]:
    """Return the FULLs, DIFFs and INCRs up to a date, from the day of the last usable FULL on."""
    links = [export for export in known if export.deposit_type is not None and export.date <= until]
    fulls = sorted(
        (e for e in links if e.deposit_type is DepositType.FULL), key=lambda e: e.date, reverse=True
    )
    last = next(filter(is_usable, fulls), None)
    return [export for export in links if export.date >= last.date] if last else []


def _chain_to(day: date, known: Iterable[Export], is_usable: Callable[[Export], bool]) -> list[Export]:
    """Return the exports that give the registry's state on `day`, a FULL first, or none."""
    links = _since_last_full(day, known, is_usable)
    chain = Chain(links, lambda export: Outcome.PASSED if is_usable(export) else Outcome.FAILED)
    best = next(chain.restorable(), [])
    return best if best and best[-1].date == day else []


def _are_unchanged(sources: Iterable[Export]) -> bool:
    return all(export_stamp(Path(export.path), export.envelope) == export.hashed_stamp for export in sources)


def _remove_others(config: RegistryConfig, tld: str, week: _Week | None) -> None:
    """Remove what was made for the TLD's earlier weeks, or all of it if the TLD has no `thin_day` any more.

    What was sealed is in the spool, and does not need these files.
    """
    if week is None and _makes_thin_files(config.tld(tld)):
        return
    before = f"{tld}_{week.day if week else date.max}"
    for pattern in f"{tld}_*.xml", f".{tld}_*.json":
        for path in config.made_thin_dir.glob(pattern):
            if path.name.removeprefix(".") < before:
                path.unlink(missing_ok=True)
