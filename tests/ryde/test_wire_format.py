"""What we write, as other programs read it, and the reverse."""

import io
import re
import subprocess
import tarfile

import pytest

from tests.support import need
from tests.support.openpgp import tar_of
from tests.support.world import edit, flip_byte, members_of

STEM = "example_2024-01-07_full_S1_R0"


def tar_members(data):
    with tarfile.open(fileobj=io.BytesIO(data)) as tar:
        return {member.name: tar.extractfile(member).read() for member in tar}


def run(*command, data=b""):
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


def test_a_generic_peer_gets_exactly_specification_2(world, keys):
    world.destination(peer="generic")
    [xml] = world.staged("FULL", model="csv")
    ryde, sig = world.seal(xml)
    assert sorted(path.name for path in world.inbox.iterdir()) == [f"{STEM}.ryde", f"{STEM}.sig"]

    packets = keys.agent.gpg("--list-packets", ryde).decode()
    assert re.findall(r"tag=(\d+)", packets) == ["1", "18", "8", "11"]
    assert "compressed packet: algo=1" in packets
    assert f'name="{STEM}.tar"' in packets
    assert b"DECRYPTION_INFO 2 9" in keys.agent.gpg("--status-fd", "1", "-o", "/dev/null", "-d", ryde)
    signature = keys.agent.gpg("--list-packets", sig).decode()
    assert re.findall(r"tag=(\d+)", signature) == ["2"]
    assert "digest algo 8" in signature
    assert "critical" not in signature
    assert tar_members(keys.agent.gpg("-d", ryde)) == members_of(xml)


@pytest.mark.parametrize("compression", ["fast", "small"])
def test_many_deflate_blocks_make_one_stream(world, keys, compression):
    world.registry.configure(registry={"compression": compression})
    [xml] = world.staged("FULL", domains=6000)
    assert xml.stat().st_size > 5 * 2**20
    ryde, _ = world.seal(xml)
    members = tar_members(keys.agent.gpg("-d", ryde))
    assert list(members) == [f"{STEM}.xml", f"{STEM}.sha256"]
    assert members[f"{STEM}.xml"] == xml.read_bytes()


@pytest.fixture(scope="module")
def rsa(keys):
    """Two sides with the keys that `init` makes by default."""
    return keys.new("rsa"), keys.new("rsa")


@pytest.fixture
def key_files(world, rsa, tmp_path):
    registry, agent = rsa
    world.use_keys(registry, agent)
    for name, home in ("registry", registry), ("agent", agent):
        (tmp_path / f"{name}.pub").write_bytes(home.public_key)
        (tmp_path / f"{name}.sec").write_bytes(home.gpg("--export-secret-keys"))
    return tmp_path


def test_sqop_and_rnp_open_ours(world, key_files):
    sqop, rnp = need("sqop"), need("rnp")
    [xml] = world.staged("FULL", domains=3000)
    ryde, sig = world.seal(xml)
    run(sqop, "verify", sig, key_files / "registry.pub", data=ryde.read_bytes())
    run(rnp, "--keyfile", key_files / "registry.pub", "--verify", sig, "--source", ryde)
    for plain in (
        run(sqop, "decrypt", key_files / "agent.sec", data=ryde.read_bytes()),
        run(rnp, "--keyfile", key_files / "agent.sec", "--decrypt", "--output", "-", ryde),
    ):
        assert tar_members(plain)[f"{STEM}.xml"] == xml.read_bytes()


def test_we_accept_what_sqop_makes(world, key_files):
    sqop = need("sqop")
    [xml] = world.staged("FULL")
    message = run(sqop, "encrypt", "--no-armor", key_files / "agent.pub", data=tar_of(members_of(xml)))
    (world.inbox / f"{STEM}.ryde").write_bytes(message)
    (world.inbox / f"{STEM}.sig").write_bytes(
        run(sqop, "sign", "--no-armor", key_files / "registry.sec", data=message)
    )
    world.agent.run()
    assert world.agent.states() == {"07 full R0": "accepted"}


def test_pieces_are_byte_ranges_each_signed_and_open_joins_them(world, keys, tmp_path):
    world.destination(split_bytes=2048, armor_signatures=True)
    [xml] = world.staged("FULL", model="csv", domains=100)
    written = world.seal(xml)
    pieces, signatures = written[::2], written[1::2]
    assert len(pieces) > 2
    assert [piece.stat().st_size for piece in pieces[:-1]] == [2048] * (len(pieces) - 1)
    for piece, signature in zip(pieces, signatures, strict=True):
        assert signature.read_text().startswith("-----BEGIN PGP SIGNATURE-----")
        keys.agent.gpg("--verify", signature, piece)
    assert (
        members_of(xml).items()
        <= tar_members(keys.agent.gpg("-d", data=b"".join(p.read_bytes() for p in pieces))).items()
    )

    world.agent.command("open", pieces[1], "--out", tmp_path / "out")
    assert {name: (tmp_path / "out" / name).read_bytes() for name in members_of(xml)} == members_of(xml)
    pieces[-1].unlink()
    error = world.agent.command("open", pieces[0], "--out", tmp_path / "other", expect=1).err
    assert f"piece S{len(pieces)} of {len(pieces)} has not arrived" in error


def test_every_recipient_can_decrypt(world, keys):
    world.destination(recipients=[keys.agent.key, keys.registry.key])
    ryde, _ = world.seal(world.staged("FULL")[0])
    assert keys.agent.gpg("-d", ryde) == keys.registry.gpg("-d", ryde)


def test_open_leaves_nothing_of_a_tampered_deposit_and_overwrites_nothing(world, tmp_path):
    ryde, _ = world.seal(world.staged("FULL")[0])
    out = tmp_path / "out"
    flip_byte(ryde)
    assert "RDE_INVALID_SIGNATURE" in world.agent.command("open", ryde, "--out", out, expect=1).err
    assert list(out.iterdir()) == []

    flip_byte(ryde)
    (out / f"{STEM}.xml").write_text("mine")
    assert "exists with other contents" in world.agent.command("open", ryde, "--out", out, expect=2).err
    assert [path.read_text() for path in out.iterdir()] == ["mine"]


def test_seal_verifies_first(world, tmp_path):
    [xml] = world.staged("FULL")
    edit(xml, "<rdeDomain:registrant>", "<rdeDomain:registrant>x")
    error = world.registry.command("seal", xml, "--out", tmp_path / "out", expect=1).err
    assert "RDE_DOMAIN_HAS_INVALID_REGISTRANT" in error
    assert not (tmp_path / "out").exists()


def test_a_missing_key_is_named_and_no_other_key_signs_instead(world):
    [xml] = world.staged("FULL")
    seal = ("seal", xml, "--no-verify", "--out", world.inbox)
    world.registry.configure(openpgp={"key": "A" * 40})
    assert (
        f"cannot sign with {'A' * 40}: there is no such secret key"
        in world.registry.command(*seal, expect=3).err
    )
    world.destination(recipients=["B" * 40])
    assert (
        f"cannot encrypt to {'B' * 40}: there is no such key" in world.registry.command(*seal, expect=3).err
    )
    assert list(world.inbox.iterdir()) == []


def test_keys_with_passphrases_work_and_a_wrong_one_rejects_nothing(world, keys, tmp_path):
    home = keys.new(generate=False).quick_key("--s2k-count", "1024", usage="sign", passphrase="sesame")
    home.gpg("--passphrase", "sesame", "--quick-add-key", home.key, "cv25519", "encrypt")
    home.keyring.stop_background_processes()
    (tmp_path / "right").write_text("sesame\n")
    (tmp_path / "wrong").write_text("barley\n")
    world.destination(recipients=[home.key])
    world.registry.configure(
        openpgp={"home": home.path, "key": home.key, "passphrase_file": tmp_path / "right"}
    )
    world.agent.configure(openpgp={"home": home.path, "key": home.key, "passphrase_file": tmp_path / "wrong"})
    world.agent.configure(depositors={"acme": {"signers": [home.key]}})
    world.seal(world.staged("FULL")[0])
    home.keyring.stop_background_processes()

    assert "passphrase_file" in world.agent.run(expect=3).err
    assert world.agent.states() == {}
    world.agent.configure(openpgp={"passphrase_file": tmp_path / "right"})
    world.agent.run()
    assert world.agent.states() == {"07 full R0": "accepted"}


def test_a_gpg_that_hangs_is_stopped(world, tmp_path):
    (tmp_path / "gpg").write_text("#!/bin/sh\nexec sleep 600\n")
    (tmp_path / "gpg").chmod(0o755)
    world.registry.configure(openpgp={"program": str(tmp_path / "gpg"), "stall_seconds": 0.2})
    done = world.registry.command(
        "seal", world.staged("FULL")[0], "--no-verify", "--out", world.inbox, expect=3
    )
    assert "gpg did nothing for 0.2 s" in done.err


def test_output_without_an_integrity_packet_is_never_published(world, tmp_path):
    (tmp_path / "gpg").write_text('#!/bin/sh\nexec gpg --rfc2440 "$@"\n')
    (tmp_path / "gpg").chmod(0o755)
    world.registry.configure(openpgp={"program": str(tmp_path / "gpg")})
    done = world.registry.command(
        "seal", world.staged("FULL")[0], "--no-verify", "--out", world.inbox, expect=3
    )
    assert "packet type 9 instead of 18" in done.err
    assert list(world.inbox.iterdir()) == []
