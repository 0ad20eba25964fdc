"""Made-up ledger rows, and a client for the daemon's HTTP routes."""

from datetime import UTC, datetime, time, timedelta

import httpx
from prometheus_client.parser import text_string_to_metric_families

from rdexfer import clock
from rdexfer.ledger import ReceivedDeposit, ReceivedState, SentDeposit, SentState, deposits
from tests.support import free_port


def days_ago(count):
    return clock.now().date() - timedelta(days=count)


def row(day, type="diff", state="accepted", revision=0, *, tld="example", peer="acme", hours=1, **more):
    """A deposit that arrived `hours` into its day. It is the agent's, unless only a registry has `state`."""
    name = f"{tld}_{day}_{type}_S1_R{revision}"
    at = datetime.combine(day, time(), UTC) + timedelta(hours=hours)
    identity = {"key": f"{tld}/{name}_{peer}", "name": name, "tld": tld, "date": day, "type": type}
    arrival = {"created_at": at, "delivered_at": None if state in ("invalid", "sealed") else at}
    at_registry = state in ("invalid", "sealed", "delivered")
    record, states = (SentDeposit, SentState) if at_registry else (ReceivedDeposit, ReceivedState)
    return record(**identity, **arrival, revision=revision, state=states(state), peer=peer, **more)


def put(side, *rows):
    with side.context() as context, context.ledger.write() as db:
        for deposit in rows:
            deposits.save(db, deposit)


def serve(side, **options):
    """Start the real daemon with a metrics port."""
    side.configure(metrics={"port": free_port()})
    return side.start(**options)


def url(side, path):
    return f"http://127.0.0.1:{side.settings['metrics']['port']}{path}"


def get(side, path, method="GET"):
    return httpx.request(method, url(side, path), trust_env=False, timeout=60)


def samples(side, name, **labels):
    """The values of the series that have these labels."""
    families = text_string_to_metric_families(get(side, "/metrics").text)
    found = (sample for family in families for sample in family.samples)
    return [s.value for s in found if s.name == f"rdexfer_{name}" and labels.items() <= s.labels.items()]
