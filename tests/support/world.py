"""A registry and an agent in one folder, driven through the command line as an operator would."""

import io
import json
import logging
import signal
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from datetime import date, time
from pathlib import Path
from unittest import mock

from rdexfer import cli
from rdexfer.config import load
from rdexfer.context import opened
from rdexfer.reader.manifest import read_envelope
from rdexfer.sample import SampleRegistry
from tests.support import wait_for
from tests.support.openpgp import tar_of


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def rdexfer(*arguments, expect=0):
    """Run a command in this process, which saves a second of imports. `expect=None` takes any status."""
    out, err = io.StringIO(), io.StringIO()
    handlers, on_term = logging.root.handlers[:], signal.getsignal(signal.SIGTERM)
    with (
        mock.patch("sys.argv", ["rdexfer", *map(str, arguments)]),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            cli.main()
        except SystemExit as end:
            outcome = Outcome(end.code, out.getvalue(), err.getvalue())
        finally:
            logging.root.handlers[:] = handlers
            signal.signal(signal.SIGTERM, on_term)
    assert "Traceback" not in outcome.err, outcome.err
    assert expect in (None, outcome.status), f"exit status {outcome.status}\n{outcome.out}\n{outcome.err}"
    return outcome


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {_toml(v)}' for key, v in value.items() if v is not None) + "}"
    return value.isoformat() if isinstance(value, date | time) else json.dumps(value, default=str)


def _merge(into, changes):
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(into.get(key), dict):
            _merge(into[key], value)
        else:
            into[key] = value


class Side:
    def __init__(self, name, folder, settings):
        self.name = name
        self.folder = folder
        self.config = folder / f"{name}.toml"
        self.state_dir = folder / "state"
        self.log = folder / "daemon.log"
        self.settings = {}
        self.process = None
        folder.mkdir(exist_ok=True)
        self.configure(**settings)

    def configure(self, **tables):
        """Merge these tables into the configuration. None takes a key out."""
        _merge(self.settings, tables)
        lines = (f"{key} = {_toml(table)}\n" for key, table in self.settings.items() if table is not None)
        self.config.write_text("".join(lines))

    def command(self, *arguments, expect=0):
        return rdexfer(*arguments, "--config", self.config, expect=expect)

    def run(self, expect=0):
        return self.command(self.name, "run", "--once", expect=expect)

    def status(self):
        return self.command("status", "--json").json

    def states(self):
        """By short name, such as "07 full R0" for the deposit of the 7th."""
        return {_short(deposit): deposit["state"] for deposit in self.status()["deposits"]}

    def codes(self, short_name):
        [deposit] = (deposit for deposit in self.status()["deposits"] if _short(deposit) == short_name)
        return {finding["code"] for finding in deposit["findings"]}

    def incidents(self):
        """Each as its kind and its first finding's code, or its message."""
        found = self.status()["incidents"]
        return [(i["kind"], i["findings"][0]["code"] if i["findings"] else i["message"]) for i in found]

    def actions(self):
        return [json.loads(line)["action"] for line in self.command("audit", "export").out.splitlines()]

    def context(self):
        return opened(load(self.config))

    def start(self, *, wrapper=(), env=None):
        """The real daemon, as a process of its own."""
        command = [*wrapper, sys.executable, "-m", "rdexfer", self.name, "run", "--config", self.config]
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(command, stderr=log, stdin=subprocess.DEVNULL, env=env)
        wait_for(lambda: "is running" in self.log.read_text() or self.process.poll() is not None, self.name)
        assert self.process.poll() is None, self.log.read_text()
        return self.process

    def stop(self):
        if self.process is None:
            return None
        process, self.process = self.process, None
        process.terminate()
        try:
            return process.wait(90)
        finally:
            process.kill()


def _short(deposit):
    return f"{deposit['date'][-2:]} {deposit['type']} R{deposit['revision']}"


class World:
    """The registry delivers into the agent's inbox as a folder, unless a test gives it a server."""

    def __init__(self, folder, keys):
        self.folder = folder
        self.keys = keys
        self.export = folder / "registry" / "export"
        self.inbox = folder / "agent" / "acme" / "inbox"
        self.receipts = folder / "agent" / "acme" / "receipts"
        self.archive = folder / "agent" / "archive"
        for made in self.export, self.inbox:
            made.mkdir(parents=True)
        quick = {
            "state_dir": "state",
            "settle_seconds": 0,
            "retry_min_seconds": 0.1,
            "retry_max_seconds": 0.5,
        }
        escrow = {"peer": "rdexfer", "recipients": [keys.agent.key], "folder": self.inbox}
        registry = {
            "registry": quick | {"export_dir": "export"},
            "openpgp": {"home": keys.registry.path, "key": keys.registry.key},
            "destinations": {"escrow": escrow | {"receipt_poll_seconds": 0.2}},
            "tlds": {"example": {"destinations": ["escrow"]}},
        }
        agent = {
            "agent": quick | {"name": "Example Escrow", "archive_dir": "archive"},
            "openpgp": {"home": keys.agent.path, "key": keys.agent.key},
            "depositors": {
                "acme": {"inbox": "acme/inbox", "signers": [keys.registry.key], "tlds": ["example"]}
            },
        }
        self.registry = Side("registry", folder / "registry", registry)
        self.agent = Side("agent", folder / "agent", agent)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.registry.stop()
        self.agent.stop()

    def destination(self, **settings):
        self.registry.configure(destinations={"escrow": settings})

    def use_keys(self, registry, agent):
        """Give the two sides these homes, which then know each other."""
        registry.learn(agent)
        agent.learn(registry)
        self.registry.configure(openpgp={"home": registry.path, "key": registry.key})
        self.destination(recipients=[agent.key])
        self.agent.configure(
            openpgp={"home": agent.path, "key": agent.key}, depositors={"acme": {"signers": [registry.key]}}
        )

    def use_sshd(self, sshd, **settings):
        """`sshd` starts its sessions in the folder above the inbox."""
        route = {
            "host": sshd.host,
            "port": sshd.port,
            "user": sshd.user,
            "remote_dir": "inbox",
            "folder": None,
        }
        self.destination(
            **route | {"identity_file": sshd.identity_file, "known_hosts": sshd.known_hosts} | settings
        )

    def use_cluster(self, postgres, s3, object_lock="off"):
        store = s3.settings(s3.new_bucket(object_lock=object_lock != "off"), object_lock=object_lock)
        self.agent.configure(
            agent={"archive_dir": None},
            ledger={"url": postgres.new_database()},
            stores={"bucket": store.model_dump(exclude_defaults=True)},
        )

    def archived(self, *types, **options):
        """Exports that the agent has received and accepted."""
        written = self.staged(*types, **options)
        for xml in written:
            self.seal(xml)
        self.agent.run()
        return written

    def days(self, *types, folder=None, tld="example", **options):
        """One export a day from Sunday 2024-01-07, into the export folder unless another is given."""
        registry = SampleRegistry(tld, **{"domains": 20} | options)
        written = []
        for type in types:
            written.append(registry.write(folder or self.export, type))
            registry.advance(0.2)
        return written

    def staged(self, *types, **options):
        """Exports that the registry daemon does not see."""
        return self.days(*types, folder=self.folder / f"staged{options.get('seed', '')}", **options)

    def carry(self, expect=0):
        """Send, judge, and fetch the receipts. `expect` is the status that the verdicts give."""
        self.registry.run()
        self.agent.run(expect)
        self.registry.run(expect)

    def quarantined(self):
        """The bytes of each file by its name, decrypted if the agent encrypted them."""
        return {
            path.name: self.keys.agent.gpg("-d", path) if path.suffix == ".gpg" else path.read_bytes()
            for path in self.agent.state_dir.glob("quarantine/*/files/*")
        }

    def seal(self, xml, *options, out=None):
        """With `rdexfer seal`, into the inbox unless another folder is given."""
        done = self.registry.command("seal", xml, "--no-verify", "--out", out or self.inbox, *options)
        return [Path(line) for line in done.out.splitlines()]

    def send_as_others_do(
        self, xml, *encrypt, stem=None, tar=None, home=None, sign=(), message=None, piece=None
    ):
        """With stock gpg, into the inbox. `encrypt` and `sign` are more options for it."""
        home, envelope = home or self.keys.registry, read_envelope(xml)
        stem = stem or f"{envelope.tld}_{envelope.watermark.date()}_{envelope.type.lower()}_S1_R0"
        tar = tar or tar_of(members_of(xml, stem))
        message = message or home.gpg(*encrypt, "-r", self.keys.agent.key, "-e", data=tar)
        size, written = piece or len(message), []
        for number, start in enumerate(range(0, len(message), size), 1):
            ryde = self.inbox / f"{stem.replace('_S1_', f'_S{number}_')}.ryde"
            ryde.write_bytes(message[start : start + size])
            ryde.with_suffix(".sig").write_bytes(home.gpg(*sign, "-b", data=ryde.read_bytes()))
            written += ryde, ryde.with_suffix(".sig")
        return written


def members_of(xml, stem="example_2024-01-07_full_S1_R0"):
    csv_files = {name: (xml.parent / name).read_bytes() for name in read_envelope(xml).csv_files}
    return {f"{stem}.xml": xml.read_bytes()} | csv_files


def edit(path, old, new, count=1):
    data = path.read_bytes()
    assert old.encode() in data, f"{old!r} is not in {path}"
    path.write_bytes(data.replace(old.encode(), new.encode(), count))


def spoil(xml):
    """Make an XML deposit fail RFC 9022 section 8. Gives a function that mends it."""
    sound = xml.read_bytes()
    edit(xml, "<rdeDomain:registrant>", "<rdeDomain:registrant>x")
    return lambda: xml.write_bytes(sound)


def flip_byte(path, at=None):
    data = bytearray(path.read_bytes())
    data[len(data) // 2 if at is None else at] ^= 1
    path.write_bytes(data)
