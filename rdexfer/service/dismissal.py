"""Ends an alert whose cause will never be fixed."""

from rdexfer.config import Config
from rdexfer.context import Context, operator
from rdexfer.errors import ConfigError
from rdexfer.ledger import events, incidents, outbox
from rdexfer.ledger.incidents import IncidentKind


def dismiss(context: Context[Config], subject: str, reason: str) -> None:
    """Silence a refused upload's incident, or give up a document that is queued for ICANN."""
    with context.ledger.write() as db:
        refusals = incidents.list_all(db, IncidentKind.REFUSED, IncidentKind.CONFLICT)
        queued = [document for tld in outbox.tlds_with_unsent(db) for document in outbox.unsent(db, tld)]
        subjects = [incident.subject for incident in refusals] + [document.name for document in queued]
        if subject not in subjects:
            raise ConfigError(
                f"{subject} is not open; what can be dismissed: {', '.join(subjects[:20]) or 'nothing'}"
            )
        for incident in refusals:
            if incident.subject == subject:
                incidents.dismiss(db, incident)
        for document in queued:
            if document.name == subject:
                outbox.close(db, document, "dismissed")
        events.append(db, "dismissed", subject=subject, reason=reason, by=operator())
