"""Days of work, with their mishaps, leave a running daemon with no more than it had after the first."""

import os
import signal
from pathlib import Path

import pytest

from rdexfer.sample import SampleRegistry
from rdexfer.transport.keys import generate_ssh_key, known_hosts_line
from tests.support import free_port, wait_for

pytestmark = pytest.mark.faults
DAYS = 40 if os.environ.get("RDEXFER_SOAK") else 6
POOLED_FILES = "ledger.sqlite3"  # SQLAlchemy keeps up to five connections, opened as they are needed


def resources(process):
    tasks = list(Path(f"/proc/{process.pid}/task").iterdir())
    files = [os.readlink(link) for link in Path(f"/proc/{process.pid}/fd").iterdir()]
    return {
        "threads": len(tasks),
        "descriptors": sum(POOLED_FILES not in file for file in files),
        "children": sum(len((task / "children").read_text().split()) for task in tasks),
    }, sum(POOLED_FILES in file for file in files)


def at_rest(process):
    """The least seen over some looks, since a daemon at rest still scans and polls."""
    looks = []

    def look():
        try:
            looks.append(resources(process))
        except (FileNotFoundError, ProcessLookupError):  # it went while we were counting
            return False
        return len(looks) == 20

    wait_for(look, "a count")
    return {name: min(counts[name] for counts, _ in looks) for name in looks[0][0]}, looks[-1][1]


def use_listener(world):
    port, registry, agent = free_port(), world.registry.folder, world.agent.folder
    host_key = generate_ssh_key(agent / "host_key", "agent")
    (agent / "acme.pub").write_text(generate_ssh_key(registry / "id", "registry") + "\n")
    (registry / "known_hosts").write_text(known_hosts_line("127.0.0.1", port, host_key) + "\n")
    world.agent.configure(
        listener={"port": port, "host_key_file": "host_key"},
        depositors={"acme": {"authorized_keys": "acme.pub"}},
    )
    login = {"user": "acme", "identity_file": "id", "known_hosts": "known_hosts"}
    world.destination(folder=None, host="127.0.0.1", port=port, remote_dir="inbox", **login)


def test_days_of_work_leak_nothing(world):
    use_listener(world)
    for side in world.agent, world.registry:
        side.configure(metrics={"port": free_port()}, icann={"folder": "icann"})
    daemons = world.agent.start(), world.registry.start()
    sample = SampleRegistry("example", domains=20)

    def live_a_day(number):
        for suffix in "ryde", "sig":
            (world.inbox / f"example_2023-01-01_full_S1_R{number}.{suffix}").write_text("junk")
        sample.write(world.export, "FULL" if sample.day.weekday() == 6 else "DIFF")
        sample.advance(0.2)
        wait_for(lambda: world.registry.log.read_text().count("is accepted") > number, "the receipt")
        for daemon in daemons:
            daemon.send_signal(signal.SIGHUP)
        for side in world.agent, world.registry:
            wait_for(lambda side=side: side.log.read_text().count("reloaded") > number, "the reload")

    live_a_day(0)
    first = [at_rest(daemon)[0] for daemon in daemons]
    for number in range(1, DAYS):
        live_a_day(number)
    for daemon, before in zip(daemons, first, strict=True):
        after, pooled = at_rest(daemon)
        assert all(after[name] <= before[name] for name in before), (before, after)
        assert (after["children"], pooled <= 16) == (0, True)
