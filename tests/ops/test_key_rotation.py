"""Follows docs/keys.md on two running daemons, with a deposit after each change."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from rdexfer.config import load
from rdexfer.demo.pair import set_up
from rdexfer.ledger import SentState
from rdexfer.provision import card
from rdexfer.sample import SampleRegistry
from tests.service.ledgers import days_ago
from tests.support import ROOT, need, wait_for
from tests.support.world import rdexfer

EXCHANGE, FOREIGN, *ROTATIONS = re.findall(r"(?ms)^```sh\n(.*?)^```", (ROOT / "docs/keys.md").read_text())


class Operators:
    def __init__(self, folder):
        self.folder = folder
        self.pair = set_up(folder, ["example"], days_ago(10))
        self.sample = SampleRegistry("example", domains=5, start=days_ago(10))
        self.sent = 0

    def follow(self, block, **variables):
        """Both sides' commands in the agent's folder, which stands in for sending files across."""
        keys = {
            f"{s.name.upper()}_KEY": load(s.config).openpgp.key for s in (self.pair.registry, self.pair.agent)
        }
        script = re.sub(r"(?m)^(.*?) +# at the (\w+)$", r"export RDEXFER_CONFIG=\2.toml; \1", block)
        script = re.sub(r"registry\.(toml|card|asc)", r"../registry/\g<0>", script) + 'echo "$NEW"'
        script = script.replace("rdexfer new-key", "rdexfer new-key --algorithm ed25519")  # quicker than RSA
        env = os.environ | keys | variables | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
        done = subprocess.run(["sh", "-ec", script], cwd=self.folder / "agent", env=env, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout.decode().splitlines()[-1]

    def set(self, side, key, value):
        text, count = re.subn(rf"(?m)^{key} = .*", f"{key} = {value!r}", side.config.read_text())
        assert count == 1
        side.config.write_text(text)
        before = side.log.read_text().count("reloaded")
        side.process.send_signal(signal.SIGHUP)
        wait_for(lambda: side.log.read_text().count("reloaded") > before, "the reload")

    def deposit(self):
        self.sample.write(self.folder / "registry/export", "DIFF" if self.sent else "FULL")
        self.sample.advance()
        self.sent += 1
        registry = self.pair.registry
        self.pair.wait(
            "a receipt", lambda: [d.state for d in registry.state()[0]] == [SentState.ACCEPTED] * self.sent
        )
        return self.pair.agent.state()[0][-1]


def drop_first_line(path):
    _old, new = path.read_text().splitlines()
    path.write_text(new + "\n")


@pytest.fixture
def operators(tmp_path):
    need("ssh-keygen")
    made = Operators(tmp_path)
    with made.pair.agent.running():
        made.pair.wait("the agent", lambda: "is running" in made.pair.agent.log.read_text())
        with made.pair.registry.running():
            yield made


def test_every_key_is_rotated_while_deposits_go_on(operators, keys, tmp_path):
    do, registry, agent = operators, operators.pair.registry, operators.pair.agent
    signing, encryption, login, host, cards, extension = ROTATIONS
    do.follow(EXCHANGE)
    first = do.deposit()

    do.follow(login)
    do.set(registry, "identity_file", "../agent/id_new")
    drop_first_line(tmp_path / "agent/authorized_keys/acme")
    do.follow(host)
    do.set(agent, "host_key_file", "host_new")
    drop_first_line(tmp_path / "registry/known_hosts")

    old, new = load(registry.config).openpgp.key, do.follow(signing)
    do.set(agent, "signers", [old, new])
    do.set(registry, "key", new)
    assert do.deposit().signers == (new,)
    do.set(agent, "signers", [new])

    old, new = load(agent.config).openpgp.key, do.follow(encryption)
    do.set(registry, "recipients", [old, new])
    assert len(do.deposit().recipients) == 2
    do.set(agent, "key", new)
    do.set(registry, "recipients", [new])
    assert set(do.deposit().recipients).isdisjoint(first.recipients)

    do.follow(cards)
    for side, ssh_key, rest in [
        (registry, "id_new.pub", ("acme", ("example",), None, None)),
        (agent, "host_new.pub", ("Example Escrow", (), "127.0.0.1", do.pair.sftp_port)),
    ]:
        settings = load(side.config).openpgp
        written, key = card.read(side.config.with_suffix(".card"), settings)
        assert key.fingerprint == settings.key
        assert written.ssh_key.split() == (tmp_path / "agent" / ssh_key).read_text().split()[:2]
        assert (written.name, written.tlds, written.host, written.port) == rest

    do.follow(extension)
    assert f"{new} expires on" in rdexfer("check", "--config", registry.config).out
    rdexfer("check", "--config", agent.config)
    rdexfer("archive", "scrub", "--deep", "--config", agent.config)

    (tmp_path / "agent/theirs.asc").write_bytes(keys.stranger.public_key)
    (tmp_path / "agent/theirs.pub").write_bytes((tmp_path / "agent/id_new.pub").read_bytes())
    do.follow(FOREIGN, THEIR_KEY=keys.stranger.key)
    assert load(agent.config).signers_of("test") == load(registry.config).destinations["other"].recipients
