"""Restore drills, by command and by the daemon."""

import json
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from rdexfer import clock
from rdexfer.agent.drills import due
from rdexfer.archive.drill import drill
from rdexfer.archive.retention import prune
from rdexfer.errors import Retryable
from rdexfer.ledger import ReceivedState, drills, received_deposits
from rdexfer.ledger.drills import Drill
from tests.support.world import flip_byte, spoil

START = datetime(2025, 1, 1, 12, tzinfo=UTC)


@pytest.fixture
def on_day(monkeypatch):
    """Give a function that moves the clock to a number of days from now."""

    def move(days):
        monkeypatch.setattr(clock, "now", lambda: datetime.now(UTC) + timedelta(days=days))

    return move


def outcomes(world):
    events = map(json.loads, world.agent.command("audit", "export").out.splitlines())
    return [event["details"]["outcome"] for event in events if event["action"].startswith("drill")]


def kinds(world):
    return sorted(kind for kind, _ in world.agent.incidents())


@pytest.mark.parametrize("model", ["xml", "csv"])
def test_a_drill_restores_and_verifies_the_latest_state_and_keeps_nothing(anywhere, model):
    anywhere.archived("FULL", "DIFF", model=model)
    assert outcomes(anywhere) == []
    [result] = anywhere.agent.command("archive", "drill", "--json").json["drills"]
    assert (result["outcome"], result["watermark"]) == ("passed", "2024-01-08T00:00:00Z")
    assert outcomes(anywhere) == ["passed"]
    assert not list(anywhere.agent.folder.rglob("*.xml"))
    with anywhere.agent.context() as context, context.ledger.read() as db:
        record = drills.list_all(db)["example"]
    assert record.restored == "example_2024-01-08_diff_S1_R0"
    assert drills.deadline(record, 30) == record.succeeded_at + timedelta(days=32)
    assert drills.deadline(record, 0) is None


def test_a_tld_with_nothing_archived_is_no_failure(world):
    assert "skipped" in world.agent.command("archive", "drill").out
    assert (outcomes(world), kinds(world)) == ([], [])
    world.agent.command("archive", "drill", "unknown", expect=2)


def test_a_restored_state_must_be_valid_apart_from_what_the_tld_waives(world):
    world.agent.configure(defaults={"severities": {"RDE_DOMAIN_HAS_INVALID_REGISTRANT": "warning"}})
    [xml] = world.staged("FULL")
    spoil(xml)
    world.seal(xml)
    world.agent.run()
    world.agent.command("archive", "drill")
    world.agent.configure(defaults=None)
    assert "not valid: RDE_DOMAIN_HAS_INVALID_REG" in world.agent.command("archive", "drill", expect=1).out


def test_a_drill_fails_without_the_secret_key(world, keys):
    world.archived("FULL")
    other = keys.new()
    world.agent.configure(openpgp={"home": other.path, "key": other.key})
    assert "secret key" in world.agent.command("archive", "drill", expect=1).out
    assert "drill" in kinds(world)


def test_the_daemon_drills_every_drill_days_and_after_a_clock_was_far_ahead(world, on_day):
    world.agent.configure(agent={"scrub_days": 0})
    world.archived("FULL")
    for day, total in (0, 0), (2, 1), (31, 1), (33, 2), (300, 3), (34, 4), (35, 4):
        on_day(day)
        world.agent.run()
        assert outcomes(world) == ["passed"] * total, day
    world.agent.configure(agent={"drill_days": 0})
    on_day(100)
    world.agent.run()
    assert len(outcomes(world)) == 4


def test_a_failed_drill_is_tried_daily_and_after_a_new_deposit(world, on_day):
    first, second = world.staged("FULL", "FULL")
    world.seal(first)
    world.agent.run()
    flip_byte(*world.archive.rglob("*.ryde"))
    assert "is damaged" in world.agent.command("archive", "drill", expect=1).out
    assert kinds(world) == ["drill", "scrub"]
    for day, total in (0.5, 1), (1.1, 2):
        on_day(day)
        world.agent.run(None)
        assert outcomes(world) == ["failed"] * total
    world.seal(second)
    world.agent.run(None)
    assert (outcomes(world)[2:], kinds(world)) == (["passed"], ["scrub"])


def test_a_failed_drill_makes_a_single_run_exit_1(world, on_day):
    full, _, diff = world.staged("FULL", "DIFF", "DIFF")
    world.seal(full)
    world.seal(diff)
    world.agent.run()
    world.agent.run()
    on_day(2)
    world.agent.run(expect=1)
    assert outcomes(world) == ["failed"]


def test_a_fault_of_the_surroundings_is_no_outcome_and_is_retried(world, on_day, tmp_path):
    world.archived("FULL")
    world.agent.run()
    (gpg := tmp_path / "gpg").write_text(
        '#!/bin/sh\ncase "$*" in *--decrypt*) exit 2;; esac\nexec gpg "$@"\n'
    )
    gpg.chmod(0o755)
    world.agent.configure(openpgp={"program": str(gpg)})
    on_day(2)
    assert "INTERRUPTED" in world.agent.command("archive", "drill", expect=3).out
    world.agent.run(3)
    assert (outcomes(world), kinds(world)) == ([], ["upkeep"])
    world.agent.configure(openpgp={"program": None})
    world.agent.run()
    assert (outcomes(world), kinds(world)) == (["passed"], [])


def test_a_drill_needs_no_lock_of_the_tld_and_waits_for_another_nodes_drills(world, on_day):
    world.archived("FULL")
    world.agent.run()
    on_day(2)
    with world.agent.context() as context:
        with context.locked("restore drills"):
            world.agent.run()
        assert outcomes(world) == []
        with context.locked("example"):
            world.agent.command("archive", "drill")


def test_a_prune_during_a_drill_is_not_taken_for_damage(world, on_day):
    full, diff, later = world.staged("FULL", "DIFF", "FULL")
    for xml in full, diff:
        world.seal(xml)
    world.agent.run()
    with world.agent.context() as context:
        pruned = []

        def prune_once(done):
            if done and not pruned:
                world.seal(later)
                world.agent.run()
                on_day(4000)
                pruned.extend(prune(context, trust_clock=True))

        with pytest.raises(Retryable, match="retention removed"):
            drill(replace(context, progress=prune_once), "example")
        with context.ledger.read() as db:
            assert received_deposits.of_tld(db, "example")[0].state is ReceivedState.EXPIRED
    assert (outcomes(world), kinds(world)) == ([], [])


@pytest.mark.parametrize("runs_a_day", [1, 4])
@pytest.mark.parametrize("last_success", [None, START - timedelta(days=90)], ids=["upgrade", "downtime"])
def test_a_thousand_tlds_are_spread_over_the_days_and_none_waits_too_long(runs_a_day, last_success):
    records = {f"t{n}": Drill(f"t{n}", START, last_success, last_success) for n in range(1000)}
    per_day, per_tld = Counter(), Counter()
    for run in range(80 * runs_a_day):
        now = START + timedelta(days=run / runs_a_day)
        for tld in due(records.values(), {}, (), now, 30):
            records[tld] = replace(records[tld], tried_at=now, succeeded_at=now)
            per_day[now.date()] += 1
            per_tld[tld] += 1
        if last_success is None or now > START + timedelta(days=15):
            assert all(now < drills.deadline(record, 30) for record in records.values())
    assert max(per_day.values()) <= 67
    assert set(per_tld.values()) == {3}
