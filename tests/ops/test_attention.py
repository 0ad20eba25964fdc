"""The shipped rules fire exactly for the problems that the product reports, and each can be ended."""

import json
import subprocess
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta

import lxml.html
import pytest
from prometheus_client.parser import text_string_to_metric_families

from rdexfer import clock
from rdexfer.ledger import domain_counts, drills, events, incidents
from rdexfer.ledger.domain_counts import DomainTrend, Fall
from rdexfer.ledger.drills import Drill
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.model.findings import Finding, Severity
from rdexfer.service import keys_and_disks, metrics, page
from rdexfer.service.archive_status import record_store_check
from rdexfer.service.keys_and_disks import Disk, Machine, Pin, read_machine
from rdexfer.service.overview import overview
from rdexfer.service.problems import Alert
from tests.service.ledgers import put, row
from tests.support import ROOT, need

SUN, MON, TUE, WED = (date(2024, 1, day) for day in (7, 8, 9, 10))
NEXT_SUN, FAR = date(2024, 1, 14), date(2062, 1, 5)
NOON = datetime.combine(WED, time(12), UTC)
WAIT = timedelta(minutes=65)  # longer than any rule's `for`
NEVER = datetime(9999, 1, 1, tzinfo=UTC)
WEEK = [row(SUN, "full"), row(MON), row(TUE), row(WED)]
EARLIER_RULES = {
    "rules_version": 1,
    "findings": (Finding("RDE_ACCEPTED_UNDER_EARLIER_RULES", Severity.WARNING, "a change is omitted"),),
}
ERROR = (Finding("RDE_X", Severity.ERROR, "wrong"),)


def misdated(type, state):
    """A deposit with a far-off year, which came on Monday."""
    return replace(row(FAR, type, state), delivered_at=row(MON).delivered_at)


def sent(day, type="diff", state="accepted", **more):
    watched = {"watch_until": NEVER} if state == "delivered" else {}
    return row(day, type, state, peer="escrow", **watched, **more)


def told_accepted(deposit):
    return lambda db: events.append_for(db, "receipt", deposit, verdict="accepted", sha256="0")


def incident(kind):
    return lambda db: incidents.report(db, Incident(kind, "x", None, "trouble", since=NOON - timedelta(1)))


def key(days):
    return Machine({Pin("A" * 40, "s", "acme"): (NOON + timedelta(days)).timestamp()}, [])


def case(alerts, *changes, side="agent", now=NOON, machine=None):
    return side, set(alerts.split()), changes, now, machine or Machine({}, [])


SENT_WEEK = [sent(SUN, "full"), sent(MON), sent(TUE), sent(WED)]
CASES = {
    "all is well": case("", *WEEK, machine=key(31)),
    "nothing came": case("DepositMissed FullMissed"),
    "nothing came for four days": case("DepositMissed FullMissed ReleaseNear", now=NOON + timedelta(1)),
    "four days without, then a FULL": case("", row(WED + timedelta(1), "full"), now=NOON + timedelta(1)),
    "today's is due": case("DeadlineNear", *WEEK[:3], now=NOON + timedelta(hours=9)),
    "Sunday has only a DIFF": case(
        "FullDeadlineNear",
        WEEK[0],
        *(row(SUN + timedelta(n)) for n in range(1, 8)),
        now=datetime.combine(NEXT_SUN, time(21), UTC),
    ),
    "rejected": case("DepositRejected", *WEEK[:3], row(WED, state="rejected")),
    "held": case("ChainGap", *WEEK[:3], row(WED, state="held")),
    "misdated": case("DepositRejected", *WEEK, misdated("diff", "rejected")),
    "misdated, then a FULL": case("", row(WED, "full"), misdated("diff", "rejected")),
    "a misdated thin file": case("DepositRejected", *WEEK, misdated("thin", "rejected")),
    "a misdated thin file, then another": case("", *WEEK, misdated("thin", "rejected"), row(TUE, "thin")),
    "a good FULL in the future hides no miss": case(
        "DepositInFuture DepositMissed", WEEK[0], misdated("full", "accepted")
    ),
    "a good day has expired": case("", WEEK[0], row(MON, state="expired", base="x"), *WEEK[2:]),
    "a rejected day has expired": case(
        "DepositMissed", WEEK[0], row(MON, state="expired", base="x", findings=ERROR), *WEEK[2:]
    ),
    "reversed": case("DepositRejected", WEEK[0], row(MON, state="rejected", accepted_on=("x",)), *WEEK[2:]),
    "reversed, then a FULL": case("ChainGap", row(MON, state="held", accepted_on=("x",)), row(WED, "full")),
    "reversed, then resent": case(
        "", row(MON, state="rejected", accepted_on=("x",)), row(MON, revision=1), row(WED, "full")
    ),
    "never accepted, then a FULL": case("", row(MON, state="rejected"), row(WED, "full")),
    "earlier rules": case("AcceptedUnderEarlierRules", *WEEK[:3], row(WED, **EARLIER_RULES)),
    "earlier rules, then a FULL": case("", row(MON, **EARLIER_RULES), row(WED, "full")),
    "a drill is overdue": case(
        "DrillOverdue", *WEEK, lambda db: drills.save(db, Drill("example", NOON - timedelta(33)))
    ),
    "a drill succeeded": case(
        "", *WEEK, lambda db: drills.save(db, Drill("example", NOON - timedelta(33), NOON, NOON))
    ),
    "the daemon is stopped": case(
        "StoresUnchecked", *WEEK, lambda db: record_store_check(db, NOON - timedelta(hours=3))
    ),
    "the domains fell": case(
        "DomainsFell",
        *WEEK,
        lambda db: domain_counts.save(db, "example", DomainTrend(NOON, 5, (Fall("x", str(MON), 500, 5),))),
    ),
    "a key expires": case("KeyExpiring", *WEEK, machine=key(29)),
    "a key has expired": case("KeyUnusable", *WEEK, machine=key(-1)),
    "a disk is nearly full": case("DiskLow", *WEEK, machine=Machine({}, [Disk(ROOT, 9, 100)])),
    "invalid": case("ExportInvalid", *SENT_WEEK[:3], sent(WED, state="invalid"), side="registry"),
    "no thin file": case("ThinFileMissed", *SENT_WEEK, sent(MON, "thin"), side="registry"),
    "a thin file": case("", *SENT_WEEK, sent(TUE, "thin"), side="registry"),
    "a thin file is not delivered": case(
        "ThinFileMissed", *SENT_WEEK, sent(TUE, "thin", "sealed"), side="registry"
    ),
    "a later thin file": case("", *SENT_WEEK, sent(WED, "thin"), side="registry"),
    "no verdict": case(
        "ReceiptOverdue", SENT_WEEK[0], sent(MON, state="delivered"), *SENT_WEEK[2:], side="registry"
    ),
    "no verdict, then a FULL": case("", sent(MON, state="delivered"), sent(WED, "full"), side="registry"),
    "no verdict on the FULL either": case(
        "ReceiptOverdue", sent(MON, state="delivered"), sent(WED, "full", "delivered"), side="registry"
    ),
    "told of a reversal": case(
        "DepositRejected",
        sent(MON, state="rejected"),
        told_accepted(sent(MON)),
        sent(WED, "full"),
        side="registry",
    ),
    "only another agent had accepted it": case(
        "", sent(MON, state="rejected"), told_accepted(row(MON)), sent(WED, "full"), side="registry"
    ),
} | {
    f"{kind} incident": case(alert, *WEEK, incident(IncidentKind(kind)))
    for alert, kinds in {
        "WorkFailing": "scan process receipt upkeep",
        "UploadFailing": "upload",
        "IcannFailing": "icann",
        "MailFailing": "mail",
        "ExportUnusable": "export",
        "UploadIncomplete": "incomplete",
        "UploadRefused": "refused",
        "UploadConflict": "conflict",
        "ScrubFailed": "scrub",
        "StoreMissing": "store",
        "LedgerBehind": "ledger",
        "DrillFailed": "drill",
        "UploadUndecryptable": "undecryptable",
        "ClockDisagrees": "clock",
        "NodeStuck": "node",
        "ReloadFailed": "reload",
    }.items()
    for kind in kinds.split()
}


def prepare(world, name, monkeypatch, **settings):
    """Put a case's trouble in a new ledger, and return the side that has it."""
    side_name, _, changes, now, _ = CASES[name]
    monkeypatch.setattr(clock, "now", lambda: now)
    side = getattr(world, side_name)
    side.configure(defaults={"start": SUN}, **settings)
    if side_name == "registry":
        weekly = {"thin_day": "tue" if "thin file" in name else None, "thin_destinations": ["escrow"]}
        side.configure(tlds={"example": weekly})
    put(side, *(change for change in changes if not callable(change)))
    with side.context() as context, context.ledger.write() as db:
        record_store_check(db, now)
        for change in filter(callable, changes):
            change(db)
    return side


def constant_series(scrape, now):
    """Turn a scrape into promtool's input. Its clock starts at 0, so times are moved to make `now` WAIT."""
    for family in text_string_to_metric_families(scrape.decode()):
        shift = now.timestamp() - WAIT.total_seconds() if family.name.endswith("timestamp_seconds") else 0
        for sample in family.samples:
            labels = ",".join(f"{name}={json.dumps(value)}" for name, value in sample.labels.items())
            value = int(min(sample.value - shift, 1e12))
            yield {"series": f"{sample.name}{{{labels}}}", "values": f"{value}+0x14"}
    yield {"series": 'up{job="rdexfer"}', "values": "1+0x14"}


def test_the_rules_fire_exactly_for_the_problems_reported(world, monkeypatch, tmp_path):
    tests = []
    for number, (name, (side_name, alerts, _, now, machine)) in enumerate(CASES.items()):
        side = prepare(world, name, monkeypatch, **{side_name: {"state_dir": f"state{number}"}})
        with side.context() as context:
            with context.ledger.read() as db:
                reported = {p.alert.value for p in overview(db, context.config, machine, now).problems}
            scrape = metrics.Scrape(context, machine, healthy=True).text()
        assert reported == {f"Rdexfer{alert}" for alert in alerts}, name
        firing = {
            "expr": 'group by (alertname) (ALERTS{alertstate="firing"})',
            "eval_time": f"{WAIT.seconds}s",
            "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1} for alert in reported],
        }
        series = list(constant_series(scrape, now))
        tests.append({"name": name, "interval": "5m", "input_series": series, "promql_expr_test": [firing]})
    rules = [str(ROOT / "ops/prometheus/alerts.yml")]
    file = tmp_path / "test.yml"
    file.write_text(json.dumps({"rule_files": rules, "evaluation_interval": "5m", "tests": tests}))
    done = subprocess.run([need("promtool"), "test", "rules", file], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert {f"Rdexfer{alert}" for _, alerts, *_ in CASES.values() for alert in alerts} == set(Alert)


@pytest.fixture
def roomy(monkeypatch):
    """Keep this machine's free space out of the answer."""
    monkeypatch.setattr(keys_and_disks, "LOW_DISK_FRACTION", 0)


def alerts_in_status(side):
    return {problem["alert"] for problem in side.status()["attention"]}


@pytest.mark.cluster
@pytest.mark.parametrize("name", [name for name in CASES if "reversed" in name or "day has" in name][1:])
def test_postgresql_gives_the_same_answer(world, postgres, monkeypatch, roomy, name):
    agent = prepare(world, name, monkeypatch, ledger={"url": postgres.new_database()})
    assert alerts_in_status(agent) == {f"Rdexfer{alert}" for alert in CASES[name][1]}


def test_every_view_shows_the_same_problems(world, monkeypatch, roomy):
    signers = [world.keys.registry.key, "A" * 40]
    agent = prepare(world, "a drill is overdue", monkeypatch, depositors={"acme": {"signers": signers}})
    with agent.context() as context:
        with context.ledger.write() as db:
            incident(IncidentKind.RELOAD)(db)
        machine = read_machine(context.config)
        html = lxml.html.fromstring(page.calendar_page(context, machine, {}))
        families = text_string_to_metric_families(metrics.Scrape(context, machine, True).text().decode())
    [problems] = (family for family in families if family.name == "rdexfer_problems")
    text, checks = agent.command("status").out, agent.command("check", "--json", expect=1).json["checks"]

    expected = {"RdexferKeyUnusable", "RdexferReloadFailed", "RdexferDrillOverdue"}
    assert alerts_in_status(agent) == expected
    assert {alert for alert in Alert if f"[{alert}]" in text} == expected
    assert {check["name"] for check in checks if check["name"].startswith("Rdexfer")} == expected
    assert set(html.xpath("//*[@id='problems']//small/text()")) == expected
    assert {sample.labels["alert"] for sample in problems.samples if sample.value} == expected
    drills_line = "Restore drills (every 30 days): none has succeeded yet."
    assert drills_line in text and html.get_element_by_id("drills").text == drills_line


@pytest.mark.parametrize(
    ("name", "subject", "left"),
    [
        ("misdated", "example_2062-01-05_diff_S1_R0", ""),
        ("a misdated thin file", "example_2062-01-05_thin_S1_R0", ""),
        ("a good FULL in the future hides no miss", "example_2062-01-05_full_S1_R0", "RdexferDepositMissed"),
        ("reversed", "example_2024-01-08_diff_S1_R0", ""),
        ("reversed, then a FULL", "example_2024-01-08_diff_S1_R0", ""),
        ("told of a reversal", "example_2024-01-08_diff_S1_R0", ""),
        ("no verdict", "example_2024-01-08_diff_S1_R0", ""),
        ("earlier rules", "example_2024-01-10_diff_S1_R0", ""),
        *((f"{kind} incident", "x", "") for kind in ("ledger", "node", "scrub", "reload")),
    ],
)
def test_dismissing_ends_the_alert(world, monkeypatch, roomy, name, subject, left):
    side = prepare(world, name, monkeypatch)
    assert subject in side.command("status").out
    side.command("dismiss", subject, "--reason", "looked into")
    assert (alerts_in_status(side), side.incidents()) == (set(left.split()), [])
    assert "is not open" in side.command("dismiss", subject, "--reason", "again", expect=2).err


def test_a_missing_store_cannot_be_dismissed(world, monkeypatch):
    agent = prepare(world, "store incident", monkeypatch)
    assert "only when its cause is fixed" in agent.command("dismiss", "x", "--reason", "r", expect=2).err


def test_a_new_verdict_on_a_dismissed_deposit_alerts_again(world, monkeypatch, roomy):
    agent = prepare(world, "reversed", monkeypatch)
    agent.command("dismiss", row(MON).name, "--reason", "r")
    put(agent, row(MON, state="rejected", accepted_on=("x",), serial=3))
    assert alerts_in_status(agent) == {"RdexferDepositRejected"}


def test_a_dismissed_loss_stays_quiet_and_stays_known(world, roomy):
    world.archived("FULL")
    agent = world.agent
    [piece] = (agent.folder / "archive").rglob("*.ryde")
    piece.unlink()
    agent.command("archive", "scrub", expect=1)
    [found] = agent.status()["incidents"]
    agent.command("dismiss", found["subject"], "--reason", "no copy is left")
    agent.command("archive", "scrub", expect=1)
    assert "RdexferScrubFailed" not in alerts_in_status(agent)
    with agent.context() as context, context.ledger.read() as db:
        assert incidents.get(db, IncidentKind.SCRUB, found["subject"])


def test_status_does_not_vouch_for_stores_that_no_daemon_has_looked_at(world, monkeypatch, roomy):
    agent, later = world.agent, clock.now() + timedelta(hours=3)
    agent.configure(defaults={"days": []})
    assert alerts_in_status(agent) == {"RdexferStoresUnchecked"}
    agent.run()
    assert "Nothing needs attention." in agent.command("status").out
    monkeypatch.setattr(clock, "now", lambda: later)
    assert alerts_in_status(agent) == {"RdexferStoresUnchecked"}
