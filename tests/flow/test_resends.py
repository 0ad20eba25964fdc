"""Revisions and receipts, from the registry's side."""

import os
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest

from rdexfer.ryde import receipt
from tests.support.world import edit, flip_byte, spoil

STEM = "example_2024-01-07_full_S1_R0"
RESEND = ("registry", "resend", "example", "2024-01-07")


def change(xml):
    xml.write_bytes(xml.read_bytes() + b"\n")


def test_an_unchanged_export_is_not_sent_twice(world):
    [xml] = world.days("FULL")
    world.carry()
    os.utime(xml)
    shutil.copy(xml, world.export / "copy.xml")
    world.registry.run()
    xml.unlink()
    world.registry.run()
    assert (world.registry.states(), list(world.inbox.iterdir())) == ({"07 full R0": "accepted"}, [])


def test_a_resend_has_its_revision_in_the_name_the_xml_and_the_ledger(world, tmp_path):
    [xml] = world.days("FULL")
    world.carry()
    for revision in 1, 2:
        world.registry.command(*RESEND)
        world.registry.command(*RESEND)
        world.registry.run()
        stem = f"example_2024-01-07_full_S1_R{revision}"
        world.agent.command("open", world.inbox / f"{stem}.ryde", "--out", tmp_path / "out")
        assert (tmp_path / "out" / f"{stem}.xml").read_bytes().replace(
            f' resend="{revision}"'.encode(), b"", 1
        ) == xml.read_bytes()
        world.carry()
    assert world.agent.states() == {
        "07 full R0": "superseded",
        "07 full R1": "superseded",
        "07 full R2": "accepted",
    }
    assert world.agent.codes("07 full R2") == set()


def test_a_changed_export_is_the_next_revision_and_a_higher_resend_wins(world):
    [xml] = world.days("FULL")
    first = xml.read_bytes()
    for step in (
        change,
        change,
        lambda xml: edit(xml, " id=", ' resend="5" id='),
        lambda xml: xml.write_bytes(first),
    ):
        step(xml)
        world.registry.run()
    assert list(world.registry.states()) == ["07 full R0", "07 full R1", "07 full R5", "07 full R6"]


def test_a_correction_under_another_name_is_not_undone_by_the_old_file(world):
    [xml] = world.days("FULL")
    world.registry.run()
    change(corrected := Path(shutil.copy(xml, world.export / "a-corrected.xml")))
    world.registry.run()
    os.utime(xml)
    shutil.copy(xml, world.export / "z-old-again.xml")
    world.registry.run()
    corrected.unlink()
    world.registry.run()
    assert list(world.registry.states()) == ["07 full R0", "07 full R1"]


def test_an_export_that_changes_before_a_byte_has_left_keeps_its_revision(world):
    [xml] = world.days("FULL")
    world.destination(
        min_gap_seconds=0, folder=None, host="127.0.0.1", port=1, user="u", known_hosts="k", password_file="p"
    )
    world.registry.run(expect=3)
    change(xml)
    world.registry.run(expect=3)
    [deposit] = world.registry.status()["deposits"]
    assert (deposit["revision"], deposit["members"][0]["size"]) == (0, xml.stat().st_size)


def test_resend_says_why_it_cannot(world):
    assert "has been sent" in world.registry.command(*RESEND, expect=2).err
    [xml] = world.days("FULL")
    world.registry.run()
    xml.unlink()
    assert "put it back" in world.registry.command(*RESEND, expect=2).err


def test_rejected_contents_wait_for_a_corrected_export(world):
    world.registry.configure(defaults={"severities": {"RDE_DOMAIN_HAS_INVALID_REGISTRANT": "warning"}})
    mend = spoil(world.days("FULL")[0])
    world.carry(expect=1)
    world.registry.run()
    assert world.registry.states() == {"07 full R0": "rejected"}
    assert world.registry.codes("07 full R0") == {"RDE_DOMAIN_HAS_INVALID_REGISTRANT"}
    mend()
    world.carry()
    assert (
        world.registry.states()
        == world.agent.states()
        == {"07 full R0": "rejected", "07 full R1": "accepted"}
    )


def test_damage_in_transit_is_resent_a_bounded_number_of_times(world):
    world.days("FULL")
    world.registry.run()
    for revision in range(3):
        flip_byte(world.inbox / f"example_2024-01-07_full_S1_R{revision}.ryde")
        world.agent.run(expect=1)
        world.registry.run(expect=1)
    assert world.registry.states() == {f"07 full R{revision}": "rejected" for revision in range(3)}
    assert "RDE_DAMAGED_IN_TRANSIT" in world.registry.codes("07 full R2")
    world.registry.command(*RESEND)
    world.carry()
    assert (world.registry.states()["07 full R3"], world.agent.incidents()) == ("accepted", [])


def test_a_refusal_of_our_key_is_not_resent_and_turns_into_acceptance(world, keys):
    world.agent.configure(depositors={"acme": {"signers": [keys.stranger.key]}})
    world.days("FULL")
    world.carry(expect=1)
    assert (world.registry.states(), world.registry.codes("07 full R0")) == (
        {"07 full R0": "rejected"},
        {"RDE_UNKNOWN_SIGNER"},
    )
    world.agent.configure(depositors={"acme": {"signers": [keys.registry.key]}})
    world.carry()
    assert world.registry.states() == {"07 full R0": "accepted"}


def test_a_held_deposit_stays_delivered_and_an_old_receipt_cannot_undo_a_newer(world):
    full, diff = world.staged("FULL", "DIFF")
    shutil.copy(diff, world.export)
    world.carry()
    assert world.registry.states() == {"08 diff R0": "delivered"}
    path = world.receipts / "example_2024-01-08_diff_S1_R0.receipt"
    held = path.read_bytes()
    shutil.copy(full, world.export)
    world.carry()
    path.write_bytes(held)
    world.registry.command(*RESEND)
    world.registry.run()
    world.agent.run()
    path.write_bytes(held)
    world.registry.run()
    assert world.registry.states()["08 diff R0"] == "accepted"


@pytest.mark.parametrize("forgery", ["edited", "other signer", "unsigned", "other deposit", "newer format"])
def test_a_receipt_counts_only_if_it_is_the_agents_and_is_about_our_bytes(world, keys, forgery, monkeypatch):
    world.days("FULL")
    world.registry.run()
    path = world.receipts / f"{STEM}.receipt"
    if forgery == "other deposit":
        world.seal(world.staged("FULL", seed=1)[0])
    with monkeypatch.context() as patch:
        patch.setattr(receipt, "VERSION", 2 if forgery == "newer format" else 1)
        world.agent.run()
    document = path.read_bytes().partition(b"-----BEGIN")[0]
    if forgery == "edited":
        edit(path, "Example Escrow", "Another Escrow")
    elif forgery in ("other signer", "unsigned"):
        path.write_bytes(
            document + (keys.registry.gpg("-ab", data=document) if forgery == "other signer" else b"")
        )

    world.registry.run(expect=3)
    [(kind, message)] = world.registry.incidents()
    assert (kind, world.registry.states()) == ("receipt", {"07 full R0": "delivered"})
    causes = {"edited": "does not match", "other signer": "UNKNOWN_SIGNER", "unsigned": "no signature"}
    assert (causes | {"other deposit": "other contents", "newer format": "Upgrade rdexfer"})[
        forgery
    ] in message


def test_the_operator_records_a_generic_agents_verdict(world):
    world.destination(peer="generic")
    world.days("FULL")
    world.carry()
    assert world.registry.states() == {"07 full R0": "delivered"}
    world.registry.command("registry", "verdict", "example", "2024-01-07", "rejected", "--note", "by e-mail")
    assert world.registry.codes("07 full R0") == {"RDE_REJECTED_BY_AGENT"}
    world.registry.command("registry", "verdict", "example", "2024-01-07", "accepted")
    assert (world.registry.states(), world.registry.codes("07 full R0")) == (
        {"07 full R0": "accepted"},
        set(),
    )


def test_the_registry_keeps_receipts_until_later_deposits_show_them_to_be_old(world):
    world.days("FULL", "DIFF")
    world.carry()
    old, recent = sorted(world.registry.state_dir.glob("receipts/escrow/example/*"))
    for kept, year in (old, 2022), (recent, 2024):
        os.utime(kept, (0, datetime(year, 1, 8, tzinfo=UTC).timestamp()))
    world.registry.run()
    assert (old.exists(), recent.exists()) == (False, True)
