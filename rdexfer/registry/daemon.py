"""The registry's work, as jobs for the loop."""

import time
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from rdexfer import clock
from rdexfer.context import RegistryContext
from rdexfer.ledger import SentState, audit, sent_deposits, tlds
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.registry import delivery, journal, spool, thin_files, verdicts
from rdexfer.registry.preparing import Preparation, apply_settings
from rdexfer.registry.scanning import Scanner
from rdexfer.registry.tidying import tidy_exports
from rdexfer.service.jobs import Job

SECOND_LOOK_SECONDS = 300  # an export whose watermark was in the future becomes valid by itself


class Registry:
    """The registry's side of the daemon: it scans the exports and makes jobs to seal, upload and poll."""

    _scanner: Scanner | None = None
    _thin_made_at: float | None = None  # when a thin file was last made, by the monotonic clock

    def configure(self, context: RegistryContext, *, once: bool) -> list[Path]:
        """Apply the settings to the ledger, and return the folders to watch."""
        settings = context.config.registry
        with context.ledger.write() as db:
            apply_settings(db, context.config)
        return [folder for folder in (settings.export_dir, settings.thin_dir) if folder is not None]

    def close(self) -> None:
        self._scanner = None

    def scan(self, context: RegistryContext) -> float:
        """Scan the export folders, and return the seconds until the next file will have settled."""
        self._scanner = self._scanner or Scanner(context)
        return self._scanner.scan(context)

    def jobs(self, context: RegistryContext) -> Iterator[Job]:
        """Yield the work that the ledger shows to be due: preparing, uploading and fetching receipts."""
        config = context.config
        with context.ledger.read() as db:
            waiting = tlds.waiting(db)
            missed = journal.missed_keys(db)
            invalid = {tld for _, tld in sent_deposits.keys_in_state(db, SentState.INVALID)}
            sealed = sent_deposits.keys_in_state(db, SentState.SEALED)
            watched: defaultdict[str, frozenset[str]] = defaultdict(frozenset)
            for (name, _), keys in sent_deposits.keys_awaiting_receipt(db, clock.now()).items():
                watched[name] |= keys

        if self._thin_made_at is not None:  # its folder is not watched
            yield Job(IncidentKind.SCAN, "made thin files", self.scan, token=self._thin_made_at, lane="scan")
        if missed:
            yield Job(
                IncidentKind.UPKEEP, "journal of revisions", journal.catch_up, token=missed, lane="upkeep"
            )
        for tld in sorted((waiting.keys() | invalid) & config.tlds.keys()):
            run, token = partial(self._prepare, tld=tld), waiting.get(tld)
            yield Job(
                IncidentKind.PROCESS,
                tld,
                run,
                tld,
                token,
                SECOND_LOOK_SECONDS,
                "work",
                config.registry.workers,
            )
        for (name, tld), keys in sealed.items():
            if name in config.destinations:
                push, width = (
                    partial(delivery.deliver, tld=tld, destination=name),
                    config.destinations[name].connections,
                )
                yield Job(IncidentKind.UPLOAD, f"{tld} to {name}", push, tld, keys, 3600, f"to {name}", width)
        for name, keys in watched.items():
            if name in config.destinations and config.destinations[name].uses_receipts:
                fetch, every = (
                    partial(verdicts.fetch, destination=name),
                    config.destinations[name].receipt_poll_seconds,
                )
                yield Job(IncidentKind.RECEIPT, f"from {name}", fetch, None, keys, every, f"from {name}")

    def upkeep(self, context: RegistryContext) -> None:
        """Delete old sealed files and old receipts."""
        spool.remove_old(context)
        verdicts.remove_old(context)

    def checkpoint(self, context: RegistryContext) -> None:
        audit.checkpoint(context.ledger, context.config.audit_key_file)

    def _prepare(self, context: RegistryContext, tld: str) -> None:
        """Verify and seal a TLD's exports, and make its thin file, under its lock."""
        with context.locked(tld, 0) as locked:
            with locked.ledger.read() as db:
                requested = tlds.waiting(db).get(tld)
            Preparation(locked, tld).run()
            if thin_files.make_due(locked, tld):
                self._thin_made_at = time.monotonic()
            if context.config.registry.tidy_export:
                tidy_exports(locked, tld)
            if requested is not None:
                with locked.ledger.write() as db:
                    tlds.finish_work(db, tld, requested)
