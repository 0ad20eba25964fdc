"""The agent's clock decides no verdict. Only the deposit's own signature shows a watermark to be wrong."""

from datetime import UTC, datetime, timedelta

import pytest

from rdexfer import clock
from tests.support.world import edit


def export_at(world, watermark):
    [xml] = world.staged("FULL")
    edit(xml, "2024-01-07T00:00:00Z</rde:watermark>", f"{clock.rfc3339(watermark)}</rde:watermark>")
    return xml


def set_clock(monkeypatch, **offset):
    monkeypatch.setattr(clock, "now", lambda: datetime.now(UTC) + timedelta(**offset))


@pytest.mark.parametrize("minutes", [5, 600_000])
def test_a_slow_clock_only_delays_the_verdict(world, monkeypatch, minutes):
    world.seal(export_at(world, clock.now()))
    set_clock(monkeypatch, minutes=-minutes)
    world.agent.run(None)
    assert not {"accepted", "rejected"} & set(world.agent.states().values())
    assert "clock" in str(world.agent.incidents())
    set_clock(monkeypatch)
    world.agent.run()
    assert list(world.agent.states().values()) == ["accepted"]


def test_a_watermark_well_after_the_signature_is_rejected(world):
    world.seal(export_at(world, clock.now() + timedelta(hours=5)))
    world.agent.run(1)
    [(name, state)] = world.agent.states().items()
    assert (state, "RDE_WATERMARK_IN_FUTURE" in world.agent.codes(name)) == ("rejected", True)


def test_a_clock_that_has_gone_back_fails_neither_a_new_verification_nor_a_drill(world, monkeypatch):
    full, diff = world.staged("FULL", "DIFF")
    world.seal(diff)
    world.agent.run()
    world.seal(full)
    monkeypatch.setattr(clock, "now", lambda: datetime(2024, 1, 7, 12, tzinfo=UTC))
    world.agent.run()
    assert list(world.agent.states().values()) == ["accepted", "accepted"]
    world.agent.command("archive", "drill")


@pytest.mark.parametrize(("minutes", "state"), [(5, "accepted"), (300, "rejected")])
def test_what_the_released_program_rejected_for_its_clock_is_verified_again(
    world, released, monkeypatch, minutes, state
):
    xml = export_at(world, clock.now() + timedelta(minutes=minutes))
    with released.installed_in(world):
        world.seal(xml)
        world.agent.run(1)
    world.agent.run()
    assert list(world.agent.states().values()) == ["rejected"]
    set_clock(monkeypatch, hours=6)
    world.agent.run(0 if state == "accepted" else 1)
    assert list(world.agent.states().values()) == [state]
