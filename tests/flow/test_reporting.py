"""Both daemons against a local server that follows ICANN's reporting interface."""

from datetime import UTC, date, datetime

import pytest

from rdexfer import clock
from tests.support.icann_server import IcannServer
from tests.support.openpgp import tar_of
from tests.support.world import flip_byte, spoil


@pytest.fixture
def icann(world, tmp_path):
    with IcannServer(tmp_path / "icann") as server:
        for side in world.registry, world.agent:
            side.configure(icann=server.settings().model_dump(exclude_defaults=True))
        yield server


def notices(icann):
    return [(r.text("status"), r.text("repDate")) for r in icann.accepted if r.kind == "notification"]


def test_the_report_follows_delivery_and_agrees_with_the_revision(world, icann):
    world.days("FULL")
    world.registry.run()
    world.registry.command("registry", "resend", "example", "2024-01-07")
    world.registry.run()
    path = "/report/registry-escrow-report/example/20240107001"
    assert [(r.method, r.path, r.user, r.text("resend")) for r in icann.requests] == [
        ("PUT", path, "example_ry", n) for n in "01"
    ]
    assert len(icann.accepted) == 2


@pytest.mark.parametrize(
    "answer", [{"status": 500}, {"status": 200, "code": 2007}, {"status": "drop"}], ids=str
)
def test_a_report_is_retried_without_sending_the_deposit_again(world, icann, answer):
    icann.fail(**answer)
    world.days("FULL")
    world.registry.run(expect=3)
    assert [kind for kind, _ in world.registry.incidents()] == ["icann"]
    for path in world.inbox.iterdir():
        path.unlink()
    world.registry.run()
    assert (len(icann.accepted), world.registry.incidents(), list(world.inbox.iterdir())) == (1, [], [])


def test_a_report_that_icann_refuses_holds_up_no_other_and_can_be_given_up(world, icann):
    icann.fail(times=99)
    world.days("FULL", "DIFF")
    world.registry.run(expect=3)
    icann.recover()
    icann.fail(400, code=2008)
    assert "2008" in world.registry.run(expect=3).err
    assert [request.text("id") for request in icann.accepted] == ["20240108001"]
    world.registry.command("dismiss", "example_2024-01-07_full_R0.rep", "--reason", "before delegation")
    world.registry.run()
    assert (len(icann.accepted), world.registry.incidents()) == (1, [])


def test_each_verdict_is_notified_once_and_a_held_deposit_only_when_judged(world, icann):
    full, first, second, third = world.staged("FULL", "DIFF", "DIFF", "DIFF")
    spoil(second)
    world.seal(first)
    world.agent.run()
    assert notices(icann) == []
    world.seal(full)
    world.seal(second)
    world.send_as_others_do(third, tar=tar_of({"empty": b""}))
    world.agent.run(expect=1)
    world.seal(full)
    flip_byte(world.seal(first)[0])
    world.agent.run(expect=1)
    assert sorted(notices(icann)) == [
        ("DVFN", "2024-01-09"),
        ("DVFN", "2024-01-10"),
        ("DVPN", "2024-01-07"),
        ("DVPN", "2024-01-08"),
    ]
    assert len(icann.requests) == 4
    assert {request.text("lastFullDate") for request in icann.requests} == {"2024-01-07"}


def test_a_missed_deadline_is_notified_but_not_one_whose_deposit_lay_in_the_inbox(world, icann, monkeypatch):
    monkeypatch.setattr(clock, "now", lambda: datetime(2024, 1, 10, 12, tzinfo=UTC))
    world.agent.configure(defaults={"start": date(2024, 1, 7)})
    full, missing, _ = world.staged("FULL", "DIFF", "FULL")
    world.seal(full)
    world.seal(_)
    for _ in range(2):
        world.agent.run()
    world.seal(missing)
    world.agent.run()
    assert notices(icann) == [
        ("DVPN", "2024-01-07"),
        ("DVPN", "2024-01-09"),
        ("DRFN", "2024-01-08"),
        ("DVPN", "2024-01-08"),
    ]


def test_documents_can_go_to_a_folder_instead(world, tmp_path):
    for side in world.registry, world.agent:
        side.configure(icann={"folder": tmp_path / "documents"})
    world.days("FULL")
    world.carry()
    assert sorted(path.suffix for path in (tmp_path / "documents").iterdir()) == [".rep", ".xml"]
