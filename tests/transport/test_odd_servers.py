"""The SFTP client against what OpenSSH cannot be made to do, played by paramiko's server."""

import os
import random
import socket
import threading
from contextlib import contextmanager

import paramiko
import pytest

from rdexfer.errors import Retryable
from rdexfer.transport import connect
from tests.support.sshd import Sshd

DATA = random.Random(2).randbytes(500_000)


class Passwords(paramiko.ServerInterface):
    """Takes the password "secret", and plays one `quirk` on the single file in `content`."""

    def __init__(self, quirk):
        self.quirk = quirk
        self.content = bytearray(DATA[:200_000])

    def get_allowed_auths(self, _user):
        return "keyboard-interactive" if self.quirk == "prompts" else "publickey,password"

    def check_auth_password(self, _user, password):
        accepted = password == "secret" and self.quirk != "prompts"
        return paramiko.AUTH_SUCCESSFUL if accepted else paramiko.AUTH_FAILED

    def check_auth_interactive(self, _user, _methods):
        return paramiko.InteractiveQuery("", "", ("Password:", False))

    def check_auth_interactive_response(self, responses):
        return paramiko.AUTH_SUCCESSFUL if responses == ["secret"] else paramiko.AUTH_FAILED

    def check_channel_request(self, _kind, _number):
        return paramiko.OPEN_SUCCEEDED


class OneFile(paramiko.SFTPServerInterface):
    def __init__(self, server):
        self.server = server

    def open(self, _path, flags, _attributes):
        if flags & os.O_TRUNC or self.server.quirk == "empties on open":
            self.server.content.clear()
        return Handle(self.server, resumed=not flags & os.O_TRUNC)

    def stat(self, _path):
        if self.server.quirk == "takes files away":
            return paramiko.SFTP_NO_SUCH_FILE
        return Handle(self.server).stat()


class Handle(paramiko.SFTPHandle):
    def __init__(self, server, resumed=False):
        super().__init__()
        self.server = server
        self.quirk, self.content, self.resumed = server.quirk, server.content, resumed

    def stat(self):
        attributes = paramiko.SFTPAttributes()
        attributes.st_size = len(self.content)
        return attributes

    def read(self, offset, length):
        if self.quirk == "answers a read with OK":
            return paramiko.SFTP_OK
        return bytes(self.content[offset : offset + (9000 if self.quirk == "reads short" else length)])

    def write(self, offset, data):
        if self.quirk == "fails one write" and offset <= 400_000 < offset + len(data):
            return paramiko.SFTP_FAILURE
        if self.quirk == "hangs up":
            self.server.transport.close()
        if self.quirk == "cannot seek" and self.resumed:
            return paramiko.SFTP_OP_UNSUPPORTED
        self.content.extend(bytes(max(0, offset - len(self.content))))
        self.content[offset : offset + len(data)] = data
        return paramiko.SFTP_OK

    def close(self):
        if self.quirk == "drops the tail":
            del self.content[-1:]


@contextmanager
def odd_server(folder, quirk, password="secret"):
    server, transports = Passwords(quirk), []
    with socket.create_server(("127.0.0.1", 0)) as listening:
        keys = Sshd(folder, port=listening.getsockname()[1])

        def serve():
            transports.append(transport := paramiko.Transport(listening.accept()[0]))
            server.transport = transport
            transport.add_server_key(paramiko.PKey.from_path(folder / "host_key"))
            transport.set_subsystem_handler("sftp", paramiko.SFTPServer, OneFile)
            transport.start_server(threading.Event(), server)

        threading.Thread(target=serve, daemon=True).start()
        (folder / "password").write_text(password + "\n")
        (folder / "local").write_bytes(DATA)
        identity = keys.identity_file if quirk == "refuses the key" else None
        try:
            with connect(
                keys.destination(identity_file=identity, password_file=folder / "password")
            ) as remote:
                yield remote, server
        finally:
            transports[0].close()


@pytest.mark.parametrize(
    "quirk", [None, "prompts", "refuses the key", "takes files away", "empties on open", "cannot seek"]
)
def test_password_login_and_upload(tmp_path, quirk):
    with odd_server(tmp_path, quirk) as (remote, server):
        remote.upload(tmp_path / "local", "a.ryde", resume=True)
    assert server.content == DATA


def test_wrong_password_is_not_shown(tmp_path):
    with (
        pytest.raises(Retryable, match="refused the login") as failure,
        odd_server(tmp_path, None, "hunter2"),
    ):
        pass
    assert "hunter2" not in str(failure.value)


def test_failed_write_that_leaves_the_right_size(tmp_path):
    with odd_server(tmp_path, "fails one write") as (remote, server), pytest.raises(Retryable, match="store"):
        remote.upload(tmp_path / "local", "a.ryde")
    assert len(server.content) == len(DATA)


def test_confirmed_but_short_file(tmp_path):
    with odd_server(tmp_path, "drops the tail") as (remote, _), pytest.raises(Retryable, match="499999 of"):
        remote.upload(tmp_path / "local", "a.ryde")


def test_short_reads_are_completed(tmp_path):
    with odd_server(tmp_path, "reads short") as (remote, _):
        assert remote.fetch_receipt("r", len(DATA)) == DATA[:200_000]


def test_lost_connection_names_the_file(tmp_path):
    with (
        odd_server(tmp_path, "hangs up") as (remote, _),
        pytest.raises(Retryable, match=r"failed during the upload of a\.ryde: "),
    ):
        remote.upload(tmp_path / "local", "a.ryde")


def test_broken_answer_is_not_blamed_on_the_network(tmp_path):
    with (
        odd_server(tmp_path, "answers a read with OK") as (remote, _),
        pytest.raises(Retryable, match=r"during the download of r: .*; tell the server's operator$"),
    ):
        remote.fetch_receipt("r", 100)
