"""A connection that fails names the step, the server's version, and what each side offered."""

import socket
import subprocess
import threading

import pytest

from rdexfer.errors import Retryable
from rdexfer.transport import connect
from rdexfer.transport.keys import known_hosts_line
from tests.interop.servers import AsyncSsh
from tests.support import need
from tests.support.sshd import HOST, Sshd

HOSTILE = "go\naway\x1b[2J" + "x" * 5000


def failure(destination):
    with pytest.raises(Retryable) as raised, connect(destination):
        pass
    message = str(raised.value)
    assert message.isprintable()
    assert len(message) < 2000
    return message


def rsa_key(path):
    subprocess.run([need("ssh-keygen"), "-q", "-t", "rsa", "-b", "2048", "-N", "", "-f", path], check=True)
    return path.with_suffix(".pub").read_text()


def test_server_with_only_the_standard_name_of_curve25519(tmp_path):
    with Sshd(tmp_path, config="KexAlgorithms curve25519-sha256") as sshd, connect(sshd.destination()):
        assert "Accepted publickey" in sshd.log.read_text()


@pytest.mark.parametrize(
    ("rule", "kind", "ours"),
    [
        ("KexAlgorithms diffie-hellman-group14-sha1", "key exchange method", "curve25519-sha256,"),
        ("HostKeyAlgorithms ssh-rsa", "host key algorithm", "rsa-sha2-512"),
        ("Ciphers aes128-cbc", "cipher", "aes128-ctr"),
        ("Ciphers aes128-ctr\nMACs hmac-md5", "MAC", "hmac-sha2-256"),
    ],
)
def test_no_common_algorithm(tmp_path, rule, kind, ours):
    sshd = Sshd(tmp_path, config=rule)
    if kind == "host key algorithm":
        sshd.known_hosts.write_text(known_hosts_line(HOST, sshd.port, rsa_key(tmp_path / "rsa")))
        sshd.config += f"\nHostKey {tmp_path}/rsa"
    with sshd:
        message = failure(sshd.destination())
    theirs, _, offered = message.partition("; rdexfer offers ")
    assert "(SSH-2.0-OpenSSH_" in theirs
    assert theirs.endswith(f"SSH handshake: no common {kind} (the server offers {rule.split()[-1]}")
    assert ours in offered
    assert rule.split()[-1] not in offered


@pytest.mark.parametrize("accepted", ["ssh-rsa", "rsa-sha2-256"])
def test_rsa_key_signs_with_either_sha2_but_not_with_sha1(tmp_path, accepted):
    with Sshd(tmp_path, config=f"PubkeyAcceptedAlgorithms {accepted}") as sshd:
        sshd.authorize(rsa_key(tmp_path / "rsa"))
        destination = sshd.destination(identity_file=tmp_path / "rsa")
        if accepted == "ssh-rsa":
            assert "(rsa-sha2-256), which was refused" in failure(destination)
        else:
            with connect(destination):
                assert "Accepted publickey" in sshd.log.read_text()


def test_key_with_a_certificate(tmp_path):
    sshd = Sshd(tmp_path, config=f"TrustedUserCAKeys {tmp_path}/authority.pub")
    sshd.authorized_keys.write_text("")
    for name in ("authority", "user"):
        subprocess.run([need("ssh-keygen"), "-qt", "ed25519", "-N", "", "-f", tmp_path / name], check=True)
    sign = [need("ssh-keygen"), "-q", "-s", "authority", "-I", "test", "-n", sshd.user, "user.pub"]
    subprocess.run(sign, cwd=tmp_path, check=True)
    with sshd, connect(sshd.destination(identity_file=tmp_path / "user")):
        assert "ED25519-CERT" in sshd.log.read_text()


def test_closed_port(tmp_path):
    message = failure(Sshd(tmp_path).destination())
    assert "failed during the TCP connection" in message
    assert "Connection refused" in message


def test_version_line_stays_text(tmp_path):
    with socket.create_server((HOST, 0)) as listening:

        def greet():
            with listening.accept()[0] as client:
                client.sendall(b"SSH-2.0-odd\x1b[2J" + b"x" * 5000 + b"\r\n")
                while client.recv(4096):
                    pass

        threading.Thread(target=greet, daemon=True).start()
        message = failure(Sshd(tmp_path, port=listening.getsockname()[1]).destination(connect_seconds=1))
    assert r"(SSH-2.0-odd\x1b[2Jxxx" in message
    assert "the SSH handshake did not finish" in message


class Disconnects:
    def connection_made(self, connection):
        super().connection_made(connection)
        self.connection = connection

    def validate_password(self, *_):
        self.connection.disconnect(2, HOSTILE)


class WantsNewPassword:
    def validate_password(self, *_):
        from asyncssh import PasswordChangeRequired

        raise PasswordChangeRequired(HOSTILE)


class AsksForCodeNext:
    def validate_kbdint_response(self, *_):
        return "", "", "en", [(HOSTILE, False)]


class AsksForCodeToo:
    def get_kbdint_challenge(self, *_):
        return "", "", "en", [("Password:", False), (HOSTILE, False)]


@pytest.mark.parametrize(
    ("habit", "method", "words"),
    [
        (Disconnects, "password", "failed during the login: the server disconnected, saying"),
        (WantsNewPassword, "password", "the server wants the password changed:"),
        (AsksForCodeNext, "keyboard-interactive", "the server also asks"),
        (AsksForCodeToo, "keyboard-interactive", "the server also asks"),
    ],
)
def test_login_that_cannot_go_on_quotes_the_server(tmp_path, habit, method, words):
    with AsyncSsh(tmp_path, method, account=habit) as server:
        message = failure(server.destination(password_file=server.password_file))
    assert rf'{words} "go\naway\x1b[2J' in message
    assert f"the server offers {method}; rdexfer tried {method}" in message
