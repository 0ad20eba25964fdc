"""The main job, with the two configuration files that the documentation promises will keep working."""

import hashlib
import json
import subprocess

from tests.support import wait_for
from tests.support.sshd import Sshd

REGISTRY = """
[registry]
state_dir = "state"
export_dir = "export"
settle_seconds = 0

[openpgp]
home = "gnupg"
key = "{registry}"

[destinations.escrow]
peer = "rdexfer"
recipients = ["{agent}"]
host = "127.0.0.1"
port = {port}
user = "{user}"
identity_file = "id_ed25519"
known_hosts = "known_hosts"
remote_dir = "inbox"

[tlds.example]
destinations = ["escrow"]
"""
AGENT = """
[agent]
name = "Example Escrow"
state_dir = "state"
archive_dir = "archive"
settle_seconds = 0

[openpgp]
home = "gnupg"
key = "{agent}"

[depositors.acme]
inbox = "acme/inbox"
signers = ["{registry}"]
tlds = ["example"]
"""
WEEK = ("FULL", *["DIFF"] * 6)


def test_a_week_goes_through_openssh_between_real_daemons(world, keys):
    with Sshd(world.registry.folder, home=world.inbox.parent) as sshd:
        values = {
            "registry": keys.registry.key,
            "agent": keys.agent.key,
            "port": sshd.port,
            "user": sshd.user,
        }
        for side, text, home in (world.registry, REGISTRY, keys.registry), (world.agent, AGENT, keys.agent):
            side.config.write_text(text.format(**values))
            (side.folder / "gnupg").symlink_to(home.path)
            side.start()
        world.days(*WEEK, model="csv")
        wait_for(lambda: list(world.agent.states().values()) == ["accepted"] * 7, "the agent's verdicts")
        assert world.agent.stop() == world.registry.stop() == 0

        world.agent.run()
        world.registry.run()
    assert list(world.registry.states().values()) == ["accepted"] * 7
    assert list(world.inbox.iterdir()) == []
    assert world.agent.incidents() == world.registry.incidents() == []


def test_the_archive_holds_what_was_sent_and_stock_tools_open_it(world, keys, tmp_path):
    [xml] = world.days("FULL", model="csv")
    before = {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in world.export.iterdir()}
    world.carry()

    [folder] = (world.archive / "example").iterdir()
    record = json.loads((folder / "record-0001.json").read_text())
    assert (record["version"], record["state"]) == (2, "accepted")
    assert (record["party"], record["deposit_format"], record["rules_version"]) == ("acme", "rfc", 2)
    for file in record["files"]:
        assert hashlib.sha256((folder / file["name"]).read_bytes()).hexdigest() == file["sha256"]
    [sent] = world.registry.status()["deposits"]
    assert (sent["files"], sent["members"]) == (record["files"][:2], record["members"])

    stem = "example_2024-01-07_full_S1_R0"
    keys.agent.gpg("--verify", folder / f"{stem}.sig", folder / f"{stem}.ryde")
    subprocess.run(
        ["tar", "x"], input=keys.agent.gpg("-d", folder / f"{stem}.ryde"), cwd=tmp_path, check=True
    )
    subprocess.run(["sha256sum", "--quiet", "-c", f"{stem}.sha256"], cwd=tmp_path, check=True)
    assert (tmp_path / f"{stem}.xml").read_bytes() == xml.read_bytes()
    assert {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in world.export.iterdir()} == before


def test_no_personal_data_is_left_at_rest(world):
    [xml] = world.days("FULL")
    email = xml.read_text().partition("<rdeContact:email>")[2].partition("<")[0].encode()
    assert b"@" in email
    world.carry()
    kept = [*world.agent.folder.rglob("*"), *world.registry.state_dir.rglob("*")]
    assert [path for path in kept if path.is_file() and email in path.read_bytes()] == []
    assert list((world.agent.state_dir / "scratch").iterdir()) == []
