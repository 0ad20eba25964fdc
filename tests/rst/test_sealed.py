"""`verify` on a .ryde and its .sig, with the profile and without."""

from unittest import mock

import pytest

from rdexfer.openpgp.gnupg.engine import GnupgEngine
from tests.rst.deposits import failures, flags, numbers, reasons, statuses
from tests.support.openpgp import tar_of
from tests.support.world import flip_byte, rdexfer, spoil

LATER = list(range(4, 16))


def sealed(world, type="FULL", **options):
    *_, xml = world.staged(*dict.fromkeys(["FULL", type]), domains=30, **options)
    return world.seal(xml)[0]


def by_others(world, **options):
    return world.send_as_others_do(world.staged("FULL", domains=30)[0], **options)[0]


def verify(side, ryde, expect):
    [deposit] = side.command("verify", ryde, "--json", *flags(side.folder), expect=expect).json["deposits"]
    assert deposit["file"] == str(ryde)
    assert not list(side.state_dir.glob("scratch/*")), "plaintext was left behind"
    return deposit


def changed(change):
    def make(world):
        change(ryde := sealed(world))
        return ryde

    return make


def renamed(world):
    ryde = sealed(world)
    for file in ryde.with_suffix(".sig"), ryde:
        moved = file.rename(file.with_name(file.name.replace("R0", "R1")))
    return moved


def damaged_before_signing(world):
    message = bytearray(by_others(world).read_bytes())
    message[-3] ^= 1
    return by_others(world, message=bytes(message))


# The one code, how the pair comes about, and the cases that are not run.
NAME, SIGNATURE, DECRYPTION = "RDE_INVALID_FILENAME", "RDE_INVALID_SIGNATURE", "RDE_DECRYPTION_FAILED"
SEALED_FAULTS = {
    "free name": (NAME, lambda w: by_others(w, stem="deposit"), []),
    "padded name": (NAME, lambda w: by_others(w, stem="example_2024-01-07_full_S1_R00"), []),
    "a day off": (NAME, lambda w: by_others(w, stem="example_2024-01-08_full_S1_R0"), []),
    "split": (NAME, lambda w: by_others(w, piece=3000), []),
    "diff": (NAME, lambda w: sealed(w, "DIFF"), LATER),
    "other TLD": (NAME, lambda w: by_others(w, stem="other_2024-01-07_full_S1_R0"), [2, 3, *LATER]),
    "renamed": (NAME, renamed, [2, 3, *LATER]),
    "flipped": (SIGNATURE, changed(flip_byte), [3, *LATER]),
    "unsigned": (SIGNATURE, changed(lambda ryde: ryde.with_suffix(".sig").unlink()), [3, *LATER]),
    "stranger": (SIGNATURE, lambda w: by_others(w, home=w.keys.stranger), [3, *LATER]),
    "damaged": (DECRYPTION, damaged_before_signing, LATER),
    "plain": (DECRYPTION, lambda w: by_others(w, message=tar_of({"a.xml": b"<a/>"})), LATER),
    "no XML": ("RDE_MISSING_FILES", lambda w: by_others(w, tar=tar_of({"a.txt": b"a"})), LATER[1:]),
}


@pytest.mark.parametrize("fault", SEALED_FAULTS)
def test_a_faulty_pair(world, fault):
    code, make, not_run = SEALED_FAULTS[fault]
    ryde = make(world)
    with mock.patch.object(GnupgEngine, "decrypt", autospec=True, side_effect=GnupgEngine.decrypt) as decrypt:
        deposit = verify(world.agent, ryde, expect=1)
    assert (failures(deposit), numbers(deposit, "not run")) == ({code}, not_run)
    assert decrypt.called == (3 not in not_run and fault != "plain")


@pytest.mark.parametrize(("model", "skipped"), [("xml", 15), ("csv", 14)])
def test_a_registry_that_seals_to_itself_as_well_passes_every_case(world, keys, model, skipped):
    world.destination(recipients=[keys.agent.key, keys.registry.key], armor_signatures=True)
    deposit = verify(world.registry, sealed(world, model=model), expect=0)
    assert statuses(deposit) == dict.fromkeys(range(1, 16), "passed") | {skipped: "skipped"}
    assert reasons(deposit, 2) == ""


def test_a_pair_sealed_only_to_others_is_judged_as_far_as_it_can_be(world, keys):
    ryde = sealed(world)
    deposit = verify(world.registry, ryde, expect=3)
    assert (numbers(deposit, "passed"), numbers(deposit, "not run")) == ([1, 2], [3, *LATER])
    assert (deposit["ok"], {finding["severity"] for finding in deposit["findings"]}) == (False, {"info"})
    assert f"add your own key {keys.registry.key} to the destination's recipients" in reasons(deposit, 3)
    assert "binary" in reasons(deposit, 2)
    plain = world.registry.command("verify", ryde, expect=3).out
    assert "NOT VERIFIED" in plain and "add your own key" in plain


def test_a_signer_whose_key_we_lack_is_not_a_failure(world, keys):
    ryde = sealed(world)
    world.agent.configure(openpgp={"home": keys.stranger.path})
    deposit = verify(world.agent, ryde, expect=3)
    assert (failures(deposit), numbers(deposit, "passed")) == (set(), [1])
    assert "import it" in reasons(deposit, 2)


def test_without_a_profile_sealed_deposits_are_one_chain(world):
    world.destination(split_bytes=2048)
    full, diff = world.staged("FULL", "DIFF")
    assert len(world.seal(full)) > 2
    world.seal(diff)
    rydes = sorted(world.inbox.glob("*.ryde"), reverse=True)
    first, second = world.agent.command("verify", *rydes, "--json").json["deposits"]
    assert (first["type"], second["type"], second["findings"], "cases" in first) == (
        "FULL",
        "DIFF",
        [],
        False,
    )

    spoil(full)
    ryde = world.seal(full)[0]
    assert "RDE_DOMAIN_HAS_INVALID_REGISTRANT" in world.agent.command("verify", ryde, expect=1).out
    assert "give --config" in rdexfer("verify", ryde, expect=2).err
    assert "give the .ryde" in world.agent.command("verify", ryde.with_suffix(".sig"), expect=2).err
