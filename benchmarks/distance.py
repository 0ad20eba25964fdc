"""Uploads over a link with a long round trip, to OpenSSH's server and to our listener."""

import json
import random
import sys
from itertools import product
from statistics import median

from benchmarks.measure import measure
from benchmarks.races import UPLOAD, Result
from tests.support import need
from tests.support.network import Network
from tests.support.sshd import Sshd

ROUND_TRIP_MS = 100
UPLOAD_BYTES = {"full": 147_000_000, "diff": 1_500_000}  # a sealed FULL of a million domains, and 1% of it
RESUMED_BYTES = 40 * 1024**2
STEPS = f"""
import json, sys, time; from pathlib import Path; from rdexfer.config import load
from rdexfer.transport.sftp_client.remote import connect_sftp
destination, small, resumed = load(Path(sys.argv[1])).destinations["escrow"], *map(Path, sys.argv[2:4])
times = {{}}
def step(name):
    global start
    times[name], start = time.perf_counter() - start, time.perf_counter()
start = time.perf_counter()
with connect_sftp(destination, lambda _: None) as remote:
    step("Connect, log in and start SFTP")
    remote.upload(small, "small")
    step("Send a small file: open, write, sync, close, confirm its size, rename")
    remote.upload(resumed, "resumed", resume=True)
    step("Resume a file whose {RESUMED_BYTES // 1024**2} MiB have all arrived")
    assert remote.fetch_receipt("small.receipt", 2**20)
    step("Fetch a receipt")
Path(sys.argv[4]).write_text(json.dumps(times))
"""


class Distance:
    """Both servers on the agent's host, and the files that the registry's host sends to them."""

    def __init__(self, world, stack, with_peers):
        self._world = world
        self._with_peers = with_peers
        self._network = network = stack.enter_context(Network(ROUND_TRIP_MS))
        # The agent must leave our files in its inbox until they have been compared.
        world.agent.configure(agent={"settle_seconds": 3600})
        listener = network.use_listener(world)
        world.agent.start(wrapper=network.agent.wrapper)
        stack.callback(world.agent.stop)
        address = network.agent.address
        sshd = Sshd(world.folder / "sshd", home=world.inbox.parent, wrapper=network.agent.wrapper)
        sshd.config = f"ListenAddress {address}:{sshd.port}"
        sshd.known_hosts.write_text(f"[{address}]:{sshd.port} {sshd.host_public_key}")
        stack.enter_context(sshd)
        openssh = {"port": sshd.port, "user": sshd.user}
        openssh |= {"identity_file": sshd.identity_file, "known_hosts": sshd.known_hosts}
        self.routes = {"OpenSSH's `sshd`": listener | openssh, "our listener": listener}
        self._files = {}
        for name, size in (UPLOAD_BYTES | {"resumed": RESUMED_BYTES, "small": 1000}).items():
            self._files[name] = world.folder / name
            self._files[name].write_bytes(random.Random(0).randbytes(size))

    def uploads(self):
        """Yield, for each size and server, our cost and that of OpenSSH's `sftp`."""
        for (name, size), (server, route) in product(UPLOAD_BYTES.items(), self.routes.items()):
            file = self._files[name]
            self._world.destination(**route)
            ours = self._measure(file, sys.executable, "-c", UPLOAD, self._world.registry.config, file)
            theirs = self._measure_sftp(file, route) if self._with_peers else None
            work = f"upload {size / 1e6:g} MB to {server}, {ROUND_TRIP_MS} ms away"
            yield Result(work, "OpenSSH `sftp`", ours, theirs)

    def _measure_sftp(self, file, route):
        batch = self._world.folder / "batch"
        batch.write_text(f'put -f "{file}" inbox/upload')
        options = "-F", "none", "-b", batch, "-P", str(route["port"]), "-i", route["identity_file"]
        known_hosts = f"-oUserKnownHostsFile={route['known_hosts']}"
        return self._measure(file, need("sftp"), *options, known_hosts, f"{route['user']}@{route['host']}")

    def _measure(self, file, *command):
        """Return the cost of a command that uploads `file`, after comparing what arrived with it."""
        # Linux would start each connection with what it learnt from the one before.
        self._network.registry.run("ip", "tcp_metrics", "flush", "all")
        cost = measure(*self._network.registry.wrapper, *command)
        arrived = self._world.inbox / "upload"
        assert arrived.read_bytes() == file.read_bytes()
        arrived.unlink()
        return cost

    def round_trips(self, rounds):
        """Return a row for each step of a delivery, with its time in round trips to each server."""
        columns = [[self._time_steps(route) for _ in range(rounds)] for route in self.routes.values()]
        rows = []
        for step in columns[0][0]:
            seconds = [median(times[step] for times in column) for column in columns]
            rows.append((step, *(f"{1000 * taken / ROUND_TRIP_MS:.1f}" for taken in seconds)))
        return rows

    def _time_steps(self, route):
        world, report = self._world, self._world.folder / "steps.json"
        world.destination(**route)
        world.receipts.mkdir(exist_ok=True)
        (world.receipts / "small.receipt").write_bytes(self._files["small"].read_bytes())
        (world.inbox / "resumed.part").write_bytes(self._files["resumed"].read_bytes())
        arguments = world.registry.config, self._files["small"], self._files["resumed"], report
        measure(*self._network.registry.wrapper, sys.executable, "-c", STEPS, *arguments)
        for name in "small", "resumed":
            (world.inbox / name).unlink()
        return json.loads(report.read_text())
