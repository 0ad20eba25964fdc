"""Key files that are unreadable, misnamed or saved by Windows, and session keys that cannot be decrypted."""

import pytest

from rdexfer.config import OpenPgp
from rdexfer.errors import Retryable
from rdexfer.openpgp import PlainFile, open_engine
from rdexfer.openpgp.base import NoSecretKey
from rdexfer.openpgp.summary import summarise_message

DATA = b"a deposit"


def engine_of(home, **settings):
    return open_engine(OpenPgp(home=home.path, key=home.key, **settings))


def encrypt(home):
    return b"".join(engine_of(home).encrypt(PlainFile([DATA]), [home.key]))


def decrypt(home, message, **settings):
    with engine_of(home, **settings).decrypt([message], summarise_message([message])) as file:
        return b"".join(file.data)


def secret_file(home):
    return home.path / "rfc9580" / f"{home.key}.key"


# The offsets are those of the algorithm, the ephemeral key and the wrapped key (RFC 9580 section 5.1).
@pytest.mark.parametrize(("version", "offsets"), [(4, (11, 20, 80)), (6, (37, 50, 90))])
def test_a_damaged_session_key_packet_is_named_and_waits_alone(keys, version, offsets):
    home = keys.new(version=version)
    message = encrypt(home)
    for offset in offsets:
        damaged = bytearray(message)
        damaged[offset] ^= 1
        with pytest.raises(NoSecretKey, match="the session key packet for our key"):
            decrypt(home, bytes(damaged))


def test_a_wrong_passphrase_is_not_taken_for_a_damaged_session_key(keys, tmp_path):
    home = keys.new(generate=False)
    (home.path / "gpg-agent.conf").write_text("s2k-count 65536\ndefault-cache-ttl 0\n")
    home.quick_key(passphrase="sesame")
    home.gpg(
        "--pinentry-mode=loopback", "--passphrase=sesame", "--quick-add-key", home.key, "cv25519", "encr"
    )
    (tmp_path / "passphrase").write_text("barley")
    with pytest.raises(Retryable, match="passphrase_file") as raised:
        decrypt(home, encrypt(home), passphrase_file=tmp_path / "passphrase")
    assert not isinstance(raised.value, NoSecretKey)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_secret_key_saved_by_windows_is_read(keys, encoding):
    home = keys.new(version=6)
    message = encrypt(home)
    secret_file(home).write_text(str(home.secret), encoding, newline="\r\n")
    assert decrypt(home, message) == DATA


@pytest.mark.parametrize("spoil", [lambda path: path.mkdir(), lambda path: path.symlink_to("unmounted")])
def test_an_unreadable_key_file_is_named_and_stops_no_other_key(keys, spoil):
    home, other = keys.new(version=6), "A" * 64
    spoil(home.path / "rfc9580" / f"{other}.key")
    keyring = engine_of(home).keyring
    assert list(keyring.keys()) == [home.key]
    assert keyring.stamp() == keyring.stamp()
    assert decrypt(home, encrypt(home)) == DATA
    assert f"cannot read {home.path}/rfc9580/{other}.key" in keyring.why_unusable(other, "s")


def test_a_public_key_in_place_of_the_secret_key_is_not_called_usable(keys):
    home = keys.new(version=6)
    secret_file(home).write_bytes(home.public_key)
    assert "holds only the public key" in engine_of(home).keyring.why_unusable(home.key, "e", secret=True)


def test_the_error_for_a_misnamed_secret_key_gives_the_right_name(keys):
    home = keys.new(version=6)
    right = secret_file(home)
    right.rename(right.with_name(right.name.lower()))
    with pytest.raises(Retryable, match=right.name):
        engine_of(home).sign([DATA], {})
