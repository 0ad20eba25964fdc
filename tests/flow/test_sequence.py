"""The agent follows prevId through late bases, resends and conflicts."""

import re
import shutil

import pytest

from tests.support.world import edit, rdexfer, spoil


def arrives(world, xml, revision=0, expect=0):
    world.seal(xml, "--revision", revision)
    world.agent.run(expect)
    return world.agent.states()


def break_base_of(diff, full):
    """Keep the FULL valid, but give it one more registrar than the DIFF's header counts."""
    text = full.read_text()
    start, end = text.index("<rdeRegistrar:registrar>"), text.index("</rdeRegistrar:registrar>")
    extra = text[start:end].replace("<rdeRegistrar:id>", "<rdeRegistrar:id>x") + "</rdeRegistrar:registrar>"
    before, marker, after = (text[:start] + extra + text[start:]).partition('rdeRegistrar-1.0">')
    count, rest = after.split("<", 1)
    full.write_text(f"{before}{marker}{int(count) + 1}<{rest}")
    rdexfer("verify", full)
    rdexfer("verify", full, diff, expect=1)


@pytest.mark.parametrize("model", ["xml", "csv"])
def test_diffs_are_held_until_their_base_arrives(world, model):
    full, first, second = world.staged("FULL", "DIFF", "DIFF", model=model)
    arrives(world, second)
    assert arrives(world, first) == {"08 diff R0": "held", "09 diff R0": "held"}
    assert "RDE_BASE_NOT_ACCEPTED" in world.agent.codes("08 diff R0")
    assert len(list(world.archive.glob("example/*/*.ryde"))) == 2
    assert set(arrives(world, full).values()) == {"accepted"}
    assert world.agent.codes("09 diff R0") == set()
    assert b'"verdict": "accepted"' in (world.receipts / "example_2024-01-09_diff_S1_R0.receipt").read_bytes()


def test_a_diff_on_a_rejected_base_waits_for_its_correction(world):
    full, diff = world.staged("FULL", "DIFF")
    mend = spoil(full)
    arrives(world, full, expect=1)
    assert arrives(world, diff) == {"07 full R0": "rejected", "08 diff R0": "held"}
    mend()
    assert arrives(world, full, 1) == {
        "07 full R0": "rejected",
        "07 full R1": "accepted",
        "08 diff R0": "accepted",
    }


def test_an_incr_builds_on_its_full_and_needs_no_diff_between(world):
    full, _lost, incr, diff = world.staged("FULL", "DIFF", "INCR", "DIFF")
    for xml in full, incr, diff:
        states = arrives(world, xml)
    assert states == {"07 full R0": "accepted", "09 incr R0": "accepted", "10 diff R0": "accepted"}


def test_a_higher_revision_supersedes_only_if_it_passes(world):
    [full] = world.staged("FULL")
    arrives(world, full)
    mend = spoil(full)
    assert arrives(world, full, 1, expect=1) == {"07 full R0": "accepted", "07 full R1": "rejected"}
    mend()
    assert arrives(world, full, 2) == {
        "07 full R0": "superseded",
        "07 full R1": "rejected",
        "07 full R2": "accepted",
    }


def test_a_lower_revision_that_comes_late_supersedes_nothing(world):
    [full] = world.staged("FULL")
    arrives(world, full, 1)
    assert arrives(world, full) == {"07 full R0": "superseded", "07 full R1": "accepted"}


def test_deposits_built_on_a_superseded_one_are_judged_again(world):
    full, first, second = world.staged("FULL", "DIFF", "DIFF")
    for xml in full, first, second:
        arrives(world, xml)
    arrives(world, first, 1)
    sound = full.read_bytes()
    break_base_of(first, full)
    assert arrives(world, full, 1, expect=1) == {
        "07 full R0": "superseded",
        "07 full R1": "accepted",
        "08 diff R0": "rejected",
        "08 diff R1": "rejected",
        "09 diff R0": "held",
    }
    full.write_bytes(sound)
    states = arrives(world, full, 2)
    assert [name for name, state in states.items() if state == "accepted"] == [
        "07 full R2",
        "08 diff R1",
        "09 diff R0",
    ]


def test_a_resend_with_a_new_id_stands_in_for_the_revision_that_was_named(world, tmp_path):
    full, diff = world.staged("FULL", "DIFF")
    arrives(world, full)
    arrives(world, diff)
    edit(full, 'id="20240107001"', 'id="20240107002"')
    assert arrives(world, full, 1)["08 diff R0"] == "accepted"
    world.agent.command("archive", "restore", "example", "--out", tmp_path / "out")
    rdexfer("verify", tmp_path / "out" / "example_2024-01-08_full.xml")


def test_other_contents_under_an_accepted_revision_overwrite_nothing(world):
    [full], [other] = world.staged("FULL"), world.staged("FULL", seed=1)
    arrives(world, full)
    before = {
        path: path.read_bytes() for path in [*world.archive.glob("example/*/*"), *world.receipts.iterdir()]
    }
    assert arrives(world, other, expect=1) == {"07 full R0": "accepted"}
    assert world.agent.incidents() == [("conflict", "RDE_REVISION_CONFLICT")]
    assert {
        path: path.read_bytes() for path in [*world.archive.glob("example/*/*"), *world.receipts.iterdir()]
    } == before
    assert len(list(world.agent.state_dir.glob("quarantine/*/files/*"))) == 2
    arrives(world, other, 1)
    assert world.agent.incidents() == []


def test_a_rejected_revision_may_be_sent_again_under_its_own_number(world):
    [full] = world.staged("FULL")
    mend = spoil(full)
    arrives(world, full, expect=1)
    mend()
    assert arrives(world, full) == {"07 full R0": "accepted"}
    assert len(list(world.archive.glob("example/*/*.ryde"))) == 2


def test_a_watermark_before_its_bases(world):
    full, diff = world.staged("FULL", "DIFF")
    edit(diff, "<rde:watermark>2024-01-08", "<rde:watermark>2024-01-05")
    arrives(world, full)
    arrives(world, diff, expect=1)
    assert "RDE_WATERMARK_BEFORE_BASE" in world.agent.codes("05 diff R0")


def test_ids_are_not_keys(world):
    world.agent.configure(depositors={"acme": {"tlds": ["example", "test"]}})
    _, diff = world.staged("FULL", "DIFF", tld="test")
    arrives(world, world.staged("FULL")[0])
    assert arrives(world, diff)["08 diff R0"] == "held"


def test_a_diff_does_not_reread_its_full(world):
    full, diff = world.staged("FULL", "DIFF")
    arrives(world, full)
    next(world.archive.glob("example/*/*.ryde")).unlink()
    assert arrives(world, diff)["08 diff R0"] == "accepted"


@pytest.mark.parametrize("loss", ["deleted", "damaged"])
def test_a_lost_dataset_is_rebuilt_from_the_archive(world, loss):
    full, first, second = world.staged("FULL", "DIFF", "DIFF")
    arrives(world, full)
    arrives(world, first)
    dataset = world.agent.state_dir / "dataset"
    for layer in dataset.rglob("*.layer"):
        size = layer.stat().st_size
        with layer.open("r+b") as file:
            file.seek(size // 4)
            file.write(b"\xff" * (size // 2))
    if loss == "deleted":
        shutil.rmtree(dataset)
    assert arrives(world, second)["09 diff R0"] == "accepted"


def test_old_layers_are_dropped(world):
    for xml in world.staged("FULL", "DIFF", "FULL", "FULL", "DIFF"):
        world.seal(xml)
    world.agent.run()
    assert len(list(world.agent.state_dir.glob("dataset/example/*"))) == 3


def test_one_tlds_trouble_does_not_hold_up_another(world):
    world.agent.configure(depositors={"acme": {"tlds": ["example", "test"]}})
    world.agent.run()
    (world.archive / "example").write_text("in the way")
    world.seal(world.staged("FULL")[0])
    world.seal(world.staged("FULL", tld="test")[0])
    world.agent.run(expect=3)
    assert [(d["tld"], d["state"]) for d in world.agent.status()["deposits"]] == [("test", "accepted")]


def test_a_full_may_not_lose_the_epp_parameters(world):
    _, second = world.days("FULL", "FULL")
    text = re.sub(r"(?s)<rdeEppParams:eppParams>.*</rdeEppParams:eppParams>", "", second.read_text())
    second.write_text(re.sub(r"<(rde:objURI|rdeHeader:count)[^<]*rdeEppParams-1.0[^<]*</\1>", "", text))
    rdexfer("verify", second)
    world.registry.run(1)
    assert "RDE_MISSING_EPP_PARAMS_OBJECT" in world.registry.codes("08 full R0")
    world.agent.run()
    assert arrives(world, second, expect=1) == {"07 full R0": "accepted", "08 full R0": "rejected"}
