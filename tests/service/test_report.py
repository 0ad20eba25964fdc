"""The monthly report, and the warning about the release conditions."""

import json
import random
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from functools import partial

import lxml.html
import pytest

from rdexfer import clock
from rdexfer.ledger import deposits, drills, events, holds, incidents, summaries
from rdexfer.ledger.drills import Drill
from rdexfer.ledger.holds import Hold
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.model.findings import Finding, Severity
from rdexfer.service import metrics, page
from rdexfer.service.keys_and_disks import Machine
from rdexfer.service.overview import deadline_statuses
from rdexfer.service.release_conditions import release_warning, release_warnings
from tests.service.ledgers import put, row

DOMAINS = "urn:ietf:params:xml:ns:rdeDomain-1.0"
ERROR = (Finding("RDE_X", Severity.ERROR, "wrong"),)
MARKUP = '<script>alert("x")</script>'


def nov(number):
    """A day of November 2026, whose Sundays are the 1st, 8th, 15th, 22nd and 29th."""
    return date(2026, 10, 31) + timedelta(number)


def noon(number):
    return datetime.combine(nov(number), time(12), UTC)


def good(number, **more):
    return row(nov(number), "full" if number % 7 == 1 else "diff", counts={DOMAINS: 1000 + number}, **more)


def month_without(*numbers, last=31, **more):
    return [good(number, **more) for number in range(1, last + 1) if number not in numbers]


@pytest.fixture
def agent(world, monkeypatch):
    monkeypatch.setattr(clock, "now", lambda: noon(31))
    world.agent.configure(defaults={"start": nov(1)})
    return world.agent


def report(agent, *more, depositor="acme"):
    return agent.command("report", "--depositor", depositor, "--month", "2026-11", "--json", *more).json


def results(part):
    return {number: day["result"] for number, day in enumerate(part["days"], 1) if day["result"] != "on time"}


def release(agent, monkeypatch, number, reason, released):
    with monkeypatch.context() as patch, agent.context() as context, context.ledger.write() as db:
        patch.setattr(clock, "now", lambda: noon(number))
        names = [deposit.name for deposit in released]
        events.append(db, "release", tld="example", beneficiary="B" * 40, deposits=names, reason=reason)


def test_each_day_has_its_result_and_the_page_stands_alone(agent, monkeypatch, tmp_path):
    put(
        agent,
        *month_without(2, 3, 4, 5, 6, 8, 9, 10, 11),
        good(2, imported=noon(20), hours=500),
        good(3, hours=25),
        good(5, state="rejected", findings=ERROR),
        good(6, state="rejected", findings=ERROR),
        good(6, revision=1, hours=5),
        row(nov(8)),
        good(9, state="held"),
        good(10, state="expired", base="x"),
        good(11, state="rejected", findings=ERROR, imported=noon(20)),
        good(12, scrubbed_at=noon(25)),
    )
    release(agent, monkeypatch, 20, MARKUP, [good(1), good(7)])
    with agent.context() as context, context.ledger.write() as db:
        holds.save(db, Hold("a", "example", nov(3), None, MARKUP, noon(14)))
        holds.save(db, Hold("b", "example", None, None, "lifted before", noon(-9), noon(-2)))
        drills.save(db, Drill("example", noon(1), noon(28), noon(21)))
        incidents.report(db, Incident(IncidentKind.SCRUB, good(12).key, "example", "damaged"))
    [part] = report(agent, "--out", tmp_path / "r.html")["tlds"]

    assert results(part) == {
        2: "imported", 3: "late", 4: "missed", 5: "rejected", 8: "no FULL", 9: "held", 11: "imported"
    }  # fmt: skip
    assert [(r["date"], r["codes"]) for r in part["rejections"]] == [
        ("2026-11-05", ["RDE_X"]),
        ("2026-11-06", ["RDE_X"]),
    ]
    assert [day["domains"] for day in part["days"][:6]] == [1001, 1002, 1003, None, None, 1006]
    assert part["release_warning"]["failures"] == [str(nov(n)) for n in (3, 4, 5, 6, 8, 9)]
    assert part["archive"] == {
        "deposits": 30,
        "scrubbed": 1,
        "damaged": 1,
        "last_scrub": "2026-11-25T12:00:00Z",
        "last_drill": "2026-11-21T12:00:00Z",
        "failed_drill": "2026-11-28T12:00:00Z",
    }
    assert [hold["reason"] for hold in part["holds"]] == [MARKUP]
    assert [event["deposits"] for event in part["releases"]] == [2]

    html = lxml.html.fromstring((tmp_path / "r.html").read_text())
    assert html.xpath("//*[@id='summary']//td/text()") == ["23", "1", "1", "1", "1", "1", "2", "2"]
    assert not html.xpath("//script | //link | //*[@src or @href]")
    assert html.text_content().count(MARKUP) == 2
    assert "by Example Escrow, the escrow agent" in html.text_content()
    assert len(html.xpath("//circle")) == 25
    assert len(html.xpath("//td[contains(@title, '-11-01')]/preceding-sibling::td")) == 6  # a Sunday
    assert len(set(html.xpath("//td/b/text()"))) == 7  # a symbol for each result
    assert "release conditions for example" in html.find_class("warning")[0].text_content()


def test_a_customer_that_has_left_sees_its_deposits_their_release_and_their_end(world, monkeypatch, tmp_path):
    agent = world.agent
    agent.configure(tlds={"example": {"end": date(2024, 1, 7)}})
    world.archived("FULL", domains=17)
    later = clock.now() + timedelta(367)
    monkeypatch.setattr(clock, "now", lambda: later)
    beneficiary = world.keys.agent.key
    agent.command(
        "archive",
        "release",
        "example",
        "--beneficiary",
        beneficiary,
        "--out",
        tmp_path / "out",
        "--reason",
        "asked",
    )
    agent.configure(depositors={"acme": {"tlds": ["other"]}}, tlds=None)
    agent.command("archive", "destroy", "example", "--reason", "ended", "--yes", "--trust-clock")

    def part(month):
        return agent.command("report", "--depositor", "acme", "--month", month, "--json").json["tlds"][0]

    then, now = part("2024-01"), part(f"{clock.now():%Y-%m}")
    assert [(day["date"], day["domains"]) for day in then["days"] if day["has_full"]] == [("2024-01-07", 17)]
    assert then["totals"]["missed"] == then["totals"]["rejected"] == then["archive"]["deposits"] == 0
    assert [(r["beneficiary"], r["deposits"], r["reason"]) for r in now["releases"]] == [
        (beneficiary, 1, "asked")
    ]
    assert [event["reason"] for event in now["destructions"]] == ["ended"]
    options = "--depositor", "acme", "--month", "2024-01", "--json", "--out", tmp_path / "r.html"
    assert agent.command("report", *options).json["agent"] == "Example Escrow"
    assert "No deposit is kept." in (tmp_path / "r.html").read_text()


def test_a_tld_that_changed_depositor_shows_each_only_its_own(agent, monkeypatch, tmp_path):
    former = month_without(2, 3, 4, 5, last=10, peer="former")
    put(agent, *former, *month_without(*range(1, 15), 20))
    release(agent, monkeypatch, 7, "for former", former[:2])
    release(agent, monkeypatch, 25, "for acme", [*former, good(15)])
    with agent.context() as context, context.ledger.write() as db:
        holds.save(db, Hold("a", "example", None, None, "against former", noon(6)))
        drills.save(db, Drill("example", noon(1), noon(28), noon(28)))
    new = report(agent, "--out", tmp_path / "new.html")
    old = report(agent, "--out", tmp_path / "old.html", depositor="former")

    assert "former" not in json.dumps(new) + (tmp_path / "new.html").read_text()
    assert "acme" not in json.dumps(old) + (tmp_path / "old.html").read_text()
    [new], [old] = new["tlds"], old["tlds"]
    assert results(new) == dict.fromkeys(range(1, 15), "not covered") | {20: "missed"}
    assert results(old) == dict.fromkeys((2, 3, 4, 5), "missed") | dict.fromkeys(range(11, 31), "not covered")
    assert not any(day["domains"] for day in new["days"][:14] + old["days"][10:])
    assert new["release_warning"] is None and old["archive"]["last_drill"] is None
    assert [(r["deposits"], r["reason"]) for r in new["releases"]] == [(1, "for acme")]
    assert [(r["deposits"], r["reason"]) for r in old["releases"]] == [(2, "for former"), (6, None)]


@pytest.mark.parametrize(
    ("rows", "settings", "level"),
    [
        (month_without(3, 10, 30), {}, 0),
        (month_without(3, 10, 17, 30), {}, 2),
        (month_without(3, 10, 17, 24), {}, 1),
        ([*month_without(3, 10, 17, 30), good(30, hours=25)], {}, 1),
        ([*month_without(3, 10, 17, 31), good(31, state="rejected")], {}, 2),
        ([*month_without(3, 10, 17, 31), good(31, state="held")], {}, 0),
        (month_without(3, 10, 17, 30), {"release_failures": 6}, 0),
        (month_without(3, 10, 17, 30), {"release_window_days": 28}, 2),
        (month_without(3, 10, 17, 30), {"release_window_days": 27}, 0),
        (month_without(state="expired", base="x"), {}, 0),
        (month_without(state="rejected", imported=noon(31)), {}, 0),
        (month_without(29), {}, 0),
        (month_without(29), {"release_full_days": 3}, 2),
        (month_without(22, 29), {}, 2),
        (month_without(22), {}, 0),
    ],
)
def test_every_view_warns_of_the_release_conditions(agent, rows, settings, level):
    agent.configure(defaults=settings)
    put(agent, *rows)
    with agent.context() as context:
        scrape = metrics.Scrape(context, Machine({}, []), True).text().decode()
        html = page.calendar_page(context, Machine({}, []), {})
    text = agent.command("status").out
    assert f'rdexfer_release_warning{{tld="example"}} {level}.0' in scrape
    for view in html, text, json.dumps(report(agent)):
        assert ("can lead to a release" in view) == (level > 0)
    assert ("[RdexferReleaseNear]" in text) == (level == 2)


def test_reading_only_the_doubtful_days_hides_no_warning(agent):
    dice, names = random.Random(1), [f"t{number}" for number in range(40)]
    odd = {"days": ["sun", "mon", "thu"], "deadline_days": 1, "release_failures": 3}
    agent.configure(depositors={"acme": {"tlds": names}}, tlds=dict.fromkeys(names[:15], odd))
    with agent.context() as context, context.ledger.write() as db:
        for tld in names:
            for deposit in month_without(tld=tld):
                late = replace(deposit, delivered_at=deposit.delivered_at + timedelta(2))
                corrected = [
                    row(deposit.date, deposit.type, "rejected", tld=tld),
                    replace(deposit, key=f"{deposit.key}1"),
                ]
                mishaps = [[], [late], corrected, [row(deposit.date, tld=tld)]]
                for saved in dice.choice(mishaps) if dice.random() < 0.15 else [deposit]:
                    deposits.save(db, saved)
        statuses = deadline_statuses(db, context.config, noon(31))

        def entries_of(status, day):
            return list(summaries.between(db, [status.route.tld], day, day))

        from_all_days = (release_warning(s, partial(entries_of, s), noon(31)) for s in statuses)
        expected = list(filter(None, from_all_days))
        assert 5 < len(expected) < 35
        assert release_warnings(db, statuses, noon(31)) == expected


@pytest.mark.cluster
def test_postgresql_gives_the_same_warning(agent, postgres):
    agent.configure(ledger={"url": postgres.new_database()})
    put(agent, *month_without(3, 10, 17, 30))
    assert agent.status()["release_warnings"] == [report(agent)["tlds"][0]["release_warning"]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--depositor nobody --month 2026-11 --json", "there is no depositor nobody"),
        ("--depositor acme --month 2027-01 --json", "has not begun"),
        ("--depositor acme --month 2026-13 --json", "--month"),
        ("--depositor acme --month 2026-11", "give --out"),
        ("--depositor acme --month 2026-11 --out absent/r.html", "there is no folder absent"),
    ],
)
def test_a_wrong_request_is_explained(agent, arguments, message):
    assert message in agent.command("report", *arguments.split(), expect=2).err
