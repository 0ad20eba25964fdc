"""Ends an alert whose cause has been looked into, or will never be fixed."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

from sqlalchemy import Connection

from rdexfer import clock
from rdexfer.config import Config
from rdexfer.context import Context, operator
from rdexfer.errors import ConfigError
from rdexfer.ledger import dismissals, events, incidents, mail, nodes, outbox
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.service import domain_falls
from rdexfer.service.overview import deadline_statuses, domain_trends, open_incidents

MAX_LISTED = 20


def dismiss(context: Context[Config], subject: str, reason: str) -> None:
    """Silence the incident, deposit or fall that `subject` names, or give up that document or mail."""
    with context.ledger.write() as db:
        steps = _steps_by_subject(db, context.config)
        if subject not in steps:
            listed = ", ".join(list(steps)[:MAX_LISTED]) or "nothing"
            if kinds := [incident.kind for incident in open_incidents(db) if incident.subject == subject]:
                raise ConfigError(
                    f"the {kinds[0]} incident of {subject} ends only when its cause is fixed; see the runbook"
                )
            raise ConfigError(f"{subject} is not open; what can be dismissed: {listed}")
        for step in steps[subject]:
            step()
        events.append(db, "dismissed", subject=subject, reason=reason, by=operator())


def _steps_by_subject(db: Connection, config: Config) -> dict[str, list[Callable[[], None]]]:
    """Return everything that can be dismissed, with the changes that do it."""
    steps: defaultdict[str, list[Callable[[], None]]] = defaultdict(list)
    for incident in open_incidents(db):
        if step := _step_for(incident, config):
            steps[incident.subject].append(partial(step, db, incident))
    for tld in outbox.tlds_with_unsent(db):
        for document in outbox.unsent(db, tld):
            steps[document.name].append(partial(outbox.close, db, document, "dismissed"))
    for depositor in mail.depositors_with_unsent(db):
        for queued in mail.unsent(db, depositor):
            for subject in queued.name, mail.queue_name(depositor):
                steps[subject].append(partial(mail.close, db, queued, "dismissed"))
    deadlines = deadline_statuses(db, config, clock.now())
    for tld, trend in domain_trends(db, deadlines).items():
        if domain_falls.alerting(trend):
            steps[domain_falls.subject_of(tld)].append(partial(domain_falls.dismiss, db, tld, trend))
    for route_status in deadlines:
        for entries in route_status.dismissable:
            for entry in entries:
                steps[entry.name].append(partial(dismissals.add, db, entry))
    return steps


def _step_for(incident: Incident, config: Config) -> Callable[[Connection, Incident], None] | None:
    """Return the change that dismisses the incident, or None if only fixing its cause may end it."""
    match incident.kind:
        case IncidentKind.REFUSED | IncidentKind.CONFLICT:
            return incidents.dismiss
        case IncidentKind.SCRUB:  # the incident stays, since retention must still know of the damage
            return dismissals.add
        case IncidentKind.NODE:
            return _forget_node
        case IncidentKind.LEDGER | IncidentKind.RELOAD:
            return _close
    # Nothing works on a TLD that has left the configuration, so nothing else would close its incidents.
    return _close if incident.tld is not None and incident.tld not in config.tld_names else None


def _close(db: Connection, incident: Incident) -> None:
    incidents.clear(db, incident.kind, incident.subject)


def _forget_node(db: Connection, incident: Incident) -> None:
    """Close the incident about a node that is gone, and those that only that node could have closed."""
    _close(db, incident)
    nodes.forget(db, incident.subject)
