"""Uploads that wait for a key or for the clock, and what a wrong clock must not do."""

import json
import re
import time
from contextlib import contextmanager
from datetime import UTC, date, datetime, timedelta

import pytest

from rdexfer import clock
from rdexfer.agent.clock_watch import ClockWatch
from tests.support import wait_for
from tests.support.world import flip_byte

STEM = "example_2024-01-07_full_S1_R0"
SUBJECT = f"acme/{STEM}"
WAITS = 3  # the exit status of a run that leaves an upload waiting
NOON = datetime(2024, 1, 10, 12, tzinfo=UTC)


@pytest.fixture
def notices(world, tmp_path):
    """A function that lists the notices to ICANN, each as its status and its day of the month."""
    world.agent.configure(icann={"folder": tmp_path / "icann"})

    def listed():
        texts = (path.read_text() for path in tmp_path.glob("icann/*.xml"))
        return sorted(
            (re.search("status>(....)<", t)[1], re.search(r"(..)</\w+:repDate", t)[1]) for t in texts
        )

    return listed


@pytest.fixture
def clock_at(world, tmp_path, monkeypatch):
    """A context manager that sets the clock of the agent and of its gpg."""

    @contextmanager
    def set_to(moment):
        gpg = tmp_path / "gpg"
        gpg.write_text(f'#!/bin/sh\nexec gpg --faked-system-time {int(moment.timestamp())} "$@"\n')
        gpg.chmod(0o755)
        world.agent.configure(openpgp={"program": gpg})
        with monkeypatch.context() as patch:
            patch.setattr(clock, "now", lambda: moment)
            patch.setattr(time, "time", moment.timestamp)
            yield
        world.agent.configure(openpgp={"program": None})

    return set_to


@pytest.fixture
def wrong_key(world, keys):
    """The registry encrypts to a key that the agent does not have. Gives that key's home."""
    (home := keys.new()).learn(keys.registry)
    keys.registry.learn(home)
    world.destination(recipients=[home.key], receipt_signers=[keys.agent.key])
    return home


def kinds(world):
    return [kind for kind, _ in world.agent.incidents()]


def signer_for_a_year(world, keys):
    (home := keys.new(generate=False).quick_key(expiry="1y")).learn(keys.agent)
    keys.agent.learn(home)
    world.agent.configure(depositors={"acme": {"signers": [keys.registry.key, home.key]}})
    return home


def test_an_undecryptable_upload_holds_back_only_its_own_date(world, keys, notices, clock_at, wrong_key):
    world.agent.configure(defaults={"start": date(2024, 1, 6)})
    first, _, third = world.staged("FULL", "DIFF", "FULL")
    world.seal(first)
    world.send_as_others_do(third)
    with clock_at(NOON):
        world.agent.run(WAITS)
        assert world.agent.incidents() == [("undecryptable", "RDE_UNKNOWN_RECIPIENT")]
    assert notices() == [("DRFN", "06"), ("DRFN", "08"), ("DVPN", "09")]


def test_an_upload_that_keeps_failing_holds_back_only_its_own_date(world, keys, notices, clock_at):
    (home := keys.new()).learn(keys.agent)
    world.agent.configure(defaults={"start": date(2024, 1, 6)}, depositors={"acme": {"signers": [home.key]}})
    world.send_as_others_do(world.staged("FULL")[0], home=home)
    with clock_at(NOON):
        world.agent.run(expect=3)
    assert notices() == [("DRFN", "06"), ("DRFN", "08"), ("DRFN", "09")]


def test_a_hidden_recipient_that_is_not_the_agent_waits_too(world, keys, wrong_key):
    message = keys.registry.gpg("-R", wrong_key.key, "-e", data=b"anything")
    world.send_as_others_do(world.staged("FULL")[0], message=message)
    world.agent.run(WAITS)
    assert kinds(world) == ["undecryptable"]


def test_the_depositor_is_told_and_the_daemon_goes_on_once_the_key_is_imported(world, keys, wrong_key):
    (home := keys.new()).learn(keys.registry)
    keys.registry.learn(home)
    world.agent.configure(openpgp={"home": home.path, "key": home.key})
    world.destination(receipt_signers=[home.key], split_bytes=2048)
    world.days("FULL")
    world.registry.run()
    world.agent.start()
    wait_for(lambda: kinds(world) == ["undecryptable"], "the incident")
    assert "RDE_UNKNOWN_RECIPIENT" in world.registry.run().err
    assert world.registry.states() == {"07 full R0": "delivered"}
    home.gpg("--import", data=wrong_key.gpg("--export-secret-keys"))
    wait_for(lambda: not list(world.inbox.iterdir()) and not kinds(world), "the deposit")
    world.registry.run()
    assert world.registry.states() == {"07 full R0": "accepted"}


@pytest.mark.parametrize("stem", [STEM.replace("R0", "R1"), STEM, STEM.upper()])
def test_the_deposit_sent_again_to_the_right_key_ends_the_wait(world, wrong_key, stem):
    [xml] = world.staged("FULL")
    world.seal(xml)
    world.agent.run(WAITS)
    world.send_as_others_do(xml, stem=stem)
    world.agent.run()
    assert list(world.agent.states().values()) == ["accepted"]
    assert (kinds(world), list(world.inbox.iterdir())) == ([], [])
    assert len(world.quarantined()) == (0 if stem == STEM else 2)


def test_the_operator_rejects_an_undecryptable_upload(world, notices, wrong_key):
    world.days("FULL")
    world.registry.run()
    sent = (world.inbox / f"{STEM}.ryde").read_bytes()
    world.agent.run(WAITS)
    world.registry.run()
    assert SUBJECT in world.agent.command("agent", "reject", "typo", "--reason", "r", expect=2).err
    world.agent.command("agent", "reject", SUBJECT, "--reason", "the key is lost")
    world.agent.run()
    world.registry.run(expect=1)
    assert world.agent.states() == world.registry.states() == {"07 full R0": "rejected"}
    assert world.registry.codes("07 full R0") == {"RDE_UNKNOWN_RECIPIENT", "RDE_REJECTED_BY_AGENT"}
    assert [path.read_bytes() for path in world.archive.glob("example/*/*.ryde")] == [sent]
    assert (notices(), kinds(world), list(world.inbox.iterdir())) == ([("DVFN", "07")], [], [])
    events = map(json.loads, world.agent.command("audit", "export").out.splitlines())
    assert [e["details"]["reason"] for e in events if e["action"] == "override"] == ["the key is lost"]
    world.agent.command("archive", "scrub", "--deep")


def test_a_release_lists_what_was_rejected_unopened_but_stops_for_a_key_to_import(
    world, keys, wrong_key, tmp_path
):
    first, second = world.staged("FULL", "FULL")
    world.seal(first)
    world.send_as_others_do(second)
    world.agent.run(WAITS)
    world.agent.command("agent", "reject", SUBJECT, "--reason", "the key is lost")
    release = "archive", "release", "example", "--beneficiary", keys.registry.key, "--out"
    world.agent.command(*release, out := tmp_path / "release")
    manifest = json.loads((out / "manifest.json").read_text())
    assert [(entry["name"], entry["state"]) for entry in manifest["not_released"]] == [(STEM, "rejected")]
    assert str(keys.agent.path) not in str(manifest)
    assert [path.name for path in out.rglob("*.ryde")] == ["example_2024-01-08_full_S1_R0.ryde"]

    world.agent.configure(openpgp={"home": wrong_key.path, "key": wrong_key.key})
    assert "no such secret key" in world.agent.command(*release, tmp_path / "again", expect=3).err
    assert not (tmp_path / "again" / "manifest.json").exists()


def test_rejecting_an_upload_leaves_the_deposit_that_has_its_revision(world, wrong_key):
    [xml] = world.staged("FULL")
    world.send_as_others_do(xml)
    world.agent.run()
    receipt = (world.receipts / f"{STEM}.receipt").read_bytes()
    world.seal(xml)
    world.agent.run(WAITS)
    world.agent.command("agent", "reject", SUBJECT, "--reason", "sent twice")
    assert (world.agent.states(), kinds(world)) == ({"07 full R0": "accepted"}, [])
    assert (world.receipts / f"{STEM}.receipt").read_bytes() == receipt


@pytest.mark.parametrize("expiring", ["key", "signature"])
def test_a_clock_far_ahead_does_not_refuse_a_signer_as_expired(world, keys, notices, clock_at, expiring):
    world.agent.run()
    year = {"home": signer_for_a_year(world, keys)} if expiring == "key" else {}
    options = ["--default-sig-expire", "1y"] if expiring == "signature" else []
    world.send_as_others_do(world.staged("FULL")[0], sign=options, **year)
    for days in 400, 401:
        with clock_at(datetime.now(UTC) + timedelta(days=days)):
            world.agent.run(WAITS)
    assert (kinds(world), world.agent.states()) == (["clock", "clock"], {})
    assert (notices(), list(world.receipts.glob("*")), world.quarantined()) == ([], [], {})
    world.agent.run()
    assert (kinds(world), world.agent.states()) == ([], {"07 full R0": "accepted"})


def test_the_operator_rejects_an_upload_that_waits_for_the_clock(world, keys, clock_at):
    world.send_as_others_do(world.staged("FULL")[0], home=signer_for_a_year(world, keys))
    with clock_at(datetime.now(UTC) + timedelta(days=400)):
        world.agent.run(WAITS)
        world.agent.command("agent", "reject", SUBJECT, "--reason", "the key has expired")
    assert (kinds(world), world.agent.states()) == ([], {"07 full R0": "rejected"})


def test_an_accepted_watermark_proves_that_a_key_has_expired(world, keys):
    long_ago = ("--faked-system-time", "20240107T000000!")
    (home := keys.new(generate=False).quick_key(*long_ago, expiry="1d")).learn(keys.agent)
    keys.agent.learn(home)
    world.agent.configure(depositors={"acme": {"signers": [keys.registry.key, home.key]}})
    first, _, third = world.staged("FULL", "DIFF", "FULL")
    world.send_as_others_do(first, home=home, sign=long_ago)
    world.agent.run(WAITS)
    assert kinds(world) == ["clock"]
    world.seal(third)
    world.agent.run(expect=None)
    world.agent.run(expect=None)
    assert world.agent.incidents() == [("refused", "RDE_SIGNER_EXPIRED")]


def test_a_clock_far_ahead_empties_neither_the_inbox_nor_the_quarantine(world, clock_at):
    flip_byte(world.seal(world.staged("FULL")[0])[0])
    world.agent.run(expect=1)
    with clock_at(datetime.now(UTC) + timedelta(days=400)):
        world.agent.run()
    assert (len(list(world.inbox.iterdir())), len(world.quarantined()), kinds(world)) == (2, 2, ["refused"])


@pytest.mark.parametrize("proof", ["operator", "signature"])
def test_after_a_long_stop_notices_wait_until_the_time_is_confirmed(world, notices, clock_at, proof):
    world.agent.configure(defaults={"start": date(2024, 1, 7)})
    with clock_at(NOON - timedelta(days=3)):
        world.agent.run()
    with clock_at(NOON):
        world.agent.run()
        assert (notices(), kinds(world)) == ([], ["clock"])
        if proof == "operator":
            world.agent.command("agent", "confirm-clock", "--reason", "the machine was off")
        else:
            world.send_as_others_do(world.staged("FULL")[0])
        world.agent.run()
    assert {("DRFN", "08"), ("DRFN", "09")} <= set(notices())
    assert kinds(world) == []


def test_a_running_daemon_doubts_a_step_of_hours_until_it_is_undone(world, notices, monkeypatch):
    watch, seen = ClockWatch(), []
    with world.agent.context() as context:
        for hours in 0, 13, 0:
            monkeypatch.setattr(clock, "now", lambda hours=hours: NOON + timedelta(hours=hours))
            seen.append((watch.check(context), kinds(world)))
    assert seen == [(NOON, []), (NOON, ["clock"]), (NOON, [])]
