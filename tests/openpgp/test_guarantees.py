"""What must hold whichever engine does the work. Each test runs with keys of version 4 and of version 6."""

from dataclasses import dataclass
from unittest import mock

import pytest

from rdexfer.openpgp.by_version import EngineByVersion
from rdexfer.openpgp.process import Process
from tests.support.openpgp import Home, tar_of
from tests.support.world import World, flip_byte, members_of

STEM = "example_2024-01-07_full_S1_R0"


@dataclass
class Pair:
    """A sender that runs other software, and our agent."""

    world: World
    version: int
    registry: Home
    agent: Home
    tar: bytes

    def upload(self, message=None, signature=None):
        message = message or self.registry.encrypt(self.tar, self.agent)
        ryde = self.world.inbox / f"{STEM}.ryde"
        ryde.write_bytes(message)
        ryde.with_suffix(".sig").write_bytes(signature or self.registry.sign(message))
        return ryde

    def assert_refused(self, code):
        """The upload changes no deposit, and nothing of it is decrypted."""
        with mock.patch.object(EngineByVersion, "decrypt") as decrypt:
            self.world.agent.run(expect=1)
        assert (self.world.agent.states(), self.world.agent.incidents()) == ({}, [("refused", code)])
        assert not decrypt.called

    def assert_rejected(self, code):
        self.world.agent.run(expect=1)
        assert self.world.agent.states() == {"07 full R0": "rejected"}
        assert code in self.world.agent.codes("07 full R0")

    def assert_accepted(self):
        self.world.agent.run()
        assert self.world.agent.states() == {"07 full R0": "accepted"}

    def assert_waiting(self, cause):
        assert cause in self.world.agent.run(expect=3).err
        assert self.world.agent.states() == {}
        assert len(list(self.world.inbox.iterdir())) == 2


@pytest.fixture(params=[4, 6], ids=["gnupg", "pysequoia"])
def pair(request, world, keys):
    registry, agent = keys.new(version=request.param), keys.new(version=request.param)
    world.use_keys(registry, agent)
    return Pair(world, request.param, registry, agent, tar_of(members_of(world.staged("FULL")[0])))


def test_a_changed_byte_is_refused_before_anything_is_decrypted(pair):
    flip_byte(pair.upload())
    pair.assert_refused("RDE_INVALID_SIGNATURE")


def test_a_signature_by_an_expired_key_is_refused_but_the_archive_still_opens(pair, tmp_path):
    message = pair.upload().read_bytes()
    signature = pair.registry.sign(message)
    pair.assert_accepted()
    pair.registry.expire()
    pair.agent.learn(pair.registry)
    pair.world.agent.command("archive", "scrub", "--deep")
    ryde = pair.upload(message, signature)
    assert (
        "RDE_SIGNER_EXPIRED" in pair.world.agent.command("open", ryde, "--out", tmp_path / "o", expect=1).err
    )


def test_a_signature_by_a_revoked_key_is_refused_even_after_an_older_copy_is_imported(pair):
    pair.upload()
    older_copy = pair.registry.public_key
    pair.registry.revoke()
    pair.agent.learn(pair.registry)
    pair.agent.keyring.import_public(older_copy)
    pair.assert_refused("RDE_SIGNER_REVOKED")


@pytest.mark.parametrize("in_keyring", [True, False])
def test_a_signature_by_a_key_that_is_not_pinned_is_refused(pair, keys, in_keyring):
    stranger, message = keys.new(version=pair.version), pair.registry.encrypt(pair.tar, pair.agent)
    if in_keyring:
        pair.agent.learn(stranger)
    pair.upload(message, stranger.sign(message))
    pair.assert_refused("RDE_UNKNOWN_SIGNER")


def test_a_text_mode_signature_is_refused(pair):
    message = pair.registry.encrypt(pair.tar, pair.agent)
    pair.upload(message, pair.registry.sign(message, text=True))
    pair.assert_refused("RDE_INVALID_SIGNATURE")
    assert "text mode" in pair.world.agent.status()["incidents"][0]["message"]


@pytest.mark.parametrize("other_version", [4, 6])
@pytest.mark.parametrize("other_is_pinned", [True, False])
def test_one_good_signature_of_two_is_enough(pair, keys, other_version, other_is_pinned):
    other, message = keys.new(version=other_version), pair.registry.encrypt(pair.tar, pair.agent)
    if other_is_pinned:
        pair.agent.learn(other)
        pair.world.agent.configure(depositors={"acme": {"signers": [other.key, pair.registry.key]}})
    pair.upload(message, other.sign(message) + pair.registry.sign(message))
    pair.assert_accepted()
    pair.world.agent.command("archive", "scrub", "--deep")


def test_a_strangers_good_signature_does_not_cover_for_a_pinned_keys_bad_one(pair, keys):
    stranger, message = keys.new(version=pair.version), pair.registry.encrypt(pair.tar, pair.agent)
    pair.agent.learn(stranger)
    pair.upload(message, pair.registry.sign(b"other bytes") + stranger.sign(message))
    pair.assert_refused("RDE_INVALID_SIGNATURE")


def test_a_message_that_is_only_signed_is_rejected(pair):
    pair.upload(pair.registry.sign_inline(pair.tar))
    pair.assert_rejected("RDE_NOT_ENCRYPTED")


@pytest.mark.parametrize("at", [-1, -500])
def test_a_message_that_was_altered_before_it_was_signed_is_rejected(pair, at):
    message = bytearray(pair.registry.encrypt(pair.tar, pair.agent))
    message[at] ^= 1
    pair.upload(bytes(message))
    pair.assert_rejected("RDE_DECRYPTION_FAILED")


def test_a_message_that_was_cut_before_it_was_signed_is_not_accepted(pair, tmp_path):
    ryde = pair.upload(pair.registry.encrypt(pair.tar, pair.agent)[:-20])
    pair.world.agent.run(expect=None)
    assert pair.world.agent.states() == {"07 full R0": "incomplete"}
    assert "has not arrived" in pair.world.agent.command("open", ryde, "--out", tmp_path / "o", expect=1).err


def test_a_missing_secret_key_rejects_nothing(pair, keys):
    pair.upload()
    other = keys.new(version=pair.version)
    other.learn(pair.registry)
    pair.world.agent.configure(openpgp={"home": other.path, "key": other.key})
    pair.assert_waiting("no such secret key")
    pair.world.agent.configure(openpgp={"home": pair.agent.path, "key": pair.agent.key})
    pair.assert_accepted()


def test_a_pinned_key_that_was_never_imported_refuses_nothing(pair, keys):
    pair.registry = keys.new(version=pair.version)
    pair.world.agent.configure(depositors={"acme": {"signers": [pair.registry.key]}})
    pair.upload()
    pair.assert_waiting(f"the pinned key {pair.registry.key} is not in")
    pair.agent.learn(pair.registry)
    pair.assert_accepted()


@pytest.mark.parametrize("ending", ["kill -KILL $$", "echo out of memory >&2; exit 2"])
def test_a_program_that_dies_while_it_decrypts_rejects_nothing(pair, ending):
    start = Process._start

    def dying(process, status_fd):
        if "--decrypt" in process._command(0, 0) or b'"decrypt"' in process._private_input:
            process._command = lambda *_: ["sh", "-c", f"head -c 100 >/dev/null; {ending}"]
        return start(process, status_fd)

    pair.upload()
    with mock.patch.object(Process, "_start", dying):
        pair.assert_waiting("signal 9" if "KILL" in ending else "out of memory")
    pair.assert_accepted()


@pytest.mark.parametrize(("change", "cause"), [("expire", "the key expired on"), ("revoke", "is revoked")])
def test_nothing_is_sealed_to_an_expired_or_revoked_key(pair, change, cause):
    getattr(pair.agent, change)()
    pair.registry.learn(pair.agent)
    seal = ("seal", *pair.world.staged("FULL"), "--out", pair.world.inbox)
    assert cause in pair.world.registry.command(*seal, expect=3).err
    assert list(pair.world.inbox.iterdir()) == []


def test_a_revoked_key_signs_nothing(pair):
    pair.registry.revoke()
    seal = ("seal", *pair.world.staged("FULL"), "--out", pair.world.inbox)
    assert "is revoked" in pair.world.registry.command(*seal, expect=3).err
    assert list(pair.world.inbox.iterdir()) == []


def test_a_split_deposit_is_accepted_only_when_it_is_whole(pair):
    pair.world.destination(split_bytes=2048)
    written = pair.world.seal(pair.world.staged("FULL")[0])
    assert len(written) > 2
    last = {path: path.read_bytes() for path in written[-2:]}
    for path in last:
        path.unlink()
    pair.world.agent.run(expect=None)
    assert pair.world.agent.states() == {"07 full R0": "incomplete"}
    for path, data in last.items():
        path.write_bytes(data)
    pair.assert_accepted()


def test_the_size_limit_counts_the_bytes_inside_the_message(pair):
    pair.world.agent.configure(limits={"max_unpacked_bytes": len(pair.tar)})
    pair.upload()
    pair.assert_accepted()


def test_a_deposit_just_over_the_size_limit_is_rejected(pair):
    pair.world.agent.configure(limits={"max_unpacked_bytes": len(pair.tar) - 1})
    pair.upload()
    pair.assert_rejected("RDE_BUNDLE_TOO_LARGE")
