"""What the agent turns away, what it rejects, and what it must not blame on the sender."""

import hashlib
import os
import tarfile
from datetime import timedelta

import pytest

from rdexfer import clock
from rdexfer.agent import refusals
from rdexfer.pipeline import sealed
from tests.support.openpgp import tar_of
from tests.support.world import edit, flip_byte, members_of

STEM = "example_2024-01-07_full_S1_R0"
LONG_AGO = ("--faked-system-time", "20200101T000000!")


@pytest.fixture
def xml(world):
    return world.staged("FULL")[0]


def refused_as(world, xml, code):
    """It alerts and is kept, yet takes no revision from the real deposit, whose arrival ends the alert."""
    world.agent.run(expect=1)
    assert (world.agent.states(), world.agent.incidents()) == ({}, [("refused", code)])
    assert len(list(world.agent.state_dir.glob("quarantine/*/files/*"))) == 2
    assert not (world.archive / "example").exists()
    world.agent.run()  # the same files are no news
    for path in world.inbox.iterdir():
        path.unlink()
    world.send_as_others_do(xml)
    world.agent.run()
    assert (world.agent.states(), world.agent.incidents()) == ({"07 full R0": "accepted"}, [])


def rejected_as(world, code):
    world.agent.run(expect=1)
    assert world.agent.states() == {"07 full R0": "rejected"}
    assert code in world.agent.codes("07 full R0")
    assert list(world.inbox.iterdir()) == []


def pinned(world, keys, home):
    home.learn(keys.agent)
    keys.agent.learn(home)
    world.agent.configure(depositors={"acme": {"signers": [keys.registry.key, home.key]}})


def test_a_changed_byte(world, xml):
    flip_byte(world.send_as_others_do(xml)[0])
    refused_as(world, xml, "RDE_INVALID_SIGNATURE")


@pytest.mark.parametrize("kind", ["garbage", "huge", "five", "text mode", "clear-signed", "attached"])
def test_what_is_not_one_detached_binary_signature(world, keys, xml, kind):
    ryde, sig = world.send_as_others_do(xml)
    options = {"text mode": ["-t", "-b"], "clear-signed": ["--clear-sign"], "attached": ["-s"]}
    fixed = {"garbage": b"garbage", "huge": sig.read_bytes() + bytes(70_000), "five": sig.read_bytes() * 5}
    sig.write_bytes(fixed.get(kind) or keys.registry.gpg(*options[kind], data=ryde.read_bytes()))
    refused_as(world, xml, "RDE_INVALID_SIGNATURE")


def test_a_key_that_is_in_the_keyring_but_not_pinned(world, keys, xml):
    world.send_as_others_do(xml, home=keys.stranger)
    refused_as(world, xml, "RDE_UNKNOWN_SIGNER")


def test_a_key_that_is_not_in_the_keyring(world, keys, xml):
    (outsider := keys.new()).learn(keys.agent)
    world.send_as_others_do(xml, home=outsider)
    refused_as(world, xml, "RDE_UNKNOWN_SIGNER")


def test_an_expired_key(world, keys, xml):
    pinned(world, keys, home := keys.new(generate=False).quick_key(*LONG_AGO, expiry="1d"))
    world.send_as_others_do(xml, home=home, sign=LONG_AGO)
    refused_as(world, xml, "RDE_SIGNER_EXPIRED")


def test_a_revoked_key(world, keys, xml):
    pinned(world, keys, home := keys.new())
    world.send_as_others_do(xml, home=home)
    home.revoke()
    keys.agent.learn(home)
    refused_as(world, xml, "RDE_SIGNER_REVOKED")


def test_an_old_upload_renamed_as_a_new_revision(world, xml):
    for path in world.seal(xml):
        path.rename(path.with_name(path.name.replace("_R0", "_R7")))
    world.agent.run(expect=1)
    [incident] = world.agent.status()["incidents"]
    assert f"it should be named {STEM}.ryde" in incident["message"]
    assert world.agent.states() == {}


@pytest.mark.parametrize("ours", [True, False])
def test_a_misnamed_file_is_told_its_name(world, xml, ours):
    for path in world.seal(xml) if ours else world.send_as_others_do(xml):
        path.rename(path.with_stem("deposit"))
    assert f"it should be named {STEM}.ryde" in world.agent.run(expect=1).err
    world.send_as_others_do(xml)
    world.agent.run()
    assert "accepted" in world.agent.states().values()


def test_a_deposit_for_another_depositors_tld(world, keys):
    other = {"inbox": "other/inbox", "signers": [keys.registry.key], "tlds": ["test"]}
    world.agent.configure(depositors={"other": other})
    world.send_as_others_do(world.staged("FULL", tld="test")[0])
    world.agent.run(expect=1)
    assert (world.agent.states(), world.agent.incidents()) == ({}, [("refused", "RDE_TLD_NOT_PERMITTED")])
    assert list(world.agent.folder.rglob("*.receipt")) == []


def test_links_pipes_folders_and_odd_names_in_the_inbox_are_reported_and_never_followed(world, xml):
    (world.inbox / f"{STEM}.ryde").symlink_to(xml)
    os.mkfifo(world.inbox / f"{STEM}.sig")
    (world.inbox / "folder").mkdir()
    (world.inbox / os.fsdecode(b"a\n\x1b[2J\xff.ryde")).write_text("x")
    log = world.agent.run(expect=1).err
    assert world.agent.incidents() == [("refused", "RDE_INVALID_FILENAME")] * 4
    assert "\x1b" not in log + world.agent.command("status").out
    assert list(world.quarantined().values()) == [b"x"]


@pytest.mark.parametrize("name", ["deposit.xml", f"{STEM}.ryde"])
def test_an_upload_in_the_clear_is_not_kept_readable(world, xml, name):
    world.agent.configure(agent={"grace_seconds": 0})
    (world.inbox / name).write_bytes(xml.read_bytes())
    (world.inbox / f"{STEM}.sig").write_text("garbage")
    world.agent.run(expect=1)
    assert not [f for f in world.agent.folder.rglob("*") if f.is_file() and b"<rdeContact:" in f.read_bytes()]
    assert world.quarantined()[f"{name}.gpg"] == xml.read_bytes()


def test_an_upload_in_the_clear_is_dropped_by_an_agent_whose_key_only_signs(world, keys, xml):
    home = keys.new(generate=False).quick_key()
    world.agent.configure(openpgp={"home": home.path, "key": home.key})
    (world.inbox / "deposit.xml").write_bytes(xml.read_bytes())
    world.agent.run(expect=1)
    [reason] = world.agent.state_dir.glob("quarantine/*/reason.txt")
    assert "were not kept: cannot encrypt to" in reason.read_text()
    assert (world.quarantined(), world.agent.incidents()) == ({}, [("refused", "RDE_INVALID_FILENAME")])


def test_an_encrypted_upload_can_be_copied_back_from_the_quarantine(world, keys, xml):
    world.agent.configure(agent={"grace_seconds": 0})
    world.send_as_others_do(xml, home=keys.stranger, piece=4000)
    world.agent.run(expect=1)
    world.agent.configure(depositors={"acme": {"signers": [keys.stranger.key]}})
    for path in world.agent.state_dir.glob("quarantine/*/files/*"):
        (world.inbox / path.name).write_bytes(path.read_bytes())
    world.agent.run()
    assert (world.agent.states(), world.agent.incidents()) == ({"07 full R0": "accepted"}, [])


def test_an_unsigned_upload_waits_and_in_the_end_is_quarantined(world, xml, monkeypatch):
    world.send_as_others_do(xml)[1].unlink()
    (world.inbox / "abandoned.ryde.part").write_text("x")
    world.agent.run()
    assert set(world.agent.incidents()) == {
        ("incomplete", c) for c in ("RDE_MISSING_SIGNATURE", "RDE_INCOMPLETE_UPLOAD")
    }
    later = clock.now() + timedelta(days=31)
    monkeypatch.setattr(clock, "now", lambda: later)
    monkeypatch.setattr(refusals, "LOOKS_BEFORE_GIVING_UP", 3)
    world.agent.command("agent", "confirm-clock", "--reason", "a month has passed")
    world.agent.run()
    assert len(list(world.inbox.iterdir())) == 2, "one look at a clock that may have jumped is not enough"
    world.agent.run(expect=1)
    assert list(world.inbox.iterdir()) == []
    assert len(list(world.agent.state_dir.glob("quarantine/*/files/*"))) == 2


def test_a_refused_upload_leaves_the_inbox_after_the_grace_time_and_can_be_dismissed(world, xml):
    world.agent.configure(agent={"grace_seconds": 0})
    flip_byte(world.seal(xml)[0])
    world.agent.run(expect=1)
    assert list(world.inbox.iterdir()) == []
    assert f"acme/{STEM}" in world.agent.command("dismiss", "typo", "--reason", "r", expect=2).err
    world.agent.command("dismiss", f"acme/{STEM}", "--reason", "a test by the registry")
    assert world.agent.incidents() == []


def test_the_quarantine_is_capped_and_expires(world):
    world.agent.configure(agent={"quarantine_bytes": 25_000, "grace_seconds": 0})
    for name, size in ("a", 10_000), ("b", 10_000), ("c", 10_000), ("d", 30_000):
        (world.inbox / name).write_bytes(bytes(size))
        world.agent.run(expect=1)
    assert sorted(world.quarantined()) == ["b.gpg", "c.gpg"]
    world.agent.configure(agent={"quarantine_days": 0})
    world.agent.run()
    assert (list(world.agent.state_dir.glob("quarantine/*")), world.agent.incidents()) == ([], [])


def test_a_refused_upload_does_not_touch_an_accepted_deposit_or_its_receipt(world, xml):
    world.seal(xml)
    world.agent.run()
    receipt = (world.receipts / f"{STEM}.receipt").read_bytes()
    flip_byte(world.seal(xml)[0])
    world.agent.run(expect=1)
    assert world.agent.states() == {"07 full R0": "accepted"}
    assert (world.receipts / f"{STEM}.receipt").read_bytes() == receipt


def test_bytes_changed_after_the_signature_was_checked_are_not_the_ones_used(world, xml, monkeypatch):
    ryde, _ = world.seal(xml)
    signed, unseal = ryde.read_bytes(), sealed.unseal
    with ryde.open("r+b", buffering=0) as held_open:
        monkeypatch.setattr(
            sealed, "unseal", lambda *arguments: held_open.write(b"evil") and unseal(*arguments)
        )
        world.agent.run()
    assert [path.read_bytes() for path in world.archive.glob("example/*/*.ryde")] == [signed]
    assert world.agent.states() == {"07 full R0": "accepted"}


@pytest.mark.parametrize("how", ["plain tar", "signed only"])
def test_a_deposit_that_is_not_encrypted(world, keys, xml, how):
    tar = tar_of(members_of(xml))
    world.send_as_others_do(xml, message=tar if how == "plain tar" else keys.registry.gpg("-s", data=tar))
    rejected_as(world, "RDE_NOT_ENCRYPTED")
    assert list(world.archive.glob("example/*/*.ryde")) == [], (
        "personal data must not be archived in the clear"
    )


@pytest.mark.parametrize("at", [400, -3])
def test_a_message_that_was_damaged_before_it_was_signed(world, keys, xml, at):
    message = bytearray(keys.registry.gpg("-r", keys.agent.key, "-e", data=tar_of(members_of(xml))))
    message[at] ^= 1
    world.send_as_others_do(xml, message=bytes(message))
    rejected_as(world, "RDE_DECRYPTION_FAILED")


def special(type):
    member = tarfile.TarInfo()
    member.type, member.linkname = type, "/etc/passwd"
    return member


@pytest.mark.parametrize(
    "member",
    [
        {"link": special(tarfile.SYMTYPE)},
        {"link": special(tarfile.LNKTYPE)},
        {"device": special(tarfile.CHRTYPE)},
        {"../../../escaped": b"x"},
        {"/tmp/escaped": b"x"},
        {f"./{STEM}.xml": b"again"},
        {f"{STEM}.xml/below": b"x"},
        {"x" * 300: b"x"},
    ],
    ids=lambda member: next(iter(member))[:20],
)
def test_unsafe_members(world, xml, member):
    world.send_as_others_do(xml, tar=tar_of(members_of(xml) | member, tarfile.PAX_FORMAT))
    rejected_as(world, "RDE_UNSAFE_TAR_MEMBER")
    assert list(world.folder.rglob("escaped")) == []


@pytest.mark.parametrize(
    ("pack", "code"),
    [
        (lambda members: next(iter(members.values())), "RDE_INVALID_TAR"),
        (lambda members: tar_of(members)[:2000], "RDE_INVALID_TAR"),
        (lambda members: tar_of(members) * 2, "RDE_INVALID_TAR"),
        (lambda members: tar_of({"a.csv": b""}), "RDE_NO_DEPOSIT_XML"),
        (
            lambda members: tar_of(members | {f"{STEM}.sha256": b"0" * 64 + f"  {STEM}.xml\n".encode()}),
            "RDE_MEMBER_CHECKSUM_MISMATCH",
        ),
        (lambda members: tar_of(members | {f"{STEM}.sha256": b""}), "RDE_MEMBER_CHECKSUM_MISMATCH"),
    ],
)
def test_faulty_tars(world, xml, pack, code):
    world.send_as_others_do(xml, tar=pack(members_of(xml)))
    rejected_as(world, code)


def test_a_missing_csv_file(world):
    [xml] = world.staged("FULL", model="csv")
    world.send_as_others_do(xml, tar=tar_of(dict(list(members_of(xml).items())[:-1])))
    rejected_as(world, "RDE_MISSING_FILES")


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [
        ("<rde:deposit", "<!DOCTYPE a []><rde:deposit", "RDE_DOCTYPE_FORBIDDEN"),
        (">example_2024", ">../example_2024", "RDE_UNSAFE_CSV_REFERENCE"),
    ],
)
def test_unsafe_contents(world, old, new, code):
    [xml] = world.staged("FULL", model="csv")
    members = members_of(xml)
    assert old.encode() in members[f"{STEM}.xml"]
    members[f"{STEM}.xml"] = members[f"{STEM}.xml"].replace(old.encode(), new.encode(), 1)
    world.send_as_others_do(xml, tar=tar_of(members))
    rejected_as(world, code)


@pytest.mark.parametrize(
    ("old", "new"),
    [(">example</", ">test</"), ('type="FULL"', 'type="INCR"'), ("2024-01-07T", "2024-01-09T")],
)
def test_a_name_that_contradicts_the_contents(world, xml, old, new):
    edit(xml, old, new)
    world.send_as_others_do(xml, stem=STEM)
    rejected_as(world, "RDE_NAME_CONTRADICTS_CONTENTS")


@pytest.mark.parametrize("limits", [{"max_unpacked_bytes": 20_000}, {"max_members": 3}])
def test_limits(world, limits):
    world.agent.configure(limits=limits)
    world.seal(world.staged("FULL", model="csv")[0])
    rejected_as(world, "RDE_BUNDLE_TOO_LARGE")


def test_too_many_pieces(world, xml):
    world.agent.configure(limits={"max_pieces": 2})
    world.send_as_others_do(xml, piece=1000)
    world.agent.run(expect=1)
    assert world.agent.incidents() == [("refused", "RDE_BUNDLE_TOO_LARGE")]


def waits_and_alerts(world, cause, expected_kind="process"):
    before = {path: hashlib.sha256(path.read_bytes()).digest() for path in world.inbox.iterdir()}
    world.agent.run(expect=3)
    [incident] = world.agent.status()["incidents"]
    assert (incident["kind"], world.agent.states()) == (expected_kind, {})
    assert cause in incident["message"]
    assert {path: hashlib.sha256(path.read_bytes()).digest() for path in world.inbox.iterdir()} == before


def then_accepted(world):
    world.agent.run()
    assert (world.agent.states(), world.agent.incidents()) == ({"07 full R0": "accepted"}, [])


def test_a_missing_secret_key_is_our_fault(world, keys, xml):
    (home := keys.new()).learn(keys.registry)
    world.agent.configure(openpgp={"home": home.path, "key": home.key})
    world.seal(xml)
    waits_and_alerts(world, "has no such secret key", "undecryptable")
    home.gpg("--import", data=keys.agent.gpg("--export-secret-keys"))
    then_accepted(world)


def test_a_pinned_key_that_was_never_imported_is_our_fault(world, keys, xml):
    (home := keys.new()).learn(keys.agent)
    world.agent.configure(depositors={"acme": {"signers": [home.key]}})
    world.send_as_others_do(xml, home=home)
    waits_and_alerts(world, f"the pinned key {home.key} is not in")
    keys.agent.learn(home)
    then_accepted(world)


def test_an_archive_that_cannot_be_written_is_our_fault(world, xml):
    world.agent.run()
    (world.archive / "example").write_text("in the way")
    world.seal(xml)
    waits_and_alerts(world, "example")
    (world.archive / "example").unlink()
    then_accepted(world)


def test_a_clock_that_is_years_behind_is_our_fault(world, xml, monkeypatch):
    world.seal(xml)
    with monkeypatch.context() as patch:
        behind = clock.now().replace(year=2020, day=1)
        patch.setattr(clock, "now", lambda: behind)
        waits_and_alerts(world, "clock", "clock")
    then_accepted(world)
