"""The agent takes whatever is authentic and unambiguous, however another sender packed it."""

import gzip
import os
import tarfile

import pytest

from tests.support.openpgp import tar_of
from tests.support.world import edit, members_of

STEM = "example_2024-01-07_full_S1_R0"


def accepted_with(world, *codes, name="07 full R0"):
    world.agent.run()
    assert world.agent.states() == {name: "accepted"}
    assert world.agent.codes(name) == set(codes)
    assert (list(world.inbox.iterdir()), world.agent.incidents()) == ([], [])


@pytest.mark.parametrize(
    ("options", "codes"),
    [
        (["--compress-algo", "zip"], []),
        (["--compress-algo", "zlib"], []),
        (["--compress-algo", "bzip2"], []),
        (["-z", "0"], []),
        (["--sign"], []),
        (["--throw-keyids"], []),
        (["--armor"], ["RDE_ARMORED"]),
        (["--rfc2440", "--cipher-algo", "AES"], ["RDE_NO_INTEGRITY_PACKET"]),
    ],
)
def test_messages(world, options, codes):
    world.send_as_others_do(world.staged("FULL")[0], *options)
    accepted_with(world, *codes)
    world.agent.command("archive", "scrub", "--deep")


def test_an_armored_signature(world):
    world.send_as_others_do(world.staged("FULL")[0], sign=["--armor"])
    accepted_with(world, "RDE_ARMORED")


@pytest.mark.parametrize(
    ("format", "folder"),
    [(tarfile.USTAR_FORMAT, "./"), (tarfile.GNU_FORMAT, "x" * 120 + "/"), (tarfile.PAX_FORMAT, "./dépôt/")],
)
def test_tar_dialects_and_a_folder_before_the_names(world, format, folder):
    [xml] = world.staged("FULL", model="csv")
    directory = tarfile.TarInfo()
    directory.type = tarfile.DIRTYPE
    members = {folder: directory} | {folder + name: data for name, data in members_of(xml).items()}
    world.send_as_others_do(xml, tar=tar_of(members, format))
    accepted_with(world)


def test_a_gzipped_tar_with_a_stray_member(world):
    [xml] = world.staged("FULL")
    world.send_as_others_do(xml, tar=gzip.compress(tar_of(members_of(xml) | {"README": b""})))
    accepted_with(world, "RDE_GZIPPED_TAR", "RDE_UNEXPECTED_TAR_MEMBER")


def test_a_tar_that_is_not_padded_to_a_record(world):
    [xml] = world.staged("FULL")
    blocks = 1 + -(-xml.stat().st_size // 512) + 2
    world.send_as_others_do(xml, tar=tar_of(members_of(xml))[: blocks * 512])
    accepted_with(world)


def test_names_of_early_namingo(world):
    world.send_as_others_do(world.staged("FULL")[0], stem="EXAMPLE_20240108_full_S1_R001")
    warnings = "RDE_NAME_NOT_STANDARD", "RDE_NAME_DATE_ONE_DAY_OFF", "RDE_RESEND_DIFFERS_FROM_NAME"
    accepted_with(world, *warnings, "RDE_REVISION_SKIPPED", name="07 full R1")


def test_a_signing_subkey_and_two_signers_during_a_change_of_key(world, keys):
    new = keys.new(generate=False).quick_key(usage="cert")
    new.gpg("--passphrase", "", "--quick-add-key", new.key, "ed25519", "sign")
    new.learn(keys.agent)
    keys.agent.learn(new)
    world.agent.configure(depositors={"acme": {"signers": [keys.registry.key, new.key]}})
    full, diff = world.staged("FULL", "DIFF")
    world.send_as_others_do(full)
    world.send_as_others_do(diff, home=new)
    world.agent.run()
    assert world.agent.states() == {"07 full R0": "accepted", "08 diff R0": "accepted"}


@pytest.mark.parametrize("first", [0, 1], ids=["ryde first", "sig first"])
def test_either_file_may_come_first(world, first):
    late = world.send_as_others_do(world.staged("FULL")[0])[1 - first]
    data = late.read_bytes()
    late.unlink()
    world.agent.run()
    assert world.agent.states() == {"07 full R0": "incomplete"}
    late.write_bytes(data)
    accepted_with(world)


def test_a_file_that_is_still_being_written_under_its_final_name_waits(world):
    ryde, sig = world.send_as_others_do(world.staged("FULL")[0])
    data = ryde.read_bytes()
    os.utime(sig, (1, 1))
    with ryde.open("wb", buffering=0) as upload:
        upload.write(data[:1000])
        world.agent.run()
        assert world.agent.states() == {"07 full R0": "incomplete"}
        upload.write(data[1000:])
    accepted_with(world)


def test_a_stale_signature_beside_a_new_upload_costs_nothing(world):
    [xml] = world.staged("FULL")
    stale = world.send_as_others_do(xml)[1].read_bytes()
    _, sig = world.send_as_others_do(xml)
    fresh = sig.read_bytes()
    sig.write_bytes(stale)
    world.agent.run(expect=1)
    sig.write_bytes(fresh)
    accepted_with(world)


@pytest.mark.parametrize("options", [[], ["--armor"], ["--rfc2440", "--cipher-algo", "AES"]])
def test_pieces_in_any_order_with_no_count(world, options):
    files = world.send_as_others_do(world.staged("FULL", domains=60)[0], *options, piece=3000)
    pieces = [{path: path.read_bytes() for path in files[at : at + 2]} for at in range(0, len(files), 2)]
    assert len(pieces) >= 3
    for path in files:
        path.unlink()
    for piece in [pieces[1], pieces[0], *pieces[2:]]:
        world.agent.run()
        assert set(world.agent.states().values()) <= {"incomplete"}
        for path, data in piece.items():
            path.write_bytes(data)
    world.agent.run()
    assert world.agent.states() == {"07 full R0": "accepted"}


@pytest.mark.parametrize("extensions", [[".ryde", ".sig"], [".ryde"]])
def test_a_junk_piece_does_not_block_the_real_deposit(world, extensions):
    world.send_as_others_do(world.staged("FULL")[0])
    for extension in extensions:
        (world.inbox / f"example_2024-01-07_full_S2_R0{extension}").write_text("junk")
    world.agent.run()
    assert world.agent.states() == {"07 full R0": "accepted"}


def test_a_replay_changes_nothing_whether_or_not_it_is_encrypted_afresh(world):
    [xml] = world.staged("FULL")
    same = {path: path.read_bytes() for path in world.send_as_others_do(xml)}
    accepted_with(world)
    archive = sorted(world.archive.glob("example/*/*"))

    for files in same, dict(list(same.items())[1:]):  # the second is what a crash while clearing leaves
        for path, data in files.items():
            path.write_bytes(data)
        accepted_with(world)
    (world.receipts / f"{STEM}.receipt").unlink()
    world.send_as_others_do(xml)
    accepted_with(world)
    assert sorted(world.archive.glob("example/*/*")) == archive
    assert (world.receipts / f"{STEM}.receipt").exists()


def test_a_report_beside_the_deposit_is_set_aside(world):
    world.send_as_others_do(world.staged("FULL")[0])
    (world.inbox / "example_2024-01-07_full_R0.rep").write_text("<report/>")
    accepted_with(world)
    assert list(world.quarantined().values()) == [b"<report/>"]


def test_a_thin_file_stands_outside_the_chain(world):
    full, diff = world.staged("FULL", "DIFF")
    world.send_as_others_do(full, stem="example_2024-01-07_thin_S1_R0")
    world.send_as_others_do(diff)
    world.agent.run()
    assert world.agent.states() == {"07 thin R0": "accepted", "08 diff R0": "held"}


def test_an_upload_waits_until_it_has_settled(world):
    world.agent.configure(agent={"settle_seconds": 0.5})
    for file in world.send_as_others_do(world.staged("FULL")[0]):
        os.utime(file, (4e9, 4e9))  # so that it is never old enough at the first scan
    log = world.agent.run().err
    assert log.index("for files to settle") < log.index("is accepted")


def test_a_severity_can_be_raised_for_one_tld_and_the_verdict_taken_back(world):
    world.agent.configure(tlds={"example": {"severities": {"RDE_HEADER_TLD_NOT_NORMAL": "error"}}})
    [xml] = world.staged("FULL")
    edit(xml, "<rdeHeader:tld>example", "<rdeHeader:tld>.EXAMPLE")
    world.send_as_others_do(xml)
    world.agent.run(expect=1)
    assert world.agent.states() == {"07 full R0": "rejected"}

    world.agent.configure(tlds=None)
    world.agent.command("agent", "rejudge", "example", "2024-01-07", "--reason", "agreed with the registry")
    accepted_with(world, "RDE_HEADER_TLD_NOT_NORMAL")
    assert "override" in world.agent.actions()
