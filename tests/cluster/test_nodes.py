"""Three agent processes on one PostgreSQL ledger, one S3 bucket and the same inbox."""

import json
from collections import Counter
from datetime import timedelta

import psycopg
import pytest

from rdexfer import clock
from rdexfer.archive.restore import restore
from rdexfer.sample import SampleRegistry
from tests.rebuild.readback import read_objects
from tests.support import wait_for
from tests.support.icann_server import IcannServer
from tests.support.world import Side

pytestmark = pytest.mark.cluster
TLDS = [f"tld{number}" for number in range(50)]


@pytest.fixture
def nodes(world, postgres, s3):
    world.use_cluster(postgres, s3)
    world.agent.configure(
        agent={"workers": 2, "scan_seconds": 1}, depositors={"acme": {"inbox": world.inbox}}
    )
    started = []

    def start():
        node = Side("agent", world.folder / f"node{len(started)}", world.agent.settings)
        started.append(node)
        node.start()
        return node

    yield start
    for node in started:
        node.stop()


def count(world, query):
    try:
        with psycopg.connect(world.agent.settings["ledger"]["url"]) as db:
            return db.execute(f"SELECT count(*) FROM {query}").fetchone()[0]
    except psycopg.OperationalError:
        return 0


def accepted(world):
    return count(world, "deposits WHERE state = 'accepted'")


def test_every_deposit_is_accepted_once_through_a_kill_and_two_restarts(world, nodes, postgres, s3):
    expected, waiting = {}, world.folder / "sealed"
    for seed, tld in enumerate(TLDS):
        registry = SampleRegistry(tld, domains=10, seed=seed, model="xml" if seed % 10 else "csv")
        world.seal(registry.write(world.folder / "staged"), out=waiting)
        if seed % 5 == 0:
            registry.advance(0.3)
            world.seal(registry.write(world.folder / "staged", "DIFF"), out=waiting)
        expected[tld] = registry.objects()
    total = len(list(waiting.glob("*.ryde")))

    with IcannServer(world.folder / "icann") as icann:
        world.agent.configure(
            depositors={"acme": {"tlds": TLDS}}, icann=icann.settings().model_dump(exclude_defaults=True)
        )
        victim, *survivors = nodes(), nodes(), nodes()
        for file in waiting.iterdir():
            file.rename(world.inbox / file.name)

        wait_for(lambda: accepted(world) >= 5, "the first deposits", 300)
        wait_for(lambda: list(victim.state_dir.glob("scratch/*/*/*.ryde")), "a deposit in the victim's hands")
        victim.process.kill()
        for server, progress in (postgres, 15), (s3, 30):
            wait_for(lambda least=progress: accepted(world) >= least, "more deposits", 300)
            assert accepted(world) < total
            server.kill()
            server.start()
        wait_for(lambda: accepted(world) == total and not list(world.inbox.iterdir()), "all deposits", 300)
        wait_for(
            lambda: not count(world, "outbox WHERE outcome IS NULL") and not world.agent.incidents(),
            "calm",
            300,
        )
        assert [node.stop() for node in survivors] == [0, 0]

    assert Counter(deposit["state"] for deposit in world.agent.status()["deposits"]) == {"accepted": total}
    trail = [json.loads(line) for line in world.agent.command("audit", "export").out.splitlines()]
    for action in "received", "icann-queued":
        assert list(Counter(e["deposit"] for e in trail if e["action"] == action).values()) == [1] * total
    assert list(Counter(e["deposit"] for e in trail if e["action"] == "accepted").values()) == [1] * total
    # A notification is sent again only if a node died between ICANN's answer and its own commit.
    assert len({request.body for request in icann.accepted}) == total >= len(icann.accepted) - 2
    assert len(list(world.receipts.glob("*.receipt"))) == total
    for node in victim, *survivors:
        assert "Traceback" not in node.log.read_text()
    with world.agent.context() as context:
        for tld, objects in expected.items():
            assert read_objects(restore(context, tld, None, world.folder / "restored")[0].xml) == objects


def test_upkeep_and_non_receipt_notices_happen_once_for_all_nodes(world, nodes):
    today = clock.now().date()
    world.archived("FULL", "FULL")
    with psycopg.connect(world.agent.settings["ledger"]["url"]) as db:
        db.execute("UPDATE deposits SET created_at = '2024-01-07'")
    world.agent.configure(
        defaults={"retention_days": 0, "start": today - timedelta(days=2)},
        icann={"folder": world.folder / "icann"},
    )
    running = nodes(), nodes(), nodes()
    wait_for(lambda: count(world, "deposits WHERE NOT stored OR scrubbed_at IS NOT NULL") == 2, "upkeep")
    wait_for(lambda: count(world, "outbox WHERE outcome = 'sent'") >= 2, "the notices")
    assert [node.stop() for node in running] == [0, 0, 0]
    actions = Counter(world.agent.actions())
    assert (actions["expired"], actions["mended"]) == (1, 1)
    assert actions["icann-sent"] == len(list((world.folder / "icann").iterdir()))
