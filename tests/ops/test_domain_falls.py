"""The warning about a sharp fall in a TLD's domains."""

from datetime import UTC, date, datetime, timedelta

import pytest

from rdexfer.ledger import deposits, domain_counts
from rdexfer.sample import SampleRegistry
from rdexfer.service import domain_falls, metrics
from rdexfer.service.keys_and_disks import Machine
from tests.service.ledgers import put, row

XML, CSV = (f"urn:ietf:params:xml:ns:{model}Domain-1.0" for model in ("rde", "csv"))
SUNDAY = date(2024, 1, 7)


def day(number, domains, type="full", state="accepted", revision=0, uri=XML, **more):
    return row(SUNDAY + timedelta(number), type, state, revision, counts={uri: domains}, **more)


def arrive(side, *rows):
    """Record the deposits one by one, and return the counts before and after each fall that alerts."""
    with side.context() as context, context.ledger.write() as db:
        for deposit in rows:
            deposits.save(db, deposit)
            domain_falls.review(db, context.config, "example", [deposit])
        trend = domain_counts.trend_of(db, "example")
    return [(fall.before, fall.after) for fall in domain_falls.alerting(trend)]


def warnings(side):
    return [problem for problem in side.status()["attention"] if problem["alert"] == "RdexferDomainsFell"]


def scrape(side):
    with side.context() as context:
        return metrics.Scrape(context, Machine({}, []), healthy=True).text().decode()


CASES = {
    "exactly a tenth": ([day(0, 2000), day(1, 1800)], []),
    "more than a tenth": ([day(0, 2000), day(1, 1799, "diff")], [(2000, 1799)]),
    "99 domains": ([day(0, 200), day(1, 101)], []),
    "100 domains": ([day(0, 200), day(1, 100)], [(200, 100)]),
    "no domains at all": ([day(0, 200), day(1, 3, uri="urn:ietf:params:xml:ns:rdeHost-1.0")], [(200, 0)]),
    "another model": ([day(0, 2000), day(1, 2000, uri=CSV), day(2, 900)], [(2000, 900)]),
    "equally short": ([day(0, 2000), day(1, 900), day(2, 901)], [(2000, 900)]),
    "back": ([day(0, 2000), day(1, 900), day(2, 1800)], []),
    "partly back": ([day(0, 2000), day(1, 900), day(2, 200), day(3, 900)], [(2000, 900)]),
    "out of order": ([day(1, 900), day(0, 2000)], [(2000, 900)]),
    "corrected": ([day(0, 2000), day(1, 900), day(1, 2000, revision=1)], []),
    "a short correction": ([day(0, 2000), day(1, 2000), day(1, 900, revision=1)], [(2000, 900)]),
    "superseded": ([day(0, 2000), day(1, 900, state="superseded")], []),
    "rejected later": ([day(0, 2000), day(1, 900), day(1, 900, state="rejected")], []),
    "bulk data": ([day(0, 2000), day(1, 900, "thin"), day(1, 9, "thick-1")], []),
    "imported": ([day(0, 2000), day(1, 900, imported=datetime.now(UTC))], []),
    "the higher count expired": (
        [day(0, 2000), day(1, 900), day(0, 2000, state="expired", accepted_on=())],
        [(2000, 900)],
    ),
    "misdated": ([day(0, 2000), day(1, 900), day(30000, 2000)], [(2000, 900)]),
}


@pytest.mark.parametrize("name", CASES)
def test_which_falls_alert(world, name):
    rows, expected = CASES[name]
    assert arrive(world.agent, *rows) == expected


def test_what_an_earlier_release_recorded_is_not_compared(world):
    put(world.agent, day(0, 9000), day(1, 2000))
    assert arrive(world.agent, day(2, 2000)) == []


def test_a_dismissal_holds_until_a_further_fall(world, caplog):
    agent = world.agent
    arrive(agent, day(0, 2000), day(1, 900), day(2, 950))
    assert caplog.text.count("fell by 55.0%, from 2,000 to 900") == 1
    assert 'rdexfer_domain_shortfall{tld="example"} 1050' in scrape(agent)
    agent.command("dismiss", warnings(agent)[0]["subject"], "--reason", "a promotion ended")
    assert arrive(agent, day(3, 950)) == warnings(agent) == []
    assert 'rdexfer_domain_shortfall{tld="example"} 0' in scrape(agent)
    assert 'rdexfer_domains{tld="example"} 950' in scrape(agent)
    assert arrive(agent, day(4, 400)) == [(950, 400)]


def test_a_short_deposit_is_accepted_with_a_warning(world):
    def deposit(number, domains):
        start = SUNDAY + timedelta(number)
        SampleRegistry("example", domains=domains, start=start, seed=number).write(world.export, "FULL")
        world.carry()

    sides = [world.registry, world.agent]
    for side in sides:
        side.configure(defaults={"domain_fall_minimum": 5})
    deposit(0, 20)
    deposit(1, 10)
    for side in sides:
        assert set(side.states().values()) == {"accepted"}
        [problem] = warnings(side)
        assert "from 20 to 10, in example_2024-01-08_full_S1_R0" in problem["message"]
    deposit(2, 20)
    assert not any(map(warnings, sides))


def test_a_diff_without_its_base_is_not_a_fall(world):
    world.registry.configure(defaults={"domain_fall_minimum": 1})
    full, _, after_gap = world.staged("FULL", "DIFF", "DIFF")
    for xml in full, after_gap:
        xml.rename(world.export / xml.name)
    world.registry.run()
    assert world.registry.states()["09 diff R0"] == "delivered"
    assert warnings(world.registry) == []
