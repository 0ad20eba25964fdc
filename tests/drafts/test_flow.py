"""Drafts from the registry's export folder to a restore at the agent."""

import pytest

from rdexfer.model.namespaces import URIS
from rdexfer.sample import SampleRegistry
from tests.drafts import deposits as d
from tests.support.icann_server import IcannServer
from tests.support.openpgp import tar_of
from tests.support.world import members_of, rdexfer


def restore(world, *options, out="out"):
    world.agent.command("archive", "restore", "example", "--out", world.folder / out, *options)
    [verified] = rdexfer("verify", "--json", *(world.folder / out).glob("*.xml")).json["deposits"]
    return verified


@pytest.mark.parametrize(
    ("format", "full", "diff", "uri", "domains"),
    [
        ("draft-2011", d.full_2011, d.diff_2011, "rdeDomain", 2),
        ("draft-2013", d.full_2013, d.diff_2013, "csvDomain", 1),
    ],
)
def test_from_export_to_restore(world, format, full, diff, uri, domains):
    full(world.export), diff(world.export)
    world.carry()
    assert (
        world.agent.states()
        == world.registry.states()
        == {"17 full R0": "accepted", "18 diff R0": "accepted"}
    )
    assert "RDE_DRAFT_FORMAT" in world.agent.codes("18 diff R0")
    restored = restore(world, "--sqlite", world.folder / "db")
    assert (restored["format"], restored["id"]) == (format, "FULL-20101018001")
    assert restored["counts"][URIS[uri]] == domains


def test_both_sides_and_restore_honour_the_configured_format(world):
    for side in world.registry, world.agent:
        side.configure(tlds={"example": {"format": "draft-2013"}})
    d.full_2013(world.export, plain_id=True), d.deposit(world.export, 1, plain_id=True)
    world.carry()
    assert restore(world)["watermark"] == "2010-10-18T00:00:00Z"
    world.agent.configure(tlds={"example": {"format": "rfc"}})
    assert restore(world, out="later")["format"] == "draft-2013"


def test_a_full_may_change_the_format_and_a_diff_may_not(world):
    staged = world.folder / "staged"
    rfc = SampleRegistry("example", domains=3).write(staged, "FULL")
    for xml in d.full_2011(staged), d.diff_2013(staged), rfc:
        world.seal(xml)
    world.agent.run(expect=1)
    assert world.agent.states() == {
        "17 full R0": "accepted",
        "18 diff R0": "rejected",
        "07 full R0": "accepted",
    }
    assert "RDE_CHAIN_BROKEN" in world.agent.codes("18 diff R0")
    assert restore(world)["format"] == "rfc"
    assert restore(world, "--at", "2010-10-17", out="old")["format"] == "draft-2011"


def test_icann_is_told_the_draft_with_an_id_and_counts_that_its_schema_allows(world):
    with IcannServer(world.folder / "icann") as icann:
        for side in world.registry, world.agent:
            side.configure(icann=icann.settings().model_dump(exclude_defaults=True))
        d.full_2011(world.export)
        world.carry()
    told = [[each.text(name) for name in ("id", "rydeSpecEscrow", "count")] for each in icann.accepted]
    assert told == [["20101017000", "draft-arias-noguchi-registry-data-escrow-02", "2"]] * 2


def test_seal_takes_a_format(world):
    command = "seal", d.deposit(world.folder, 1, plain_id=True), "--out", world.folder / "out"
    assert "RDE_HEADER_MISSING" in world.registry.command(*command, expect=1).err
    sealed = world.registry.command(*command, "--format", "draft-2013")
    assert "example_2010-10-18_diff_S1_R0.ryde" in sealed.out
    assert "draft-2013" in sealed.err


def test_a_deposit_signed_for_another_tld_is_rejected(world):
    full, stem = d.full_2011(world.folder), "example_2010-10-17_full_S1_R0"
    world.send_as_others_do(full, stem=stem, tar=tar_of(members_of(full, stem.replace("example", "other"))))
    world.agent.run(expect=1)
    assert "RDE_NAME_CONTRADICTS_CONTENTS" in world.agent.codes("17 full R0")


def test_a_misnamed_upload_is_told_its_name(world):
    world.send_as_others_do(d.full_2011(world.folder), stem="sunday")
    world.agent.run(expect=None)
    [incident] = world.agent.status()["incidents"]
    assert "example_2010-10-17_full_S1_R0.ryde" in incident["findings"][0]["message"]
