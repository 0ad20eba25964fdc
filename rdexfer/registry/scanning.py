"""Finds the deposits in the export folder that are whole and have settled. It only reads there."""

import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path

from rdexfer.config import RegistryConfig
from rdexfer.context import RegistryContext
from rdexfer.errors import Failures
from rdexfer.files import combined_sha256, stamp
from rdexfer.ledger import events, exports, incidents, tlds
from rdexfer.ledger.exports import Export
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.model import codes
from rdexfer.model.envelope import Envelope
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.reader.manifest import NotADeposit, Unfinished, read_envelope
from rdexfer.registry.routing import tld_of, type_of, why_unroutable
from rdexfer.ryde.bundle import export_files
from rdexfer.service.settling import Settling
from rdexfer.text import printable

log = logging.getLogger(__name__)


def export_stamp(xml: Path, envelope: Envelope) -> str | None:
    """Return a value that changes when any file of the export does, or None if one is missing."""
    try:
        return combined_sha256(stamp(path.stat()) for path in export_files(xml, envelope))
    except (FileNotFoundError, NotADirectoryError):
        return None


class Scanner:
    """Scans the export folder, and records the exports that are ready in the ledger."""

    def __init__(self, context: RegistryContext) -> None:
        with context.ledger.read() as db:
            self._known = {export.path: export for export in exports.list_all(db)}
        self._envelopes: dict[Path, tuple[str, Envelope | FatalFinding]] = {}
        self._ready: list[Export] = []
        self._settling = Settling()
        self._told: set[tuple[Path, str]] = set()

    def scan(self, context: RegistryContext) -> float:
        """Bring the ledger up to date. Return the seconds until the next file will have settled."""
        self._settling.begin_scan()
        problems: dict[str, Finding] = {}
        present, self._ready = set(), []
        with Failures() as failures:
            for xml in _xml_files(context.config, failures):
                context.progress(0)
                present.add(xml)
                with failures.noted():
                    if problem := self._look_at(context, xml):
                        problems[printable(str(xml))] = problem
            self._hand_over(context)
            _report(context, problems)
        # Only after a scan that saw everything: an unmounted folder is not an empty one.
        self._forget(context, [path for path in self._known if Path(path) not in present])
        self._envelopes = {xml: found for xml, found in self._envelopes.items() if xml in present}
        self._told = {told for told in self._told if told[0] in present}
        return self._settling.next_seconds

    def _look_at(self, context: RegistryContext, xml: Path) -> Finding | None:
        """Queue the export if it is ready. Return a finding if it cannot be sent."""
        config = context.config
        known = self._known.get(str(xml))
        if known is not None and known.stamp == export_stamp(xml, known.envelope):
            return self._enter(config, xml, known.envelope, known.stamp)
        if not xml.is_file() or not self._has_settled(config, xml, [xml]):
            return None
        envelope = self._envelope_of(context, xml)
        if isinstance(envelope, NotADeposit):
            self._tell(xml, "is not a deposit, and is passed over")
            return None
        if isinstance(envelope, Unfinished):
            return self._wait(config, xml, "the XML ends before its root element does")
        if isinstance(envelope, FatalFinding):
            return envelope.finding
        files = export_files(xml, envelope)
        current = export_stamp(xml, envelope)
        if absent := [path for path in files if not path.is_file()]:
            return self._wait(
                config, xml, f"it names {absent[0].relative_to(xml.parent)}, which is not there"
            )
        if (
            current is None
            or self._envelopes[xml][0] != stamp(xml.stat())
            or not self._has_settled(config, xml, files)
        ):
            return None
        return self._enter(config, xml, envelope, current)

    def _has_settled(self, config: RegistryConfig, xml: Path, files: list[Path]) -> bool:
        statuses = [path.stat() for path in files]
        together = combined_sha256(map(stamp, statuses))
        seconds = config.registry.settle_seconds
        if self._settling.unchanged_for(seconds, together, max(status.st_mtime for status in statuses)):
            return True
        self._tell(xml, f"waits until it has been unchanged for {seconds:g} s")
        return False

    def _envelope_of(self, context: RegistryContext, xml: Path) -> Envelope | FatalFinding:
        """Return the file's envelope or the error from reading it, cached while the file is unchanged."""
        current = stamp(xml.stat())
        if xml not in self._envelopes or self._envelopes[xml][0] != current:
            try:
                self._envelopes[xml] = current, read_envelope(xml, context.progress)
            except FatalFinding as error:
                self._envelopes[xml] = current, error.with_traceback(None)
        return self._envelopes[xml][1]

    def _wait(self, config: RegistryConfig, xml: Path, reason: str) -> Finding | None:
        """Log why the export is not ready. Return a finding once the grace time is over."""
        self._tell(xml, f"waits: {reason}")
        if time.time() - xml.stat().st_mtime < config.registry.grace_seconds:
            return None
        return codes.EXPORT_UNFINISHED.finding(reason, file=xml.name)

    def _enter(self, config: RegistryConfig, xml: Path, envelope: Envelope, current: str) -> Finding | None:
        """Queue a new or changed export. Return a finding if it has no destination."""
        tld, type = tld_of(config, xml, envelope), type_of(config, xml, envelope)
        if reason := why_unroutable(config, xml, tld, type):
            return codes.EXPORT_HAS_NO_DESTINATION.finding(reason, file=xml.name)
        assert tld is not None
        known = self._known.get(str(xml))
        if known is None or (known.stamp, known.tld, known.type) != (current, tld, type):
            self._ready.append(Export(str(xml), current, tld, type, envelope))
        return None

    def _hand_over(self, context: RegistryContext) -> None:
        """Record all queued exports in one transaction, so that a backlog is sent oldest first."""
        if self._ready:
            before = [self._known[export.path] for export in self._ready if export.path in self._known]
            with context.ledger.write() as db:
                for export in self._ready:
                    exports.note(db, export)
                tlds.request_work(db, *{export.tld for export in self._ready + before})
            self._known |= {export.path: export for export in self._ready}

    def _forget(self, context: RegistryContext, paths: list[str]) -> None:
        if paths:
            with context.ledger.write() as db:
                exports.forget(db, paths)
                tlds.request_work(db, *{self._known[path].tld for path in paths})
            for path in paths:
                del self._known[path]

    def _tell(self, xml: Path, news: str) -> None:
        """Log `news` about a file, once."""
        if (xml, news) not in self._told:
            self._told.add((xml, news))
            log.info("%s %s", xml, news)


def _xml_files(config: RegistryConfig, failures: Failures) -> Iterator[Path]:
    def unreadable(error: OSError) -> None:
        with failures.noted():
            raise error

    export_dir, thin_dir = config.registry.export_dir, config.registry.thin_dir
    roots = [export_dir]
    if thin_dir is not None and not thin_dir.is_relative_to(export_dir):
        roots.append(thin_dir)
    if config.made_thin_dir.is_dir():
        roots.append(config.made_thin_dir)
    for root in roots:
        for folder, subfolders, names in os.walk(root, onerror=unreadable):
            subfolders[:] = (name for name in subfolders if not name.startswith(".") and name != "lost+found")
            for name in sorted(names):
                if name.lower().endswith(".xml") and not name.startswith("."):
                    yield Path(folder, name)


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
