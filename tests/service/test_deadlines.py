"""What is owed, what alerts and what the calendar shows, on both back ends."""

from datetime import UTC, date, datetime, time, timedelta

import pytest

from rdexfer.ledger import incidents
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.service.archive_status import record_store_check
from rdexfer.service.keys_and_disks import Machine
from rdexfer.service.overview import calendar, overview
from tests.service.ledgers import days_ago, put, row

SUN, MON, TUE, WED = WEEK = [date(2024, 1, day) for day in (7, 8, 9, 10)]
NOON = datetime(2024, 1, 10, 12, tzinfo=UTC)
FULL = row(SUN, "full")


def seen(side, now=NOON):
    with side.context() as context, context.ledger.write() as db:
        record_store_check(db, now)
        found = overview(db, context.config, Machine({}, []), now)
        rows = calendar(db, context.config, found.deadlines, WEEK, now)
    return found, ["".join(day.status.symbol for day in days) for days in rows]


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.cluster)])
def agent(world, request):
    world.agent.configure(defaults={"start": SUN})
    if request.param == "postgresql":
        world.agent.configure(ledger={"url": request.getfixturevalue("postgres").new_database()})
    return world.agent


CASES = {
    "never deposited": ([], "MMM○", SUN, ["missed", "no FULL"]),
    "in order": ([FULL, row(MON), row(TUE)], "✓✓✓○", WED, []),
    "late": ([FULL, row(MON, hours=24), row(TUE)], "✓L✓○", WED, []),
    "a gap": ([FULL, row(TUE, state="held")], "✓MH○", MON, ["missed", "held"]),
    "a gap, then a FULL": ([FULL, row(TUE, state="held"), row(WED, "full")], "✓MH✓", WED + timedelta(1), []),
    "rejected": ([FULL, row(MON), row(TUE, state="rejected")], "✓✓✕○", TUE, ["missed", "rejected"]),
    "resent": ([FULL, row(MON), row(TUE, state="rejected"), row(TUE, revision=1)], "✓✓✓○", WED, []),
    "superseded in time": (
        [FULL, row(MON, state="superseded"), row(MON, revision=1, hours=30), row(TUE)],
        "✓✓✓○",
        WED,
        [],
    ),
    "a DIFF on Sunday": ([row(SUN), row(MON), row(TUE)], "F✓✓○", WED, ["no FULL"]),
    "a FULL on Monday": ([row(SUN), row(MON, "full"), row(TUE)], "F✓✓○", WED, []),
    "thin files": (
        [FULL, row(MON, "thin"), row(TUE, "thick-9", "rejected")],
        "✓MM○",
        MON,
        ["missed", "rejected"],
    ),
    "thin, corrected": ([row(MON, "thin", "rejected"), row(TUE, "thin"), row(TUE, "full")], "MM✓○", WED, []),
    "another depositor": ([row(SUN, "full", peer="old"), row(MON), row(TUE)], "✓✓✓○", WED, []),
}


@pytest.mark.parametrize(("rows", "marks", "owed", "problems"), CASES.values(), ids=CASES)
def test_at_the_agent(agent, rows, marks, owed, problems):
    put(agent, *rows)
    found, shown = seen(agent)
    assert (shown, found.deadlines[0].owed) == ([marks], owed)
    assert [problem.kind for problem in found.problems] == problems


@pytest.mark.parametrize(
    ("schedule", "deadline", "marks"),
    [
        ({"days": ["sun"]}, "2024-01-14 23:59", "✓···"),
        ({"deadline": time(6), "deadline_days": 2}, "2024-01-10 06:00", "✓M○○"),
        ({"start": date(2030, 1, 1)}, "2030-01-01 23:59", "✓···"),
        ({"end": SUN}, None, "✓···"),
        ({"days": []}, None, "✓···"),
    ],
)
def test_schedules(world, schedule, deadline, marks):
    world.agent.configure(defaults={"start": SUN} | schedule)
    put(world.agent, FULL)
    found, shown = seen(world.agent)
    due = found.deadlines[0].deadline
    assert (due and f"{due:%F %R}", shown) == (deadline, [marks])


def test_a_miss_of_long_ago_is_not_forgotten(agent):
    put(agent, FULL)
    assert seen(agent, NOON + timedelta(days=900))[0].deadlines[0].owed == MON


def test_each_destination_stands_alone(world):
    other = {"recipients": [world.keys.agent.key], "folder": "out"}
    world.registry.configure(
        destinations={"second": other, "bulk": other},
        tlds={"example": {"destinations": ["escrow", "second"], "thin_destinations": ["bulk"], "start": SUN}},
    )
    put(
        world.registry,
        row(SUN, "full", peer="escrow"),
        row(MON, state="delivered", peer="escrow", watch_until=NOON),
        row(TUE, state="delivered", peer="escrow", watch_until=NOON),
        row(SUN, "full", "delivered", peer="second"),
        row(MON, state="sealed", peer="second"),
        row(TUE, state="invalid", peer="second"),
        row(WED, state="sealed", peer="second"),
    )
    found, shown = seen(world.registry)
    assert shown == ["✓↑↑○", "↑M!S", "····"]
    assert [(problem.subject, problem.kind) for problem in found.problems] == [
        ("example to second", "missed"),
        ("example to second", "invalid"),
        ("example to escrow", "overdue"),
    ]
    assert found.deadlines[0].receipt_deadline == datetime(2024, 1, 9, 1, tzinfo=UTC)


def test_an_incomplete_upload_alerts_after_the_grace_time(agent):
    with agent.context() as context, context.ledger.write() as db:
        incidents.report(
            db, Incident(IncidentKind.INCOMPLETE, "acme/x", "example", "no signature", since=NOON)
        )
    assert [len(seen(agent, NOON + timedelta(minutes=m))[0].incidents) for m in (59, 61)] == [0, 1]


def test_status_stays_short_and_can_be_limited(world):
    world.agent.configure(
        defaults={"start": days_ago(100)}, depositors={"acme": {"tlds": ["example", "test"]}}
    )
    put(world.agent, *(row(days_ago(back), "full") for back in range(100)))
    text = world.agent.command("status").out
    assert text.splitlines()[1].startswith("test ") and "missed: test: No good deposit" in text
    assert text.count(" R0 ") == 40 and str(days_ago(39)) in text and "--days shows more" in text
    assert len(world.agent.status()["deposits"]) == 100

    limited = world.agent.command("status", "--tld", "example", "--days", 3, "--json").json
    [tld] = limited["tlds"]
    assert (len(limited["deposits"]), tld["problems"]) == (3, [])
    assert list(tld["days"].values()) == ["accepted"] * 3
    assert "has the TLD other" in world.agent.command("status", "--tld", "other", expect=2).err
