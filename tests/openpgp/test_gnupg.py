"""What the GnuPG engine does whichever gpg is first on PATH. Wrappers stand in for other builds of it."""

import re

import pytest

from rdexfer.config import OpenPgp
from rdexfer.errors import Retryable
from rdexfer.model.findings import FatalFinding
from rdexfer.openpgp import PlainFile, open_engine
from rdexfer.openpgp.summary import summarise_message

DATA = b"a deposit"


@pytest.fixture
def wrapper(tmp_path):
    def write(script):
        path = tmp_path / "gpg"
        path.write_text(f"#!/bin/bash\nstatus=$2\n{script}\n")
        path.chmod(0o755)
        return str(path)

    return write


def engine_of(home, **settings):
    return open_engine(OpenPgp(home=home.path, key=home.key, **settings))


def decrypt(engine, message):
    with engine.decrypt([message], summarise_message([message])) as file:
        return b"".join(file.data)


def verify(engine, signature, signer):
    return engine.verify(lambda: [DATA], signature, [signer.key], name="a.ryde")


def with_ciphers(keys, ciphers):
    home = keys.new(generate=False)
    home.quick_key("--default-preference-list", f"{ciphers} SHA256 ZIP")
    home.gpg("--passphrase=", "--quick-add-key", home.key, "cv25519", "encrypt")
    return home


def cipher_of(message, home):
    status = home.gpg("--status-fd", "1", "-o", "/dev/null", "-d", data=message)
    return int(re.search(rb"DECRYPTION_INFO \d+ (\d+)", status)[1])


@pytest.mark.parametrize(
    ("lists", "cipher"),  # RFC 4880 section 9.2
    [(["AES AES256"], 9), (["AES256 AES192 AES", "AES AES192"], 8), (["3DES CAST5 AES"], 7)],
)
def test_the_cipher_is_the_best_that_every_recipient_lists(keys, lists, cipher):
    homes = [with_ciphers(keys, ciphers) for ciphers in lists]
    homes[0].learn(*homes[1:])
    message = b"".join(engine_of(homes[0]).encrypt(PlainFile([DATA]), [home.key for home in homes]))
    assert cipher_of(message, homes[-1]) == cipher


def test_a_weak_cipher_is_never_used(keys, caplog):
    home = with_ciphers(keys, "CAST5 3DES")
    message = b"".join(engine_of(home).encrypt(PlainFile([DATA]), [home.key]))
    # To GnuPG 2.4, every key lists AES-128.
    assert (cipher_of(message, home), "no strong cipher" in caplog.text) in [(9, True), (7, False)]


def test_a_gpg_that_prefers_ocb_writes_type_18_for_the_recipient_alone(keys, wrapper):
    # Like GnuPG 2.4, this writes packet type 20 unless it is given a further recipient.
    program = wrapper(
        """[[ $* == *--encrypt* && $* != *--recipient-file* ]] || exec gpg "$@"
        echo '[GNUPG:] BEGIN_ENCRYPTION 0 9 2' >&$status; printf '\\xd4\\x01\\x01'"""
    )
    message = b"".join(engine_of(keys.registry, program=program).encrypt(PlainFile([DATA]), [keys.agent.key]))
    packets = keys.agent.gpg("--list-packets", data=message).decode()
    assert re.findall(r"tag=(\d+)", packets) == ["1", "18", "11"]
    assert keys.agent.gpg("-d", data=message) == DATA


def test_an_exit_status_of_2_alone_blames_nothing(keys, wrapper):
    engine = engine_of(keys.agent, program=wrapper('gpg "$@"; echo "gpg: another matter" >&2; exit 2'))
    assert decrypt(engine, keys.registry.encrypt(DATA, keys.agent)) == DATA
    assert verify(engine, keys.registry.sign(DATA), keys.registry).signer == keys.registry.key


@pytest.mark.parametrize(
    ("lines", "log", "error"),
    [
        ([], "out of core", Retryable),
        (["BADMDC", "DECRYPTION_FAILED"], "manipulated", FatalFinding),
        (["DECRYPTION_OKAY", "GOODMDC"], "gcry_cipher_checktag (final) failed", FatalFinding),
    ],
)
def test_a_message_is_damaged_only_if_gpg_says_so(keys, wrapper, lines, log, error):
    said = "".join(f"echo '[GNUPG:] {line}' >&$status; " for line in ["DECRYPTION_INFO 2 9 0", *lines])
    engine = engine_of(keys.agent, program=wrapper(f"{said}echo 'gpg: {log}' >&2; exit 2"))
    with pytest.raises(error, match=re.escape(log)):
        decrypt(engine, keys.registry.encrypt(DATA, keys.agent))


@pytest.mark.parametrize("line", ["", "NEWSIG", "ERRSIG 0123456789ABCDEF 22 10 00 1700000000 32854 -"])
def test_a_gpg_that_fails_while_it_verifies_blames_no_signature(keys, wrapper, line):
    program = wrapper(f"echo '[GNUPG:] {line}' >&$status; echo 'gpg: out of core' >&2; exit 2")
    with pytest.raises(Retryable, match="out of core"):
        verify(engine_of(keys.agent, program=program), keys.registry.sign(DATA), keys.registry)


@pytest.mark.parametrize("fault", ["empty", "inline", "cleartext", "cut", "junk after", "hash", "algorithm"])
def test_a_faulty_signature_file_is_refused_even_if_gpg_writes_no_status(keys, fault):
    good = keys.registry.sign(DATA)
    signature = {
        "empty": b"",
        "inline": keys.registry.sign_inline(DATA),
        "cleartext": keys.registry.gpg("--clearsign", data=DATA),
        "cut": good[:50],
        "junk after": good + b"junk",
        "hash": good[:5] + b"\x48" + good[6:],
        "algorithm": good[:4] + b"\x56" + good[5:],
    }[fault]
    with pytest.raises(FatalFinding) as raised:
        verify(engine_of(keys.agent), signature, keys.registry)
    assert raised.value.finding.code == "RDE_INVALID_SIGNATURE"


def test_a_passphrase_file_may_have_a_byte_order_mark_and_crlf(keys, tmp_path):
    home = keys.new(generate=False)
    (home.path / "gpg-agent.conf").write_text("s2k-count 65536\ndefault-cache-ttl 0\n")
    home.quick_key(passphrase="sésame")
    file = tmp_path / "passphrase"
    engine = engine_of(home, passphrase_file=file)
    file.write_bytes(b"barley\r\n")
    with pytest.raises(Retryable, match="passphrase_file"):
        engine.sign([DATA], {})
    for text in "sésame\r\n", "\ufeffsésame\r\n", "\ufeffsésame":
        file.write_bytes(text.encode())
        assert verify(engine, engine.sign([DATA], {}), home).signer == home.key


@pytest.mark.parametrize("uses_keyboxd", [True, False])
def test_gpg_may_start_its_helpers_to_verify_only_if_it_needs_keyboxd(keys, wrapper, uses_keyboxd):
    home = keys.new(generate=False)
    home.key = keys.registry.key
    (home.path / "common.conf").write_text("use-keyboxd\n" if uses_keyboxd else "# use-keyboxd\n")
    home.learn(keys.registry)
    engine = engine_of(home, program=wrapper(f'echo "$@" >>{home.path}/calls; exec gpg "$@"'))
    verify(engine, keys.registry.sign(DATA), keys.registry)
    assert ("--no-autostart" in (home.path / "calls").read_text()) != uses_keyboxd
