"""A registry and an agent with a real sshd and a proxy between them, and what they ought to hold."""

import json
import os
import shutil
import subprocess
import tempfile
from collections import Counter
from contextlib import ExitStack, closing, contextmanager
from datetime import date
from pathlib import Path

from rdexfer.config import load
from rdexfer.ledger import Ledger, SentState, events, received_deposits, sent_deposits
from rdexfer.sample import SampleRegistry
from tests.faults.launcher import finish, launch
from tests.support.openpgp import Keys
from tests.support.sshd import Proxy, Sshd
from tests.support.world import World

RECOVERY_ROUNDS = 4
PAGE_BYTES = 4096
# Each is a small file system of its own, where mounts are permitted. Outer ones come first.
DISKS = (
    *("registry/state", "registry/state/scratch", "registry/state/dataset", "registry/state/spool"),
    *("registry/state/receipts", "registry/icann", "agent/acme/inbox", "agent/acme/receipts"),
    *("agent/state", "agent/state/scratch", "agent/state/dataset", "agent/archive", "agent/icann"),
)


class Rig:
    def __init__(self, folder, dice, *, mounts=False, broken=None):
        self.folder, self.dice, self.mounts, self.broken = folder, dice, mounts, broken
        self.injected = Counter()
        self.revisions = {}  # the highest that each (date, type) should have
        self.objects = {}  # the registry as it was on each day
        self.export = None
        self._sample = SampleRegistry(
            "example", domains=12, model=dice.choice(["xml", "csv"]), seed=dice.randrange(1000)
        )

    def __enter__(self):
        with ExitStack() as stack:
            homes = Path(tempfile.mkdtemp(prefix="keys-"))  # short, for gpg-agent's sockets
            stack.callback(shutil.rmtree, homes)
            self.keys = Keys(homes)
            stack.callback(self.keys.close)
            self.world = world = World(self.folder, self.keys)
            self.registry, self.agent = world.registry, world.agent
            for disk in DISKS if self.mounts else ():
                (self.folder / disk).mkdir(parents=True, exist_ok=True)
                subprocess.run(
                    ["mount", "-t", "tmpfs", "-o", "size=32m", "-", self.folder / disk], check=True
                )
            self.sshd = stack.enter_context(Sshd(self.folder / "sshd", home=world.inbox.parent))
            self.proxy = stack.enter_context(Proxy(self.sshd.port))
            self.sshd.trust(self.proxy.port)
            world.use_sshd(self.sshd, port=self.proxy.port)
            for side in self.registry, self.agent:
                side.configure(icann={"folder": "icann"}, defaults={"end": date(2024, 1, 1)})
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def export_a_day(self):
        sample = self._sample
        if self.revisions:
            sample.advance(0.2)
        type = "FULL" if sample.day.weekday() == 6 else self.dice.choice(["DIFF", "DIFF", "INCR"])
        self.export = sample.write(self.world.export, type)
        self.revisions[sample.day, type.lower()] = 0
        self.objects[sample.day] = sample.objects()

    def ask_for_a_resend(self):
        """Of yesterday's deposit, so that today's may have to be judged again."""
        slot = sorted(self.revisions)[-2:][0]
        self.registry.command("registry", "resend", "example", slot[0])
        self.revisions[slot] += 1

    def start(self, side, *options, **how):
        arguments = side.name, "run", "--config", side.config, *options
        return launch(arguments, side.log, broken=self.broken, **how)

    def run(self, side, at_step=None, shift_seconds=0):
        """One `run --once`; gives its exit status. `at_step(process, step)` says whether the step fails."""
        started = self.start(side, "--once", stepwise=bool(at_step), shift_seconds=shift_seconds)
        status = finish(*started, at_step)
        assert status is not None, f"the {side.name} hangs"
        return status

    def rows(self, side):
        """Without opening a context, which would sweep scratch on the daemon's behalf."""
        config = load(side.config)
        with closing(Ledger.open(config)) as ledger, ledger.read() as db:
            return (sent_deposits if config.side == "registry" else received_deposits).of_tld(db, "example")

    def trail(self, side):
        """Return the audit events, also without opening a context."""
        with closing(Ledger.open(load(side.config))) as ledger, ledger.read() as db:
            return [json.loads(line) for line in events.lines(db, 0, events.head(db)[0])]

    def is_carried(self):
        """Whether the registry holds a receipt that accepts everything it was to send."""
        accepted = {
            (d.date_and_type, d.revision) for d in self.rows(self.registry) if d.state is SentState.ACCEPTED
        }
        return accepted >= set(self.revisions.items())

    def recover(self):
        """Only what a service manager does: run the daemons again."""
        for _ in range(RECOVERY_ROUNDS):
            if self.is_carried():
                return
            for side in self.registry, self.agent, self.registry:
                self.run(side)
        assert self.is_carried(), f"a deposit was lost: {self.registry.states()}, {self.agent.states()}"

    @contextmanager
    def full(self, disk, free_pages):
        with tempfile.TemporaryFile(dir=self.folder / disk) as filler:
            os.posix_fallocate(
                filler.fileno(), 0, (os.statvfs(filler.fileno()).f_bavail - free_pages) * PAGE_BYTES
            )
            yield
