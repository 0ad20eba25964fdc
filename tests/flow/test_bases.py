"""No deposit is accepted on a base that it was not made on, at either side or after an upgrade."""

import pytest
from lxml import etree

from tests.verify.model import domain, edit, registrar, write

REGISTRARS = [registrar(), registrar("reg2", "22")]


def exported(folder, type, id, day, sponsors, *, prev=None, hour=0, total="ab"):
    """A deposit of the TLD test with the domains in `sponsors`, whose header counts those in `total`."""
    (own := folder / f"{id}-{len(list(folder.glob('*')))}").mkdir(parents=True)
    objects = [domain(f"{name}.test", clID=sponsor) for name, sponsor in sponsors.items()]
    everything = [*REGISTRARS, *(domain(f"{name}.test") for name in total)]
    objects += REGISTRARS if type == "FULL" else []
    xml = write(own, objects, type=type, day=day, total=everything, prev=0 if prev else None)
    edit(xml, r' id="id\d"( prevId="[^"]*")?', f' id="{id}"' + (f' prevId="{prev}"' if prev else ""))
    return edit(xml, "T00:00:00Z</rde:watermark>", f"T{hour:02}:00:00Z</rde:watermark>")


@pytest.fixture
def world(world):
    world.registry.configure(tlds={"example": None, "test": {"destinations": ["escrow"]}})
    world.agent.configure(depositors={"acme": {"tlds": ["test"]}})
    return world


def arrives(world, *arguments, revision=0, expect=0, **options):
    world.seal(exported(world.folder / "staged", *arguments, **options), "--revision", revision)
    world.agent.run(expect)


def restored(world, *options, expect=0):
    """The sponsor of each domain, and what the command said."""
    out = world.folder / f"out{len(list(world.folder.glob('out*')))}"
    done = world.agent.command("archive", "restore", "test", "--out", out, *options, expect=expect)
    domains = [each for xml in out.glob("*.xml") for each in etree.parse(xml).iterfind(".//{*}domain")]
    return {each.findtext("{*}name")[0]: each.findtext("{*}clID") for each in domains}, done.err


def states(side):
    return list(side.states().values())


def correction_fails_and_is_built_on(world):
    arrives(world, "FULL", "F0", 0, {"a": "reg1", "b": "reg1"})
    arrives(world, "FULL", "F1", 0, {"a": "reg2", "b": "reg1"}, total="abc", revision=1, expect=1)
    arrives(world, "DIFF", "D1", 1, {"b": "reg2"}, prev="F1")


def incr_forgets(world, expect):
    arrives(world, "FULL", "F0", 0, {"a": "reg1", "b": "reg1"})
    arrives(world, "DIFF", "D1", 1, {"a": "reg2"}, prev="F0")
    arrives(world, "INCR", "I2", 2, {"b": "reg2"}, expect=expect)


def test_a_diff_on_a_rejected_correction_waits_for_the_next_one(world):
    correction_fails_and_is_built_on(world)
    assert states(world.agent) == ["accepted", "rejected", "held"]
    assert "(id F1), which is rejected" in restored(world, expect=1)[1]
    arrives(world, "FULL", "F2", 0, {"a": "reg2", "b": "reg1"}, revision=2)
    assert restored(world)[0] == {"a": "reg2", "b": "reg2"}


def test_an_incr_that_forgets_a_change_is_rejected_and_the_restore_says_so(world):
    incr_forgets(world, expect=1)
    sponsors, said = restored(world)
    assert sponsors == {"a": "reg2", "b": "reg1"}
    assert "incr_S1_R0 is rejected, so its contents are not in this state" in said


def test_an_error_that_the_settings_waive_is_repeated_by_the_restore(world):
    world.agent.configure(defaults={"severities": {"RDE_CHANGE_OMITTED": "warning"}})
    incr_forgets(world, expect=0)
    assert "was accepted in spite of RDE_CHANGE_OMITTED" in restored(world)[1]


@pytest.mark.parametrize("together", [False, True])
def test_a_second_diff_of_one_date_is_held_back_until_the_operator_sends_it(world, together):
    exported(world.export, "FULL", "F0", 0, {"a": "reg1", "b": "reg1"})
    exported(world.export, "DIFF", "D1", 1, {"a": "reg2"}, prev="F0")
    if not together:
        world.carry()
    exported(world.export, "DIFF", "D2", 1, {"b": "reg2"}, prev="D1", hour=9)
    world.registry.run(1)
    world.agent.run()
    world.registry.run()
    *_, held_back = world.registry.status()["deposits"]
    assert states(world.registry) == ["accepted", "accepted", "invalid"]
    assert held_back["findings"][0]["code"] == "RDE_RESEND_OF_OWN_BASE"
    world.registry.command("registry", "send-anyway", "test", held_back["date"], "--reason", "agreed")
    world.carry()
    assert states(world.agent) == ["accepted"] * 3
    assert restored(world)[0] == {"a": "reg2", "b": "reg2"}


def test_an_incr_waits_at_the_registry_for_its_invalid_full(world):
    exported(world.export, "FULL", "F0", 0, {"a": "reg1", "b": "reg1"})
    invalid = exported(world.export, "FULL", "F1", 1, {"a": "reg2", "b": "gone"})
    exported(world.export, "INCR", "I2", 2, {"b": "reg2"})
    world.registry.run(1)
    assert world.registry.status()["deposits"][-1]["findings"][0]["code"] == "RDE_BASE_HELD_BACK"
    corrected = invalid.read_text().replace("gone", "reg1")
    invalid.unlink()
    world.registry.run(None)
    assert states(world.registry) == ["delivered", "invalid"]
    invalid.write_text(corrected)
    world.carry()
    assert restored(world)[0] == {"a": "reg2", "b": "reg2"}


def test_a_correction_with_a_new_id_and_a_later_watermark_stays_in_force(world):
    arrives(world, "FULL", "F0", 0, {"a": "reg1", "b": "reg1"})
    arrives(world, "FULL", "F1", 0, {"a": "reg2", "b": "reg1"}, hour=2, revision=1)
    arrives(world, "DIFF", "D1", 1, {"b": "reg2"}, prev="F0")
    assert restored(world)[0] == {"a": "reg2", "b": "reg2"}


def test_a_corrected_export_is_sent_too_if_a_diff_names_it(world):
    exported(world.export, "FULL", "F0", 0, {"a": "reg1", "b": "reg1"})
    exported(world.export, "DIFF", "D1", 1, {"b": "reg2"}, prev="F0")
    edit(
        exported(world.export, "FULL", "F1", 0, {"a": "reg2", "b": "reg1"}), ' id="F1"', ' id="F1" resend="1"'
    )
    world.carry()
    assert restored(world)[0] == {"a": "reg2", "b": "reg2"}


@pytest.mark.parametrize(
    ("history", "objection"),
    [
        (correction_fails_and_is_built_on, "hold it"),
        (lambda world: incr_forgets(world, 0), "RDE_CHANGE_OMITTED"),
    ],
    ids=["wrong base", "omitted change"],
)
def test_what_the_released_program_accepted_restores_as_before_with_a_warning(
    world, released, history, objection
):
    with released.installed_in(world):
        history(world)
        before, (sponsors, _) = states(world.agent), restored(world)
    assert before[-1] == "accepted"
    for _ in "before the daemon has run", "and after":
        now, said = restored(world)
        assert (now, objection in said) == (sponsors, True)
        world.agent.run()
        assert states(world.agent) == before
    [finding] = (f for f in world.agent.status()["deposits"][-1]["findings"] if f["severity"] != "info")
    assert (finding["code"], finding["severity"]) == ("RDE_ACCEPTED_UNDER_EARLIER_RULES", "warning")
    assert objection in finding["message"]
