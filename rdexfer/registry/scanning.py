"""Finds the deposits in the export folder that are whole and have settled. It changes nothing there."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path

from rdexfer import __version__
from rdexfer.config import RegistryConfig
from rdexfer.context import RegistryContext
from rdexfer.errors import Failures, explain
from rdexfer.files import combined_sha256, stamp
from rdexfer.ledger import SentState, events, exports, facts, incidents, sent_deposits, tlds, unsent
from rdexfer.ledger.exports import Export, Sighting
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.ledger.unsent import Unsent, UnsentReason
from rdexfer.model import codes
from rdexfer.model.envelope import Envelope
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.model.names import CHAIN_TYPES
from rdexfer.reader.compressed import compressed_copy, export_stem, why_missing
from rdexfer.reader.manifest import NotADeposit, Unfinished, read_envelope
from rdexfer.registry.first_bytes import FirstBytes
from rdexfer.registry.listing import (
    chain_types_in,
    date_in,
    has_temporary_name,
    is_companion,
    is_named_like_deposit,
    is_temporary,
    list_folders,
    names_below,
    packed_deposit,
)
from rdexfer.registry.routing import bulk_type_in_path, tld_in_path, tld_of, type_of, why_unroutable
from rdexfer.registry.selection import too_old
from rdexfer.ryde.bundle import export_files
from rdexfer.service.settling import Settling
from rdexfer.text import printable

log = logging.getLogger(__name__)

ROUTED_WITH = "exports routed with"  # the fact that holds the `_routing_digest` of the last whole scan


def export_stamp(xml: Path, envelope: Envelope) -> str | None:
    """Return a value that changes when any file of the export does, or None if one is missing."""
    try:
        return combined_sha256(stamp(path.stat()) for path in export_files(xml, envelope))
    except (FileNotFoundError, NotADirectoryError):
        return None


class Scanner:
    """Scans the export folder, and records in the ledger which exports are ready and which files are not."""

    def __init__(self, context: RegistryContext) -> None:
        with context.ledger.read() as db:
            self._known = exports.sightings(db)
        self._envelopes: dict[Path, tuple[str, Envelope | FatalFinding]] = {}
        self._ready: list[Export] = []
        self._settling = Settling()
        self._first_bytes = FirstBytes()
        self._csv_paths: set[str] | None = None  # of the known exports; made when a scan first needs it
        self._passed_over: dict[str, Unsent] = {}
        self._problems: dict[str, Finding] = {}  # of the files that raise an alert
        self._waiting: set[Unsent] = set()
        self._passed_over_before: set[str] = set()
        self._is_routed_as_before = False  # the known exports got their TLD and type under these settings

    def scan(self, context: RegistryContext) -> float:
        """Bring the ledger up to date. Return the seconds until the next file will have settled."""
        self._settling.begin_scan()
        self._first_bytes.begin_scan()
        self._csv_paths = None
        self._ready, self._passed_over, self._problems = [], {}, {}
        routing = _routing_digest(context.config)
        with context.ledger.read() as db:
            self._is_routed_as_before = facts.get(db, ROUTED_WITH) == routing
            before = unsent.of_last_scan(db)
        self._passed_over_before = {file.path for file in before}
        listing = list_folders(context.config)
        present = set(listing.files)
        with Failures() as failures:
            for error in listing.errors:
                with failures.noted(), self._naming_unreadable(str(error.filename)):
                    raise error
            for link in listing.linked_folders:
                self._look_at_link(link)
            for path in listing.hidden_files:
                context.progress(0)
                if not is_companion(path) and self._first_bytes.show_deposit(path):
                    self._pass_over(path, UnsentReason.TEMPORARY, "it is in a hidden folder")
            for path in listing.files:
                context.progress(0)
                if not self._is_unchanged(path):
                    with failures.noted(), self._naming_unreadable(path):
                        self._look_at(context, path)
            self._hand_over(context)
            _report(context, self._problems)
            self._record_passed_over(context, before)
        # Only after a scan that saw everything: an unmounted folder is not an empty one.
        self._forget(context, [path for path in self._known if path not in present])
        self._envelopes = {xml: found for xml, found in self._envelopes.items() if str(xml) in present}
        if not self._is_routed_as_before:
            with context.ledger.write() as db:
                facts.put(db, ROUTED_WITH, routing)
        return self._settling.next_seconds

    def _is_unchanged(self, path: str) -> bool:
        """Tell from file stamps alone whether an export is as the ledger has it, which keeps scans cheap."""
        known = self._known.get(path)
        if known is None or not self._is_routed_as_before or path in self._passed_over_before:
            return False
        files = [path, *(os.path.join(os.path.dirname(path), name) for name in known.csv_files)]
        try:
            return known.stamp == combined_sha256(stamp(os.stat(file)) for file in dict.fromkeys(files))
        except OSError:
            return False

    @contextmanager
    def _naming_unreadable(self, path: str) -> Iterator[None]:
        """List the file as unreadable if the block fails. The error goes on, and fails the scan."""
        try:
            yield
        except OSError as error:
            self._pass_over(path, UnsentReason.UNREADABLE, explain(error))
            raise

    def _pass_over(
        self, path: Path | str, reason: UnsentReason, why: Finding | str, tld: str | None = None
    ) -> None:
        """List a file as not sent. A finding for `why` also raises an alert."""
        shown = printable(str(path))
        self._passed_over[shown] = Unsent(shown, tld and printable(tld), reason, printable(str(why)))
        if isinstance(why, Finding):
            self._problems[shown] = why

    def _look_at(self, context: RegistryContext, path: str) -> None:
        """Queue the file if it is an export that is ready, or list it if it only looks like one."""
        name = os.path.basename(path)
        if name.lower().endswith(".csv"):
            return
        if export_stem(Path(name)) is not None and not name.startswith("."):
            self._look_at_export(context, Path(path))
        elif packed := packed_deposit(name):
            stem, suffix = packed
            self._look_at_unsupported(context, Path(path), stem, f"a {suffix} file is not read")
        elif is_temporary(name) or self._holds_deposit(path):
            self._look_at_misnamed(context, Path(path))

    def _holds_deposit(self, path: str) -> bool:
        """Tell by its first bytes whether a file is a deposit. The CSV files of exports are not opened."""
        if is_companion(path):
            return False
        if self._csv_paths is None:
            self._csv_paths = {
                os.path.join(os.path.dirname(xml), name)
                for xml, known in self._known.items()
                for name in known.csv_files
                if not name.endswith(".csv")
            }
        return path not in self._csv_paths and self._first_bytes.show_deposit(path)

    def _look_at_misnamed(self, context: RegistryContext, path: Path) -> None:
        if is_temporary(path.name) or has_temporary_name(path.name):
            self._pass_over(path, UnsentReason.TEMPORARY, "its name is that of a hidden or temporary file")
            return
        with suppress(FileNotFoundError):  # the exporter has given it its final name meanwhile
            if self._has_settled(context.config, path, [path]):
                why = "it holds a deposit, but a file with this ending is not read"
                self._look_at_unsupported(context, path, path.stem, why)

    def _look_at_link(self, link: str) -> None:
        if any(export_stem(Path(name)) or packed_deposit(name) for name in names_below(link)):
            finding = codes.EXPORT_UNREADABLE.finding(
                "it is a symbolic link to a folder, which is not followed; mount the folder here, "
                "or make it export_dir or thin_dir"
            )
            self._pass_over(link, UnsentReason.LINKED_FOLDER, finding)

    def _look_at_unsupported(self, context: RegistryContext, path: Path, stem: str, cause: str) -> None:
        """List a deposit that is packed or named in another way. It alerts unless it seems to be a copy."""
        config = context.config
        tld, day = tld_in_path(config, path), date_in(path.name)
        if day and (reason := too_old(config, tld, day)):
            self._pass_over(path, UnsentReason.TOO_OLD, reason, tld)
            return
        xml = path.with_name(stem + ".xml")
        is_copy = os.path.exists(xml) or compressed_copy(xml) is not None
        if tld and day and not is_copy:
            is_copy = _was_sealed_since(context, path, tld, day)
        why = f"{cause}; write the deposit as .xml, .xml.gz, .xml.bz2 or .xml.xz"
        finding = codes.EXPORT_UNREADABLE.finding(why, file=path.name)
        self._pass_over(path, UnsentReason.UNSUPPORTED, why if is_copy else finding, tld)

    def _look_at_export(self, context: RegistryContext, xml: Path) -> None:
        config = context.config
        if str(xml) in self._known:
            with context.ledger.read() as db:
                known = exports.get(db, str(xml))
            if known is not None and known.stamp == export_stamp(xml, known.envelope):
                self._enter(config, xml, known.envelope, known.stamp)
                return
        if not xml.is_file():
            if os.path.lexists(xml):
                why = "it is a broken link, or not a regular file"
                self._pass_over(
                    xml, UnsentReason.UNREADABLE, codes.EXPORT_UNREADABLE.finding(why, file=xml.name)
                )
            return
        if not self._has_settled(config, xml, [xml]):
            return
        envelope = self._envelope_of(context, xml)
        if isinstance(envelope, NotADeposit):
            if is_named_like_deposit(xml.name):
                self._pass_over(xml, UnsentReason.NOT_A_DEPOSIT, str(envelope.finding))
        elif isinstance(envelope, Unfinished):
            self._wait(config, xml, "the XML ends before its root element does")
        elif isinstance(envelope, FatalFinding):
            self._refuse(config, xml, UnsentReason.INVALID, envelope.finding)
        else:
            files, current = export_files(xml, envelope), export_stamp(xml, envelope)
            if absent := [path for path in files if not path.is_file()]:
                self._wait(
                    config,
                    xml,
                    f"it names {absent[0].relative_to(xml.parent)}, which {why_missing(absent[0])}",
                )
            elif (
                self._has_settled(config, xml, files)
                and current is not None
                and self._envelopes[xml][0] == stamp(xml.stat())
            ):
                self._enter(config, xml, envelope, current)

    def _has_settled(self, config: RegistryConfig, xml: Path, files: list[Path]) -> bool:
        if xml.is_relative_to(config.made_thin_dir):
            return True  # the daemon writes these whole
        statuses = [path.stat() for path in files]
        together = combined_sha256(map(stamp, statuses))
        seconds = config.registry.settle_seconds
        if self._settling.unchanged_for(seconds, together, max(status.st_mtime for status in statuses)):
            return True
        self._pass_over(xml, UnsentReason.WAITING, f"waits until it has been unchanged for {seconds:g} s")
        return False

    def _envelope_of(self, context: RegistryContext, xml: Path) -> Envelope | FatalFinding:
        """Return the file's envelope or the error from reading it, cached while the file is unchanged."""
        current = stamp(xml.stat())
        if xml not in self._envelopes or self._envelopes[xml][0] != current:
            try:
                self._envelopes[xml] = current, read_envelope(xml, context.progress)
            except FatalFinding as error:
                self._envelopes[xml] = current, error.with_traceback(None)
                if isinstance(error, NotADeposit):
                    log.info("%s is not a deposit, and is passed over", xml)
        return self._envelopes[xml][1]

    def _wait(self, config: RegistryConfig, xml: Path, reason: str) -> None:
        """List an export that is not whole. It alerts once the grace time is over."""
        if time.time() - xml.stat().st_mtime < config.registry.grace_seconds:
            self._pass_over(xml, UnsentReason.WAITING, f"waits: {reason}")
        else:
            self._refuse(
                config, xml, UnsentReason.WAITING, codes.EXPORT_UNFINISHED.finding(reason, file=xml.name)
            )

    def _refuse(self, config: RegistryConfig, xml: Path, reason: UnsentReason, finding: Finding) -> None:
        """List a file that cannot be read as a deposit. It alerts unless its name shows it to be too old."""
        tld, day = tld_in_path(config, xml), date_in(xml.name)
        if day and (why := too_old(config, tld, day)):
            self._pass_over(xml, UnsentReason.TOO_OLD, why, tld)
        else:
            self._pass_over(xml, reason, finding)

    def _enter(self, config: RegistryConfig, xml: Path, envelope: Envelope, current: str) -> None:
        """Queue a new or changed export, or list it if it has no destination."""
        tld, type = tld_of(config, xml, envelope), type_of(config, xml, envelope)
        known = self._known.get(str(xml))
        if reason := why_unroutable(config, xml, tld, type):
            if why := too_old(config, tld, envelope.watermark.date()):
                self._pass_over(xml, UnsentReason.TOO_OLD, why, tld)
            else:
                finding = codes.EXPORT_HAS_NO_DESTINATION.finding(reason, file=xml.name)
                self._pass_over(xml, UnsentReason.UNROUTABLE, finding, tld)
            # What the ledger has for this path is still corrected, or it would go out under its old type.
            if known is None:
                return
        if tld is not None and (
            known is None or (known.stamp, known.tld, known.type) != (current, tld, type)
        ):
            self._ready.append(Export(str(xml), current, tld, type, envelope))

    def _hand_over(self, context: RegistryContext) -> None:
        """Record all queued exports in one transaction, so that a backlog is sent oldest first."""
        if self._ready:
            before = {self._known[export.path].tld for export in self._ready if export.path in self._known}
            with context.ledger.write() as db:
                for export in self._ready:
                    exports.note(db, export)
                tlds.request_work(db, *before, *{export.tld for export in self._ready})
            for export in self._ready:
                self._known[export.path] = Sighting(
                    export.stamp, export.tld, export.type, export.envelope.csv_files
                )

    def _record_passed_over(self, context: RegistryContext, before: set[Unsent]) -> None:
        """Store the files that this scan passed over, and log those that have begun to wait."""
        files = set(self._passed_over.values())
        if files != before:
            with context.ledger.write() as db:
                unsent.record_scan(db, files)
        waiting = {file for file in files if file.reason is UnsentReason.WAITING}
        for file in waiting - self._waiting:
            log.info("%s %s", file.path, file.message)
        self._waiting = waiting

    def _forget(self, context: RegistryContext, paths: list[str]) -> None:
        if paths:
            with context.ledger.write() as db:
                exports.forget(db, paths)
                tlds.request_work(db, *{self._known[path].tld for path in paths})
            for path in paths:
                del self._known[path]


def _was_sealed_since(context: RegistryContext, path: Path, tld: str, day: date) -> bool:
    """Tell whether a deposit of `day`, of the type that the path shows, was sealed after the file changed."""
    bulk_type = bulk_type_in_path(context.config, path, tld)
    types = {bulk_type} if bulk_type else chain_types_in(path.name) or set(CHAIN_TYPES)
    try:
        written = path.stat().st_mtime
    except FileNotFoundError:
        return False
    with context.ledger.read() as db:
        return any(
            each.type in types
            and each.state is not SentState.INVALID
            and each.created_at.timestamp() >= written
            for each in sent_deposits.of_day(db, tld, day)
        )


def _routing_digest(config: RegistryConfig) -> str:
    """Digest the settings that decide an export's TLD and type, and whether it has a destination."""
    routes = [
        (tld, config.destinations_of(tld, "full"), config.destinations_of(tld, "thin")) for tld in config.tlds
    ]
    return combined_sha256([ascii((__version__, config.registry.thin_dir, routes))])


def _report(context: RegistryContext, problems: dict[str, Finding]) -> None:
    """Make the ledger's export incidents match `problems`."""
    with context.ledger.read() as db:
        before = {
            incident.subject: incident.message for incident in incidents.list_all(db, IncidentKind.EXPORT)
        }
    if before == {path: printable(str(finding)) for path, finding in problems.items()}:
        return
    with context.ledger.write() as db:
        for path in before.keys() - problems.keys():
            incidents.clear(db, IncidentKind.EXPORT, path)
        for path, finding in problems.items():
            if before.get(path) != printable(str(finding)):
                log.error("%s cannot be sent: %s", path, finding)
                incidents.report(db, Incident(IncidentKind.EXPORT, path, None, str(finding), (finding,)))
                events.append(db, "invalid", path=path, findings=[finding.code])
