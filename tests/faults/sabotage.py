"""Ways to break an invariant on purpose, to show that the harness notices.

Those without an argument run in a daemon's own process. The others take pytest's `monkeypatch`.
"""

from pathlib import Path

from rdexfer import scratch
from rdexfer.agent import inbox
from rdexfer.archive import consistency
from rdexfer.archive.archive import Archive
from rdexfer.archive.stores import disk
from rdexfer.errors import Retryable
from rdexfer.ledger import incidents
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding
from rdexfer.openpgp.gnupg.engine import GnupgEngine
from rdexfer.service import dismissal


def clear_the_inbox_first():
    """Invariant 2."""
    real = Archive.add

    def add(archive, deposit, folder):
        inbox.clear(file for upload in inbox.uploads_in("acme", _inbox(archive)) for file in upload.files)
        real(archive, deposit, folder)

    Archive.add = add


def _inbox(archive) -> Path:
    return archive._context.config.depositors["acme"].inbox


def leave_folders_unsynced():
    """Invariant 2."""
    disk.fsync_path = lambda path: None


def blame_the_sender_for_gpg():
    """Invariant 4."""
    real = GnupgEngine._decrypted

    def decrypt(*arguments, **options):
        try:
            yield from real(*arguments, **options)
        except Retryable as error:
            raise FatalFinding(codes.DECRYPTION_FAILED.finding(str(error))) from error

    GnupgEngine._decrypted = decrypt


def never_sweep_scratch():
    """Invariant 6."""
    scratch.try_lock = lambda descriptor: False


def never_catch_up(patch):
    """An old ledger is believed."""
    for name in "_catch_up_trail", "_catch_up_tld":
        patch.setattr(consistency, name, lambda *arguments, **options: None)


def keep_damage_quiet(patch):
    """Scrub finds damage, but opens no incident."""
    real = incidents.report

    def report(db, incident):
        return incident if incident.kind is IncidentKind.SCRUB else real(db, incident)

    patch.setattr(incidents, "report", report)


def dismiss_nothing(patch):
    """The runbook's last step has no effect."""
    patch.setattr(dismissal, "dismiss", lambda *arguments: None)
