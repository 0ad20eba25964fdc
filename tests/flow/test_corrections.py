"""A day that was accepted stays restorable after a correction, unless its acceptance was wrong."""

import json

import pytest

from tests.flow.test_bases import arrives, restored, states
from tests.support.world import flip_byte

SECOND = "2024-01-03"


@pytest.fixture
def world(world):
    world.registry.configure(tlds={"example": None, "test": {"destinations": ["escrow"]}})
    world.agent.configure(depositors={"acme": {"tlds": ["test"]}})
    return world


def a_week(world):
    arrives(world, "FULL", "F0", 0, {"a": "reg1", "b": "reg1"})
    arrives(world, "DIFF", "D1", 1, {"a": "reg2"}, prev="F0")
    arrives(world, "DIFF", "D2", 2, {"b": "reg2"}, prev="D1")
    arrives(world, "FULL", "F7", 7, {"a": "reg1", "b": "reg1"})


def corrected(world, expect=1):
    """Resend the first FULL with a third domain, which the counts of its DIFFs do not allow for."""
    arrives(world, "FULL", "F0", 0, dict.fromkeys("abc", "reg1"), total="abc", revision=1, expect=expect)


def told(world):
    return [incident["message"] for incident in world.agent.status()["incidents"]]


def test_a_corrected_full_leaves_its_days_restorable_and_everybody_is_told(world):
    a_week(world)
    corrected(world)
    assert states(world.agent) == ["superseded", "accepted", "rejected", "held", "accepted"]
    sponsors, said = restored(world, "--at", SECOND)
    assert sponsors == {"a": "reg2", "b": "reg2"}
    assert "is now held; this is the state as it was accepted, on test_2024-01-01_full_S1_R0" in said
    assert len(restored(world, "--at", "2024-01-01")[0]) == 3
    assert ["can still be restored" in message for message in told(world)] == [True, True]
    assert sum(b"stays restorable" in path.read_bytes() for path in world.receipts.iterdir()) == 2

    arrives(world, "DIFF", "D1", 1, {"a": "reg2"}, prev="F0", total="abc", revision=1, expect=1)
    [message] = told(world)
    assert SECOND in message
    assert restored(world, "--at", SECOND)[0] == {"a": "reg2", "b": "reg2"}
    assert "acknowledged" in world.agent.command("archive", "drill", "test").err
    assert told(world) == []


def test_days_that_the_released_program_accepted_outlive_a_correction_too(world, released):
    with released.installed_in(world):
        a_week(world)
    corrected(world)
    assert states(world.agent)[2:4] == ["rejected", "held"]
    assert restored(world, "--at", SECOND)[0] == {"a": "reg2", "b": "reg2"}


def test_a_day_restores_while_it_waits_to_be_verified_on_a_correction(world):
    a_week(world)
    [ryde] = world.archive.glob("test/2024-01-02*/*.ryde")
    flip_byte(ryde)
    corrected(world)
    flip_byte(ryde)
    sponsors, said = restored(world, "--at", "2024-01-02")
    assert (sponsors, "waits to be verified again" in said) == ({"a": "reg2", "b": "reg1"}, True)


WRONG = {
    "a skipped deposit shows an omitted change": (
        ("DIFF", "D2", "F0"),
        (("DIFF", "D1", 1, {"a": "reg2"}), {"prev": "F0"}),
    ),
    "a FULL is between": (("INCR", "I2", None), (("FULL", "F1", 1, {"a": "reg2", "b": "gone"}), {})),
    "prevId names another": (("DIFF", "D2", "F0"), (("FULL", "F0", 1, {"a": "reg2", "b": "gone"}), {})),
}


@pytest.mark.parametrize("case", WRONG)
def test_an_acceptance_that_was_wrong_is_withdrawn_and_never_restored(world, case):
    (type, id, prev), (arguments, options) = WRONG[case]
    arrives(world, "FULL", "F0", 0, {"a": "reg1", "b": "reg1"})
    arrives(world, type, id, 2, {"b": "reg2"}, prev=prev)
    arrives(world, "FULL", "F7", 7, {"a": "reg1", "b": "reg1"})
    arrives(world, *arguments, **options, expect=1)
    assert restored(world, "--at", SECOND, expect=1)[0] == {}
    [message] = told(world)
    assert "can no longer be restored" in message
    assert any(b"acceptance is withdrawn" in path.read_bytes() for path in world.receipts.iterdir())


def test_an_omitted_change_is_found_before_the_agent_has_verified_the_day_again(world):
    arrives(world, "FULL", "F0", 0, {"a": "reg1", "b": "reg1"})
    arrives(world, "DIFF", "D2", 2, {"b": "reg2"}, prev="F0")
    [ryde] = world.archive.glob(f"test/{SECOND}*/*.ryde")
    flip_byte(ryde)
    arrives(world, "DIFF", "D1", 1, {"a": "reg2"}, prev="F0", expect=1)
    flip_byte(ryde)
    assert states(world.agent) == ["accepted"] * 3
    sponsors, said = restored(world, expect=1)
    assert (sponsors, "RDE_CHANGE_OMITTED" in said) == ({}, True)
    assert "can be restored is 2024-01-02" in said


@pytest.mark.parametrize("hour", [0, 9], ids=["same watermark", "earlier watermark"])
def test_a_damaged_day_is_restored_another_way_with_a_note(world, hour):
    arrives(world, "FULL", "F0", 0, {"a": "reg1", "b": "reg1"})
    arrives(world, "DIFF", "D1", 1, {"a": "reg2"}, prev="F0")
    arrives(world, "FULL", "F1", 1, {"a": "reg2", "b": "reg1"}, hour=hour)
    flip_byte(*world.archive.glob("test/2024-01-02_full*/*.ryde"))
    sponsors, said = restored(world)
    assert sponsors == {"a": "reg2", "b": "reg1"}
    assert "2024-01-02_full_S1_R0 is damaged" in said
    assert ("not the day's latest" in said) == bool(hour)
    assert world.agent.incidents() == [("scrub", "RDE_ARCHIVE_FILE_DAMAGED")]
    world.agent.command("archive", "drill", expect=1 if hour else 0)


def test_a_damaged_correction_does_not_bring_back_what_it_corrected(world):
    arrives(world, "FULL", "F0", 0, {"a": "reg1", "b": "reg1"})
    corrected(world, expect=0)
    flip_byte(*world.archive.glob("test/*_R1_*/*.ryde"))
    assert "no date can be restored" in restored(world, expect=1)[1]


def test_a_release_has_the_revisions_that_a_day_was_accepted_on_and_names_them(world, keys, tmp_path):
    arrives(world, "FULL", "F0", 0, {"a": "reg1", "b": "reg1"})
    arrives(world, "DIFF", "D1", 1, {"a": "reg2"}, prev="F0")
    corrected(world)
    options = "--from", "2024-01-02", "--beneficiary", keys.stranger.key, "--out", tmp_path / "r"
    world.agent.command("archive", "release", "test", *options)
    entries = {d["name"]: d for d in json.loads((tmp_path / "r/manifest.json").read_text())["deposits"]}
    assert entries["test_2024-01-02_diff_S1_R0"]["accepted_on"] == ["test_2024-01-01_full_S1_R0"]
    assert (tmp_path / "r" / entries["test_2024-01-01_full_S1_R0"]["files"][0]["name"]).exists()
