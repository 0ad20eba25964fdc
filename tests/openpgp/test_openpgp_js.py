"""Version 6 keys against OpenPGP.js, which also makes the keys and messages that pysequoia cannot."""

import io
import json
import os
import subprocess
import tarfile

import pytest

from rdexfer.config import OpenPgp
from rdexfer.errors import Retryable
from rdexfer.model import codes
from rdexfer.model.findings import FatalFinding
from rdexfer.openpgp import PlainFile, open_engine
from rdexfer.openpgp.base import NoSecretKey, SignerExpired
from rdexfer.openpgp.summary import summarise_message
from tests.support import ROOT, missing, need
from tests.support.openpgp import tar_of
from tests.support.world import members_of

STEM = "example_2024-01-07_full_S1_R0"
DATA = b"a deposit\r\n" * 1000
HOUR = 3600
EARLY = -23 * HOUR  # the keys are a day old, so one with a lifetime of two hours was valid then
EXPIRED = {"keyExpirationTime": 2 * HOUR}


@pytest.fixture(scope="module")
def js():
    """A function that runs one operation of openpgp_js.cjs."""
    modules = ROOT / "tests/tools/node_modules"
    if not (modules / "openpgp").is_dir():
        missing("OpenPGP.js")
    with subprocess.Popen(
        [need("node"), ROOT / "tests/support/openpgp_js.cjs"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"NODE_PATH": str(modules)},
    ) as node:

        def call(operation, **request):
            print(
                json.dumps({"operation": operation, **request}, default=bytes.hex),
                file=node.stdin,
                flush=True,
            )
            answer = json.loads(node.stdout.readline())
            assert "error" not in answer, answer["error"]
            return bytes.fromhex(answer["result"]) if operation in ("encrypt", "sign") else answer["result"]

        yield call


@pytest.fixture
def engine_with(tmp_path):
    """A function that installs a secret key as docs/keys.md says, and returns an engine for it."""

    def install(key, passphrase=None):
        (tmp_path / "rfc9580").mkdir(exist_ok=True)
        (tmp_path / "rfc9580" / f"{key['fingerprint']}.key").write_text(key["secret"])
        settings = OpenPgp(home=tmp_path, key=key["fingerprint"])
        if passphrase:
            (tmp_path / "passphrase").write_text(passphrase, newline="\r\n")
            settings = settings.model_copy(update={"passphrase_file": tmp_path / "passphrase"})
        return open_engine(settings)

    return install


def decrypt(engine, message):
    with engine.decrypt([message], summarise_message([message])) as file:
        return b"".join(file.data)


def verify(engine, signature, **options):
    return engine.verify(lambda: [DATA], signature, [engine.settings.key], name="file", **options)


def receive(world, js, sender, recipient, *, sign=None, **encrypt):
    """Put a deposit that OpenPGP.js sealed into the inbox of an agent that pins `sender`."""
    recipient.keyring.import_public(sender["public"].encode())
    world.agent.configure(
        openpgp={"home": recipient.path, "key": recipient.key},
        depositors={"acme": {"signers": [sender["fingerprint"]]}},
    )
    tar = tar_of(members_of(world.staged("FULL", domains=3)[0]))
    message = js("encrypt", data=tar, key=recipient.public_key.decode(), **encrypt)
    (world.inbox / f"{STEM}.ryde").write_bytes(message)
    (world.inbox / f"{STEM}.sig").write_bytes(js("sign", data=message, key=sender["secret"], **sign or {}))


def test_they_open_what_we_seal(world, keys, js):
    ours, theirs = keys.new(version=6), js("generate")
    ours.keyring.import_public(theirs["public"].encode())
    world.registry.configure(openpgp={"home": ours.path, "key": ours.key})
    world.destination(recipients=[theirs["fingerprint"]])
    [xml] = world.staged("FULL", domains=3)
    message, signature = (path.read_bytes() for path in world.seal(xml))
    assert js("verify", data=message, signature=signature, key=ours.public_key.decode()) is True
    opened = bytes.fromhex(js("decrypt", data=message, key=theirs["secret"])["data"])
    with tarfile.open(fileobj=io.BytesIO(opened)) as tar:
        assert tar.extractfile(f"{STEM}.xml").read() == xml.read_bytes()


def test_we_accept_what_they_seal(world, keys, js):
    receive(world, js, js("generate"), keys.new(version=6))
    world.agent.run()
    assert world.agent.states() == {"07 full R0": "accepted"}


def test_they_use_our_secret_key(keys, js):
    ours = keys.new(version=6)
    opened = js("decrypt", data=ours.encrypt(DATA, ours), key=ours.secret_file.read_text())
    assert opened["data"] == DATA.hex()


@pytest.mark.parametrize("subkeys", [[{}], [{}, {"sign": True}]], ids=["primary key", "subkey"])
def test_we_sign_with_their_key(js, engine_with, subkeys):
    key = js("generate", subkeys=subkeys)
    signature = engine_with(key).sign([DATA], {})
    assert js("verify", data=DATA, signature=signature, key=key["public"]) is True


def test_a_key_with_a_passphrase(js, engine_with):
    key = js("generate", passphrase="pass wörd")
    message, engine = js("encrypt", data=DATA, key=key["public"]), engine_with(key, "pass wörd\n")
    assert decrypt(engine, message) == DATA
    assert js("verify", data=DATA, signature=engine.sign([DATA], {}), key=key["public"]) is True
    for wrong in "another\n", None:
        engine = engine_with(key, wrong)
        with pytest.raises(Retryable, match="passphrase_file"):
            decrypt(engine, message)
        with pytest.raises(Retryable, match="passphrase_file"):
            engine.sign([DATA], {})


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("subkey", [0, 1])
def test_a_message_to_either_of_two_subkeys(js, engine_with, subkey, hidden):
    key = js("generate", subkeys=[{}, {}])
    message = js("encrypt", data=DATA, key=key["public"], subkey=subkey, hidden=hidden)
    assert decrypt(engine_with(key), message) == DATA


def test_a_hidden_recipient_may_be_an_earlier_key_of_ours(js, engine_with, monkeypatch):
    monkeypatch.setenv("RUST_BACKTRACE", "1")  # which must not reach the message
    old, new, other = (js("generate") for _ in range(3))
    engine_with(old)
    engine = engine_with(new)
    for key in old, new:
        assert decrypt(engine, js("encrypt", data=DATA * 8, key=key["public"], hidden=True)) == DATA * 8
    with pytest.raises(NoSecretKey, match="No key to decrypt message; have the sender"):
        decrypt(engine, js("encrypt", data=DATA, key=other["public"], hidden=True))


@pytest.mark.parametrize("fault", [{"subkeys": [{}, EXPIRED]}, {"subkeys": [{}, {}], "revoked": 1}])
def test_we_encrypt_only_to_the_valid_subkey(js, engine_with, fault):
    key = js("generate", **fault)
    engine = engine_with(key)
    message = b"".join(engine.encrypt(PlainFile([DATA]), [key["fingerprint"]]))
    assert js("decrypt", data=message, key=key["secret"]) == {
        "data": DATA.hex(),
        "recipients": key["subkeys"][:1],
    }
    assert decrypt(engine, message) == DATA


@pytest.mark.parametrize("expiry", [{"lifetime": 2 * HOUR}, {"subkeys": [EXPIRED, {}]}])
def test_a_message_to_an_expired_key_waits(js, engine_with, expiry):
    key = js("generate", **expiry)
    with pytest.raises(NoSecretKey, match="has expired"):
        decrypt(engine_with(key), js("encrypt", data=DATA, key=key["public"], subkey=0, at=EARLY))


@pytest.mark.parametrize(
    "options", [{"compression": "zip"}, {"compression": "zlib"}, {"aead": "gcm"}, {"aead": "eax"}]
)
def test_compression_and_modes_with_an_inner_signature(js, engine_with, options):
    key = js("generate")
    message = js("encrypt", data=DATA, key=key["public"], signer=js("generate")["secret"], **options)
    assert (len(message) < len(DATA)) == ("compression" in options)
    assert decrypt(engine_with(key), message) == DATA


def test_a_signature_from_the_future_waits_for_the_clock(world, keys, js):
    receive(world, js, js("generate"), keys.new(version=6), sign={"at": HOUR})
    world.agent.run(expect=3)
    assert (world.agent.states(), [kind for kind, _ in world.agent.incidents()]) == ({}, ["clock"])


@pytest.mark.parametrize("ahead", [60, 20 * 60])
def test_a_clock_that_is_a_little_fast_does_no_harm(js, engine_with, ahead):
    key = js("generate")
    signature = js("sign", data=DATA, key=key["secret"], at=ahead)
    assert verify(engine_with(key), signature).signer == key["fingerprint"]


def test_a_signature_with_an_expiry_time_is_refused(js, engine_with):
    key = js("generate")
    with pytest.raises(FatalFinding, match="must not have an expiry time"):
        verify(engine_with(key), js("sign", data=DATA, key=key["secret"], lifetime=HOUR))


def test_only_a_signature_from_before_the_key_expired_counts_in_the_archive(js, engine_with):
    key = js("generate", lifetime=2 * HOUR)
    engine = engine_with(key)
    before, after = (js("sign", data=DATA, key=key["secret"], at=at) for at in (EARLY, 0))
    assert verify(engine, before, archived=True).signer == key["fingerprint"]
    for signature, archived in (before, False), (after, False), (after, True):
        with pytest.raises(SignerExpired):
            verify(engine, signature, archived=archived)


def test_a_notation_shows_that_the_file_was_renamed(world, keys, js):
    notations = {"file@rdexfer.invalid": "example_2024-01-06_full_S1_R0.ryde"}
    receive(world, js, js("generate"), keys.new(version=6), sign={"notations": notations})
    opened = world.agent.command(
        "open", world.inbox / f"{STEM}.ryde", "--out", world.folder / "out", expect=1
    )
    assert codes.INVALID_FILENAME.name in opened.out + opened.err


@pytest.mark.parametrize("hidden", [False, True])
def test_a_version_6_message_to_a_version_4_key_waits_and_says_why(world, keys, js, hidden):
    receive(world, js, js("generate"), keys.new(), aead="ocb", hidden=hidden)
    assert "which GnuPG cannot read" in world.agent.run(expect=3).err
    assert "rejected" not in world.agent.states().values()


@pytest.mark.parametrize("lifetime", [0, 1000 * 24 * HOUR])
def test_check_warns_an_agent_whose_key_will_expire(world, js, engine_with, lifetime):
    engine = engine_with(js("generate", lifetime=lifetime))
    world.agent.configure(openpgp={"home": engine.settings.home, "key": engine.settings.key})
    report = world.agent.command("check", expect=None).out
    assert ("cannot decrypt after it expires" in report) == bool(lifetime)
