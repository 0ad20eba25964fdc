"""The two daemons on hosts of their own, with a partition between them in the middle of an upload."""

import re

import pytest

from tests.support import wait_for
from tests.support.network import LISTENER_PORT, Network

pytestmark = pytest.mark.interop

CUT_AFTER_BYTES = 700_000  # about half of the sealed deposit
STEM = "example_2024-01-07_full_S1_R0"


@pytest.fixture
def network():
    with Network() as made:
        yield made


@pytest.mark.parametrize("temporary_names", [True, False], ids=["temporary names", "final names"])
def test_an_upload_cut_by_a_partition_is_accepted_once_after_it(network, world, temporary_names):
    registry, agent = world.registry, world.agent
    network.use_listener(world, stall_seconds=3, connect_seconds=5, temporary_names=temporary_names)
    world.days("FULL", domains=10_000)
    agent.configure(agent={"scan_seconds": 1})
    agent.start(wrapper=network.agent.wrapper)

    with network.partitioned(CUT_AFTER_BYTES):
        registry.start(wrapper=network.registry.wrapper)
        stalled = re.compile(f"the connection to {network.agent.address} port {LISTENER_PORT} .*stalled")
        wait_for(lambda: stalled.search(registry.log.read_text()), "the registry to report the stall")
        wait_for(lambda: registry.log.read_text().count("to escrow failed") > 1, "a retry to fail too")
        assert network.agent.address in registry.command("status", expect=None).out
        assert registry.states() == {"07 full R0": "sealed"}

        [sealed] = (path.read_bytes() for path in registry.state_dir.glob("spool/**/*.ryde"))
        [partial] = world.inbox.iterdir()
        assert partial.name == (f"{STEM}.ryde.part" if temporary_names else f"{STEM}.ryde")
        arrived = partial.read_bytes()
        assert 0 < len(arrived) < len(sealed) and sealed.startswith(arrived)
        wait_for(lambda: "waits" in agent.log.read_text(), "the agent to look at the partial file")
        assert agent.states() == ({} if temporary_names else {"07 full R0": "incomplete"})
        assert not list(world.archive.rglob("*.ryde")) and not list(world.receipts.glob("*"))
        sent_before = network.bytes_to_agent()

    wait_for(lambda: registry.states() == {"07 full R0": "accepted"}, "the receipt to reach the registry")
    assert network.bytes_to_agent() - sent_before < len(sealed), "the upload started again from the beginning"
    assert (registry.stop(), agent.stop()) == (0, 0)

    assert agent.states() == {"07 full R0": "accepted"}
    assert agent.actions().count("accepted") == registry.actions().count("delivered") == 1
    assert [path.read_bytes() for path in world.archive.rglob("*.ryde")] == [sealed]
    assert [path.name for path in world.receipts.iterdir()] == [f"{STEM}.receipt"]
    assert not list(world.inbox.iterdir())
    assert agent.incidents() == [] and world.quarantined() == {}
