import json
import os
import pwd

import pytest

from rdexfer import context
from rdexfer.ledger import events
from tests.support.world import rdexfer


@pytest.fixture
def trail(world):
    world.days("FULL")
    world.carry()
    return world.agent.command("audit", "export").out.splitlines(), world.agent.command(
        "audit", "key"
    ).out.strip()


def verify(world, lines, key, expect):
    (world.folder / "trail").write_text("".join(f"{line}\r\n" for line in lines))
    return rdexfer("audit", "verify", world.folder / "trail", "--key", key, expect=expect)


def test_each_side_records_each_step(world, trail):
    world.registry.command("registry", "resend", "example", "2024-01-07")
    world.carry()

    def steps(side):
        return [action for action in side.actions() if action != "checkpoint"]

    first = ["sealed", "delivered", "receipt", "accepted"]
    assert steps(world.registry) == ["export", *first, "resend-requested", "resend", *first]
    assert steps(world.agent) == [
        "received",
        "accepted",
        "receipt",
        "received",
        "accepted",
        "superseded",
        "receipt",
        "receipt",
    ]
    assert verify(world, *trail, expect=0).out.startswith(f"OK: {len(trail[0])} events")


def rechained(lines):
    """What someone who can write to the ledger, but lacks the key, could do."""
    forged, previous = [], events.NO_EVENT
    for number, line in enumerate(lines, 1):
        forged.append(json.dumps(json.loads(line) | {"number": number, "previous": previous}))
        previous = events.line_sha256(forged[-1])
    return forged


def test_changes_are_found(world, trail):
    lines, key = trail
    edited = [line.replace('"accepted"', '"rejected"') for line in lines]
    for forged, cause in [
        (edited, "does not follow"),
        (lines[1:], "does not follow"),
        ([lines[1], lines[0], *lines[2:]], "does not follow"),
        (rechained(edited), "signature does not verify"),
        (rechained(line for line in edited if '"checkpoint"' not in line), "no checkpoint covers"),
        (lines[:-1], "no checkpoint covers"),
        ([*lines, "[]"], "is not an event"),
        ([], "holds no events"),
    ]:
        assert cause in verify(world, forged, key, expect=1).err
    assert "not one given" in verify(world, lines, "0" * 64, expect=1).err
    assert "Upgrade" in verify(world, [lines[0].replace('"version":1', '"version":2')], key, expect=2).err


@pytest.mark.parametrize(
    ("login_uid", "sudo_user", "expected"),
    [
        ("1", "mallory", pwd.getpwuid(1).pw_name),
        ("0", "mallory", "root"),
        ("3999999", None, "uid 3999999"),
        ("4294967295", "alice", "alice"),
        (None, "alice", "alice"),
        ("4294967295", None, pwd.getpwuid(os.getuid()).pw_name),
    ],
)
def test_the_operator_is_who_logged_in(tmp_path, monkeypatch, login_uid, sudo_user, expected):
    monkeypatch.setattr(context, "LOGIN_UID_FILE", tmp_path / "loginuid")
    if login_uid:
        (tmp_path / "loginuid").write_text(login_uid)
    monkeypatch.setenv("LOGNAME", "mallory")
    monkeypatch.setenv("SUDO_USER", sudo_user or "")
    assert context.operator() == expected


def test_a_restore_and_a_release_record_who_and_why(world, keys, tmp_path, monkeypatch):
    monkeypatch.setattr(context, "LOGIN_UID_FILE", tmp_path / "none")
    monkeypatch.setenv("SUDO_USER", "alice")
    world.archived("FULL")
    world.agent.command("archive", "restore", "example", "--out", tmp_path / "a")
    world.agent.command("archive", "restore", "example", "--out", tmp_path / "b", "--reason", "audit")
    release = "archive", "release", "example", "--beneficiary", keys.stranger.key
    world.agent.command(*release, "--out", tmp_path / "c", "--reason", "order 7")
    found = map(json.loads, world.agent.command("audit", "export").out.splitlines())
    details = [event["details"] for event in found if event["action"] in ("restore", "release")]
    assert [(each["by"], each["reason"]) for each in details] == [
        ("alice", None),
        ("alice", "audit"),
        ("alice", "order 7"),
    ]
