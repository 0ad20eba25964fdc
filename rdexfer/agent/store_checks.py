"""The daemon's jobs that verify and fill each store, and compare the ledger with the archive."""

from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path

from rdexfer.archive import consistency, markers, scrub, unfilled
from rdexfer.context import AgentContext
from rdexfer.ledger import incidents, outbox
from rdexfer.ledger.incidents import IncidentKind
from rdexfer.service.jobs import Job

MAX_CHECK_SECONDS = 60


def jobs(context: AgentContext) -> Iterator[Job]:
    """Yield a job for each store, whose failure is the incident, and one for the comparison."""
    every = min(MAX_CHECK_SECONDS, context.config.daemon.scan_seconds)
    stores = markers.store_settings(context.config)
    for name, settings in stores.items():
        run = partial(_verify, name=name)
        yield Job(IncidentKind.STORE, name, run, token=repr(settings), every=every, lane=f"store {name}")
    with context.ledger.read() as db:
        requests = {name: since for name in stores if (since := unfilled.since(db, name))}
    for name, since in requests.items():
        fill = partial(_fill, name=name)
        yield Job(IncidentKind.UPKEEP, unfilled.subject(name), fill, token=since, every=every, lane="filling")
    round_ = consistency.current_round(context)
    # Notices are paused here, since the comparison job starts at the same time as the job that sends them.
    if context.config.icann is not None and round_ not in (paused := _paused_in(context.scratch)):
        with context.ledger.write() as db:
            outbox.set_paused(db, True)
        paused.add(round_)
    yield Job(IncidentKind.UPKEEP, "comparison", _compare, token=round_, every=every, lane="comparison")


@lru_cache(maxsize=16)
def _paused_in(_scratch: Path) -> set[int]:
    """Return the rounds in which this daemon has paused the notices."""
    return set()


def _verify(context: AgentContext, name: str) -> None:
    markers.attach(context, name)


def _fill(context: AgentContext, name: str) -> None:
    if markers.usable_stores(context)[1]:
        return  # that store's own job reports it
    with context.locked(f"the filling of {name}", 0) as locked:
        with locked.ledger.write() as db:
            if unfilled.since(db, name):
                unfilled.report(db, name)
        scrub.fill(locked, name)


def _compare(context: AgentContext) -> None:
    _forget_removed_stores(context)
    if consistency.needs_comparing(context):
        consistency.require_all_current(context)
    if not consistency.is_compared(context):
        return  # no store is there, which their own jobs report; or a new round has begun
    with context.ledger.read() as db:
        is_paused = outbox.is_paused(db)
    if is_paused:
        with context.ledger.write() as db:
            outbox.set_paused(db, False)


def _forget_removed_stores(context: AgentContext) -> None:
    with context.ledger.read() as db:
        # The scheduler closes those that belong to a node.
        reported = {i.subject for i in incidents.list_all(db, IncidentKind.STORE) if i.node is None}
    for name in reported - markers.store_settings(context.config).keys():
        with context.ledger.write() as db:
            incidents.clear(db, IncidentKind.STORE, name)
