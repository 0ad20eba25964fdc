"""Finds what a run would send, by running the daemon's scan and preparation on a copy of the ledger."""

import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

from rdexfer import clock
from rdexfer.config import RegistryConfig
from rdexfer.context import Context, RegistryContext
from rdexfer.errors import Retryable, explain
from rdexfer.files import private_dir, stamp
from rdexfer.ledger import Ledger, SentDeposit, exports, sent_deposits, tlds, unsent
from rdexfer.ledger.database import SQLITE_FILE
from rdexfer.ledger.exports import Export
from rdexfer.ledger.unsent import Unsent
from rdexfer.progress import Progress
from rdexfer.registry import thin_files
from rdexfer.registry.preparing import Preparation, apply_settings
from rdexfer.registry.scanning import Scanner
from rdexfer.registry.selection import too_old
from rdexfer.service.schedule import Schedule

COPY_ATTEMPTS = 20


@dataclass(frozen=True)
class PlannedUpload:
    """A deposit that would be sent."""

    name: str
    destination: str
    export: str | None  # None if it is sealed already, and its export is gone


@dataclass(frozen=True)
class Forecast:
    """The result of a dry run."""

    uploads: list[PlannedUpload]
    thin_days: list[tuple[str, date]]  # each TLD and date for which a thin file would be made, or made again
    unsent: list[Unsent]
    errors: list[str]  # what would fail, and be tried again

    def to_json(self) -> dict[str, Any]:
        return {
            "send": [vars(upload) for upload in self.uploads],
            "make_thin": [{"tld": tld, "date": day.isoformat()} for tld, day in self.thin_days],
            "unsent": [file.to_json() for file in self.unsent],
            "errors": self.errors,
        }


class _Rehearsal(Preparation):
    """A preparation that decides and verifies as usual, but writes no sealed files and removes none."""

    def _write_spool(self, export: Export, deposit: SentDeposit) -> SentDeposit:
        return deposit

    def _sweep_spool(self) -> None:
        """Leave the spool as it is."""


def forecast(config: RegistryConfig, progress: Progress) -> Forecast:
    """Return what a run would send and skip, once the files that are there now have settled."""
    uploads, thin_days = [], []
    with _scanned(config, progress) as (context, errors):
        for tld in config.tld_names:
            with private_dir(context.scratch) as layers:
                # The daemon may remove a layer meanwhile. Verification allows for a missing one.
                with suppress(FileNotFoundError, shutil.Error):
                    shutil.copytree(context.state_dir / "dataset" / tld, layers, dirs_exist_ok=True)
                try:
                    _Rehearsal(context, tld, layers).run()
                    if day := thin_files.planned(context, tld):
                        thin_days.append((tld, day))
                except (Retryable, OSError) as error:
                    errors.append(f"{tld}: {explain(error)}")
            with context.ledger.read() as db:
                present = exports.list_all(db, tld)
                paths = {(export.sha256, export.type): export.path for export in present}
                for to in config.destinations:
                    for deposit in sent_deposits.awaiting_upload(db, tld, to):
                        uploads.append(
                            PlannedUpload(deposit.name, to, paths.get((deposit.content_sha256, deposit.type)))
                        )
        with context.ledger.read() as db:
            return Forecast(uploads, thin_days, unsent.list_all(db), errors)


def from_before_start(config: RegistryConfig, progress: Progress) -> dict[str, tuple[date, list[date]]]:
    """Return, by TLD, its start and the dates of the earlier exports that the next run would send."""
    found = {}
    with _scanned(config, progress) as (context, _), context.ledger.read() as db:
        for tld, since in tlds.since(db).items():
            if tld in config.tlds:
                start = Schedule(config.tld(tld), since).start
                days = exports.days_never_sealed(db, tld)
                if early := [day for day in days if day < start and not too_old(config, tld, day)]:
                    found[tld] = start, early
    return found


@contextmanager
def _scanned(config: RegistryConfig, progress: Progress) -> Iterator[tuple[RegistryContext, list[str]]]:
    """Yield a context on a copy of the ledger in which the folders are scanned, and the scan's errors."""
    with private_dir(None) as room:
        _copy_ledger(config.registry.state_dir, room)
        with closing(Ledger.open(_with_settings(config, state_dir=room))) as ledger:
            context = Context(config, ledger, room, progress)
            with ledger.write() as db:
                tlds.enrol(db, config.tld_names, clock.now())
                apply_settings(db, config)
            errors = []
            try:
                Scanner(context).scan(replace(context, config=_with_settings(config, settle_seconds=0)))
            except OSError as error:
                errors.append(explain(error))
            yield context, errors


def _with_settings(config: RegistryConfig, **settings: object) -> RegistryConfig:
    return config.model_copy(update={"registry": config.registry.model_copy(update=settings)})


def _copy_ledger(state_dir: Path, target: Path) -> None:
    """Copy the ledger's files, since SQLite creates files beside a database that it opens even to read."""
    names = SQLITE_FILE, f"{SQLITE_FILE}-wal"

    def stamps() -> dict[str, str]:
        return {name: stamp((state_dir / name).stat()) for name in names if (state_dir / name).exists()}

    for _ in range(COPY_ATTEMPTS):
        for name in names:
            (target / name).unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            before = stamps()
            for name in before:
                shutil.copyfile(state_dir / name, target / name)
            # SQLite ignores a log's unfinished end, so only the database itself must have stood still.
            if stamps().get(SQLITE_FILE) == before.get(SQLITE_FILE):
                return
    raise Retryable(f"the ledger in {state_dir} kept changing while it was copied; try again")
