"""A registry and an agent that live through simulated days, driven by commands in this process.

After each of the agent's commands it checks that nothing was removed that had to be kept.
"""

import json
import shutil
import tempfile
from collections import Counter
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path

from rdexfer.sample import SampleRegistry
from rdexfer.service.web import Web
from tests.faults import clocks, prometheus
from tests.faults.oracle import Export, Oracle, Promise
from tests.faults.stores import Bucket, Folder, sha256
from tests.support.openpgp import Keys
from tests.support.postgres import Postgres
from tests.support.s3 import S3Server
from tests.support.world import Side, World

TLD = "example"
MARKER = "_store.json"
THIS_STEP = "this step"  # marks an effect that must show before the step ends
EXPORT_TIME = time(0, 2)  # so that a clock a few minutes slow is before the watermark
LONGEST_CHAIN = 3
CHAINS_IN_EXPORT_FOLDER = 2


def is_bookkeeping(key):
    """Tell whether a stored file is a record, a hold or a part of the audit trail."""
    return key != MARKER and key.endswith((".json", ".jsonl"))


@dataclass
class Servers:
    """The servers that two nodes share."""

    postgres: Postgres
    s3: S3Server

    def copy_database(self, source, target):
        import psycopg

        url = f"postgresql://{self.postgres.user}@127.0.0.1:{self.postgres.port}/postgres"
        with psycopg.connect(url, autocommit=True) as db:
            db.execute(f"DROP DATABASE IF EXISTS {target} WITH (FORCE)")
            db.execute(f"CREATE DATABASE {target} TEMPLATE {source}")


class Installation:
    """With `servers` the agent has two nodes and buckets. Without, it has SQLite and folders."""

    def __init__(self, folder, dice, servers=None):
        self.folder, self.dice, self.servers = folder, dice, servers
        self.oracle = Oracle(retention_days=dice.choice([2, 3]))
        self.diary = []  # what was done, for the report of a failure
        self.tried, self.effective = Counter(), Counter()
        self.stores = []
        self.contents = {}  # of each store by its name, as last seen
        self.rotten = set()  # the bytes that a mishap wrote
        self.lost = set()  # the keys whose last intact copy a mishap destroyed
        self.lost_this_step = set()
        self.accepted_losses = set()  # the subjects whose damage the operator has dismissed
        self.changed_stores = set()  # the names of those whose files a mishap has changed
        self.skew = {"agent": 0, "registry": 0}  # the seconds by which each side's clock is wrong
        self.statuses = {}  # of each side, as last seen
        self.said = []  # the output of the agent's commands
        self.repairs = []  # what ends each mishap that lasts
        self.backups = {"agent": [], "registry": [], "stores": []}
        self.restores = {}  # see promises.restore
        self.is_ledger_old = False  # since the runbook was last followed
        self.needs_full = True
        self._awaited = []
        self._first_seen = {}  # the true time at which each folder of the archive appeared
        self._offset = 0
        # The days are ahead of the real clock, because keys cannot be used before they were made.
        first_day = datetime.now(UTC).date() + timedelta(days=1)
        self._sample = SampleRegistry(TLD, domains=3, seed=dice.randrange(1000), start=first_day)

    def __enter__(self):
        with ExitStack() as stack:
            homes = Path(tempfile.mkdtemp(prefix="keys-"))  # short, for gpg-agent's sockets
            stack.callback(shutil.rmtree, homes)
            self.keys = Keys(homes)
            stack.callback(self.keys.close)
            self.keys.registry.learn(self.keys.stranger)
            self.secret_keys = [self.secret_key_files()]  # the files of each key of the agent's
            self._install(World(self.folder, self.keys))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _install(self, world):
        self.world, self.registry, self.nodes = world, world.registry, [world.agent]
        schedule = {"start": self._sample.day, "full_days": []}
        world.registry.configure(defaults=schedule)
        world.destination(receipt_signers=[self.keys.agent.key])
        world.agent.configure(
            agent={"archive_dir": None},
            defaults=schedule | {"retention_days": self.oracle.retention_days},
            depositors={"acme": {"inbox": world.inbox}},
        )
        if self.servers:
            world.agent.configure(ledger={"url": (url := self.servers.postgres.new_database())})
            self.database = url.rpartition("/")[2]
            self.nodes.append(Side("agent", self.folder / "second-node", deepcopy(world.agent.settings)))
        for _ in range(self.dice.choice([1, 2, 2, 2, 2, 2])):
            self.add_store()

    # Configuration

    def configure_agent(self, **tables):
        for node in self.nodes:
            node.configure(**tables)

    def add_store(self):
        name = f"store{len(self.stores) + 1}"
        store = Bucket(name, self.servers.s3) if self.servers else Folder(name, self.folder / name)
        self.stores.append(store)
        self.configure_stores()
        self.contents[name] = {}
        return store

    def configure_stores(self):
        self.configure_agent(stores={store.name: store.settings for store in self.stores})

    def secret_key_files(self):
        return set((self.keys.agent.path / "private-keys-v1.d").iterdir())

    # Time

    @property
    def now(self):
        """The true time of the simulation."""
        return clocks.real_time() + self._offset

    @property
    def today(self):
        return self._sample.day

    def shift_of(self, side):
        return self._offset + self.skew[side.name]

    def export_a_day(self):
        """Go to the next day and write its export. Old exports are removed, as an operator would."""
        exports, sample = self.oracle.exports, self._sample
        chain = exports[sample.day].chain if exports else []
        if exports:
            sample.advance(0.4)
        type = self.dice.choice(["FULL", "DIFF", "DIFF", "DIFF", "INCR"])
        if self.needs_full or (sample.day - chain[0]).days >= LONGEST_CHAIN:
            type, self.needs_full = "FULL", False
        bases = {"FULL": [], "DIFF": chain, "INCR": chain[:1]}[type]
        self._offset = datetime.combine(sample.day, EXPORT_TIME, UTC).timestamp() - clocks.real_time()
        sample.write(self.world.export, type)
        exports[sample.day] = Export([*bases, sample.day], sample.objects())
        self.note(f"the {type} of {sample.day} is exported")
        oldest = sorted({export.chain[0] for export in exports.values()})[-CHAINS_IN_EXPORT_FOLDER:][0]
        for day in exports:
            if day < oldest and (xml := self.export_of(day)):
                xml.unlink()

    def export_of(self, day):
        return next(self.world.export.glob(f"*_{day}_*.xml"), None)

    # Commands

    def any_node(self):
        return self.dice.choice(self.nodes)

    def command(self, side, *arguments):
        with self.watching(side), clocks.shifted(self.shift_of(side)):
            outcome = side.command(*arguments, expect=None)
            said = (outcome.out if "--json" not in arguments else "") + outcome.err
            self.note(f"  {side.folder.name}: {' '.join(map(str, arguments))} -> {outcome.status}", said)
            if side.name == "agent":
                self.said.append(outcome.out + outcome.err)
        return outcome

    def run(self, side):
        outcome = self.command(side, side.name, "run", "--once")
        self.read_status(side)
        return outcome

    def carry(self):
        """Send, receive, and fetch the receipts."""
        for side in self.registry, self.any_node(), self.registry:
            self.run(side)

    def read_status(self, side):
        with clocks.shifted(self.shift_of(side)):
            status = self.statuses[side.name] = side.command("status", "--json").json
        if side.name == "agent":
            for deposit in status["deposits"]:
                self._take_verdict(deposit)
        self._count_effects()
        return status

    def alerts(self):
        """Return each (side, alert) that Prometheus raises on the metrics of all nodes."""
        scrapes = {}
        for side in self.registry, *self.nodes:
            with clocks.shifted(self.shift_of(side)), side.context() as context:
                answer = Web(lambda: context, lambda: None).answer("/metrics", None)
            assert answer.status == 200, answer.body
            scrapes[side.name, side.folder.name] = answer.body.decode()
        alerts = prometheus.firing(scrapes, self.now)
        self.note(f"  alerts: {sorted(alerts)}")
        return alerts

    def note(self, line, details=""):
        self.diary += line, *(f"      {detail[:400]}" for detail in details.splitlines())

    # What is stored

    def look(self):
        self.contents = {store.name: store.contents() for store in self.stores}

    def intact(self, contents=None):
        """Return each (key, SHA-256) of which some store has a copy that no mishap has changed."""
        files = {file for store in (contents or self.contents).values() for file in store.items()}
        return {(key, sha256(data)) for key, data in files if data not in self.rotten}

    @contextmanager
    def watching(self, side):
        """Check that the block destroys the last intact copy of nothing that must be kept."""
        if side.name != "agent":
            yield
            return
        before = self.intact()
        wanted = self.oracle.files_to_keep(self.now, before)
        yield
        self.look()
        after = self.intact()
        keys = {key for key, _ in after}
        for key in keys:
            self._first_seen.setdefault(key.rpartition("/")[0], self.now)
        wanted -= self._follow_new_seals(before, after)
        gone = {key for key, _ in (before - after) & wanted}
        gone |= {key for key, _ in before if is_bookkeeping(key) and key not in keys}
        assert not gone, f"what had to be kept is gone: {sorted(gone)}"
        self._count_effects()

    def _follow_new_seals(self, before, after):
        """Return the files of unreadable deposits that were replaced by the same contents, sealed again."""
        is_key_missing = not set().union(*self.secret_keys) <= self.secret_key_files()
        replaced = set()
        for revisions in self.oracle.promises.values():
            for revision, promise in revisions.items():
                if promise.files <= after or (promise.files <= before and not is_key_missing):
                    continue
                for files in self._recorded_files(promise.folder):
                    if files <= after:
                        replaced |= promise.files - files
                        revisions[revision] = replace(promise, files=files)
        return replaced

    def _recorded_files(self, folder):
        """Yield the files that each intact record in a deposit's folder lists."""
        for stored in self.contents.values():
            for key, data in stored.items():
                if key.startswith(f"{folder}/record-") and data not in self.rotten:
                    yield frozenset((f"{folder}/{f['name']}", f["sha256"]) for f in json.loads(data)["files"])

    def _take_verdict(self, deposit):
        day, revision = date.fromisoformat(deposit["date"]), deposit["revision"]
        if deposit["state"] == "rejected":
            assert self.oracle.may_be_rejected(day), f"a mishap became a rejection: {deposit}"
        if deposit["state"] not in ("accepted", "superseded") or revision in self.oracle.promises.get(
            day, ()
        ):
            return
        digests = {file["name"]: file["sha256"] for file in deposit["files"]}
        ryde = next(name for name in digests if name.endswith(".ryde"))
        seen = {key for key, digest in self.intact() if digest == digests[ryde]}
        seen = seen or {key for key in self.lost if key.endswith(ryde)}
        assert seen, f"{deposit['name']} is accepted, but no store has it"
        folder = min(seen).rpartition("/")[0]
        files = frozenset((f"{folder}/{name}", digest) for name, digest in digests.items())
        self.oracle.promises.setdefault(day, {})[revision] = Promise(folder, files, self._first_seen[folder])

    # Counting

    def await_effect(self, kind, has_shown, *, about=None):
        """Count a mishap once `has_shown()` is true. `about` names it for `forget_effects`."""
        self.tried[kind] += 1
        self._awaited.append((kind, has_shown, about))

    def forget_effects(self, is_meant):
        """Stop waiting for effects that could now be those of another mishap."""
        self._awaited = [entry for entry in self._awaited if not (entry[2] and is_meant(entry[2]))]

    def _count_effects(self):
        awaited, self._awaited = self._awaited, []
        for entry in awaited:
            if entry[1]():
                self.effective[entry[0]] += 1
            else:
                self._awaited.append(entry)
