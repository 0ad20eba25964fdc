"""The built-in listener, with our client, OpenSSH's and paramiko's."""

import gc
import logging
import os
import random
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import paramiko
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rdexfer.config import Depositor, Destination, Listener
from rdexfer.durable import durable_write
from rdexfer.errors import ConfigError, Retryable
from rdexfer.transport import connect, packets
from rdexfer.transport.keys import generate_ssh_key, known_hosts_line
from rdexfer.transport.packets import Packet, PacketStream, ProtocolError, Type, string, uint32
from rdexfer.transport.sftp_server.connection import MAX_SESSIONS
from rdexfer.transport.sftp_server.failure_log import FailureLog
from rdexfer.transport.sftp_server.listener import SftpListener
from rdexfer.transport.sftp_server.repeat_filter import RepeatFilter
from rdexfer.transport.sftp_server.subsystem import MAX_HANDLES, Subsystem
from tests.support import free_port, need, wait_for
from tests.support.fuzzing import fuzz
from tests.support.sshd import HOST, Proxy, run_sftp

MIB = 1024**2
DATA = random.Random(3).randbytes(9 * MIB + 5)
NOBODY = ["0" * 40]


class Site:
    """A listener with the depositors acme and other."""

    def __init__(self, folder, stack, quota_bytes=100 * MIB, port=None, **limits):
        self.folder, self.stack, self.port = folder, stack, port or free_port()
        self.inbox, self.receipts = folder / "acme/inbox", folder / "acme/receipts"
        self.local, self.known_hosts = folder / "local", folder / "known_hosts"
        self.local.write_bytes(DATA)
        self.receipts.mkdir(parents=True)
        (self.receipts / "r").write_bytes(b"receipt")
        self.host_key = generate_ssh_key(folder / "host", "")
        self.trust(self.port)
        self.depositors = {name: self.depositor(name, quota_bytes) for name in ("acme", "other")}
        self.settings = Listener(port=self.port, host_key_file=folder / "host", **limits)
        self.listener = SftpListener(self.settings, self.depositors)
        self.listener.start()
        stack.callback(self.listener.stop)

    def trust(self, port):
        self.known_hosts.write_text(known_hosts_line(HOST, port, self.host_key) + "\n")

    def depositor(self, name, quota_bytes):
        generate_ssh_key(self.folder / f"{name}.key", name)
        paths = {"inbox": self.folder / name / "inbox", "authorized_keys": self.folder / f"{name}.key.pub"}
        return Depositor(signers=NOBODY, tlds=["example"], quota_bytes=quota_bytes, **paths)

    def connect(self, user="acme", port=None):
        route = {"host": HOST, "port": port or self.port, "user": user, "remote_dir": "inbox"}
        keys = {"identity_file": self.folder / "acme.key", "known_hosts": self.known_hosts}
        return connect(Destination(peer="rdexfer", recipients=NOBODY, **route, **keys))

    def admits(self, user="acme"):
        with suppress(Retryable), self.connect(user):
            return True
        return False

    def key(self, name):
        return paramiko.PKey.from_path(self.folder / f"{name}.key")

    def socket(self, source=HOST):
        return self.stack.enter_context(socket.create_connection((HOST, self.port), 30, (source, 0)))

    def transport(self, login=True):
        transport = self.stack.enter_context(paramiko.Transport(self.socket()))
        transport.start_client()
        if login:
            transport.auth_publickey("acme", self.key("acme"))
        return transport

    def sftp(self):
        return self.transport().open_sftp_client()

    def stored(self):
        return {path.name: path.read_bytes() for path in self.inbox.iterdir()}


@pytest.fixture
def serve(tmp_path):
    with ExitStack() as stack:
        yield lambda **limits: Site(tmp_path, stack, **limits)


@pytest.fixture
def site(serve):
    return serve()


def await_close(sock):
    with suppress(ConnectionError):
        while sock.recv(65536):
            pass


def test_our_client_uploads_and_fetches(site):
    with site.connect() as remote:
        remote.probe()
        remote.upload(site.local, "a.ryde")
        remote.upload(site.local, "a.ryde")
        assert remote.fetch_receipt("r", 100) == b"receipt"
        assert remote.fetch_receipt("absent", 100) is None
    assert site.stored() == {"a.ryde": DATA}


@pytest.mark.parametrize(("hole", "most_sent"), [(False, 2 * MIB), (True, 6 * MIB)])
def test_our_client_resumes_without_reading_back(site, hole, most_sent):
    site.inbox.mkdir()
    left = DATA[: 5 * MIB] + bytes(9) + DATA[5 * MIB + 9 : 8 * MIB] if hole else DATA[: 8 * MIB]
    (site.inbox / "a.ryde.part").write_bytes(left)
    with Proxy(site.port) as proxy:
        site.trust(proxy.port)
        with site.connect(port=proxy.port) as remote:
            remote.upload(site.local, "a.ryde", resume=True)
    assert site.stored() == {"a.ryde": DATA}
    assert proxy.sent < most_sent
    assert proxy.received < 20_000


def test_openssh_client(site):
    site.inbox.mkdir()
    (site.inbox / "half").write_bytes(DATA[:MIB])
    commands = ["ls -l", "cd inbox", f"put -pf {site.local} a", "rename a b", f"reput {site.local} half"]
    commands += [f"put {site.local} c", "rm c", "ls -l", f"get ../receipts/r {site.folder}/got"]
    result = run_sftp(site.port, "acme", site.folder / "acme.key", site.known_hosts, *commands)
    assert (result.returncode, result.stderr) == (0, "")
    assert "receipts" in result.stdout and str(len(DATA)) in result.stdout
    assert site.stored() == {"b": DATA, "half": DATA}
    assert (site.folder / "got").read_bytes() == b"receipt"


def test_file_is_synced_on_close_and_a_failure_is_reported(site, monkeypatch):
    def fail(_descriptor):
        raise OSError(5, "Input/output error")

    sftp, synced = site.sftp(), []
    file = sftp.open("inbox/a", "w")
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    file.close()
    assert synced == [(site.inbox / "a").stat().st_ino, site.inbox.stat().st_ino]
    monkeypatch.setattr(os, "fsync", fail)
    with site.connect() as remote, pytest.raises(Retryable, match="Input/output error"):
        remote.upload(site.local, "b")


def test_depositor_is_confined(site):
    sftp = site.sftp()
    (site.inbox / "mine").write_bytes(b"mine")
    (site.inbox / "link").symlink_to(site.local)
    (site.receipts / "link").symlink_to(site.local)
    os.mkfifo(site.inbox / "fifo")
    before = set(site.folder.rglob("*"))
    unwritable = [
        "x/y",
        "/",
        "link",
        "fifo",
        "inbox",
        "receipts",
        "receipts/r",
        "receipts/new",
        "inbox/a/b",
        "../other/inbox/x",
        "inbox/../../acme/inbox/mine",
    ]
    for path in [*unwritable, "inbox/link", "inbox/fifo", "inbox/a\nb", b"inbox/\xff", "inbox/" + "n" * 300]:
        for attempt in (lambda p: sftp.open(p, "w"), sftp.remove, lambda p: sftp.rename("inbox/mine", p)):
            with pytest.raises(OSError) as failure:
                attempt(path)
            assert str(site.folder) not in str(failure.value)
    for path in ["inbox/mine", "mine", "receipts/link", "receipts/../../local", str(site.local)]:
        with pytest.raises(OSError):
            sftp.open(path)
    for attempt in [
        lambda: sftp.open("inbox/mine", "r+").read(1),
        lambda: sftp.open("inbox/mine", "wx"),
        lambda: sftp.mkdir("inbox/d"),
        lambda: sftp.rmdir("inbox"),
        lambda: sftp.symlink("/", "inbox/s"),
        lambda: sftp.rename("receipts/r", "inbox/r"),
        lambda: sftp.truncate("inbox/mine", 10**12),
        lambda: sftp.truncate("inbox/link", 0),
        lambda: sftp.truncate("inbox/absent", 0),
        lambda: sftp.truncate("receipts/r", 0),
        lambda: sftp.open("receipts/r").truncate(0),
    ]:
        with pytest.raises(OSError):
            attempt()
    sftp.chmod("inbox/mine", 0o4777)
    assert not (site.inbox / "mine").stat().st_mode & 0o4111
    assert (sftp.listdir("/.."), sftp.listdir("inbox")) == (["inbox", "receipts"], ["mine"])
    assert set(site.folder.rglob("*")) == before
    assert (site.local.read_bytes(), (site.inbox / "mine").read_bytes()) == (DATA, b"mine")


def test_the_login_folder_is_the_depositors_own_inbox(site):
    sftp = site.sftp()
    for path in "a.part", "/b", "inbox/../../local", "inbox/receipts":
        with sftp.open(path, "w") as file:
            file.write(b"sent")
    sftp.rename("a.part", "a")
    sftp.remove("b")
    assert site.stored() == {"a": b"sent", "local": b"sent", "receipts": b"sent"}
    assert sorted(sftp.listdir(".")) == ["a", "inbox", "local", "receipts"]
    assert sftp.listdir("inbox") == ["receipts"]
    with pytest.raises(FileNotFoundError):
        sftp.remove("inbox/a")
    assert (sftp.stat("a").st_size, sftp.listdir("receipts")) == (4, ["r"])
    assert site.local.read_bytes() == DATA and not (site.folder / "other").exists()


@pytest.mark.parametrize("attempt", [lambda s: s.open("example/a", "w"), lambda s: s.mkdir("example/a")])
def test_a_wrong_folder_is_explained_to_both_sides(site, caplog, attempt):
    sftp = site.sftp()
    for _ in range(2):
        with pytest.raises(OSError, match="upload into the login folder or /inbox"):
            attempt(sftp)
    assert caplog.text.count("/example/a; it must upload into the login folder or /inbox") == 1


def test_a_size_can_be_set_within_the_quota(serve):
    site = serve(quota_bytes=10)
    sftp = site.sftp()
    file = sftp.open("inbox/a", "w", 0)
    file.write(b"0123456789")
    file.truncate(6)
    assert site.stored() == {"a": b"012345"}
    sftp.truncate("inbox/a", 2)
    file.truncate(10)
    for size in 11, 2**64 - 1:
        with pytest.raises(OSError, match="quota"):
            file.truncate(size)
    assert site.stored() == {"a": b"01" + bytes(8)}


def test_only_sftp_is_offered(site):
    transport = site.transport()
    for attempt in [
        lambda: transport.open_session().invoke_shell(),
        lambda: transport.open_session().exec_command("true"),
        lambda: transport.open_session().invoke_subsystem("other"),
        lambda: transport.open_channel("direct-tcpip", (HOST, site.port), (HOST, 1)),
        lambda: transport.request_port_forward(HOST, 0),
    ]:
        with pytest.raises(paramiko.SSHException):
            attempt()
    assert transport.open_sftp_client().listdir("receipts") == ["r"]


def test_who_may_log_in(site):
    keys = site.folder / "acme.key.pub"
    line = keys.read_text()
    assert [site.admits(user) for user in ("acme", "other", "stranger")] == [True, False, False]
    for text, admitted in [
        (f"#{line}", False),
        (f'from="192.0.2.1" {line}', False),
        (f"restrict {line}", True),
    ]:
        keys.write_text("nonsense\n" + text)
        assert site.admits() == admitted
    keys.unlink()
    assert not site.admits()
    with pytest.raises(paramiko.BadAuthenticationType):
        site.transport(login=False).auth_password("acme", "")


def test_listed_key_without_its_private_half_is_refused(site):
    key = site.key("acme")
    key.sign_ssh_data = site.key("other").sign_ssh_data
    transport = site.transport(login=False)
    with pytest.raises(paramiko.AuthenticationException):
        transport.auth_publickey("acme", key)
    with pytest.raises(paramiko.SSHException):
        transport.open_session(timeout=5)


def test_login_attempts_are_limited(serve):
    site = serve(max_login_attempts=3)
    for failures, open_afterwards in [(2, True), (3, False)]:
        transport = site.transport(login=False)
        with pytest.raises(paramiko.BadAuthenticationType):
            transport.auth_none("acme")
        for _ in range(failures):
            with pytest.raises(paramiko.AuthenticationException):
                transport.auth_publickey("acme", site.key("other"))
        assert transport.is_active() == open_afterwards


def failure(caplog):
    """Wait for the one line about a failed connection, and return it."""
    [line] = wait_for(lambda: [line for line in caplog.messages if " failed at " in line], "the log line")
    assert line.isprintable()
    return line


@pytest.mark.parametrize(
    ("options", "logged"),
    [
        (
            ["KexAlgorithms=diffie-hellman-group14-sha1"],
            ["at the key exchange", "client offers diffie-hellman-group14-sha1;", "curve25519-sha256,"],
        ),
        (["HostKeyAlgorithms=ssh-rsa"], ["client offers ssh-rsa; rdexfer offers ssh-ed25519"]),
        (["Ciphers=aes128-cbc"], ["client offers aes128-cbc; rdexfer offers aes128-gcm@openssh.com"]),
        (["UserKnownHostsFile=none"], ["at the key exchange", "trusts the host key ssh-ed25519 SHA256:"]),
        (["PubkeyAuthentication=no"], ["at the login", "client tried none; rdexfer offers publickey"]),
        (["User=other"], ["other at 127.0.0.1", "publickey ssh-ed25519 (SHA256:", "not in authorized_keys"]),
        (["User=stranger"], ["at the login", "no such depositor"]),
        ([], ["at the start of SFTP", 'the command "scp"; rdexfer offers only SFTP']),
    ],
)
def test_a_failed_connection_is_logged_with_its_cause(site, caplog, options, logged):
    usual = [f"UserKnownHostsFile={site.known_hosts}", "User=acme", f"IdentityFile={site.folder}/acme.key"]
    usual += ["BatchMode=yes", "IdentitiesOnly=yes", "IdentityAgent=none", f"Port={site.port}"]
    command = [need("ssh"), "-F", "none", *(f"-o{option}" for option in options + usual), HOST, "scp -t ."]
    assert subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=60).returncode
    line = failure(caplog)
    for part in ["(SSH-2.0-OpenSSH_", *logged]:
        assert part in line


def test_a_login_that_works_with_its_second_key_logs_no_failure(site, caplog):
    transport = site.transport(login=False)
    unsupported = site.key("other")
    unsupported.get_name = lambda: "sk-ssh-ed25519@openssh.com"
    with pytest.raises(paramiko.AuthenticationException):
        transport.auth_publickey("acme", unsupported)
    transport.auth_publickey("acme", site.key("acme"))
    assert transport.open_sftp_client().listdir("receipts") == ["r"]
    site.listener.stop()
    assert not [record for record in caplog.records if record.levelname != "INFO"]


def test_a_clients_text_stays_text_and_its_password_is_not_logged(site, caplog):
    transport = site.stack.enter_context(paramiko.Transport(site.socket()))
    transport.local_version = "SSH-2.0-\x1b[2J%s" + "v" * 5000
    transport.start_client()
    with pytest.raises(paramiko.BadAuthenticationType):
        transport.auth_password("a\nforged" + "u" * 5000, "hunter2")
    transport.close()
    line = failure(caplog)
    assert r"a\nforged" in line and r"SSH-2.0-\x1b[2J%s" in line and "tried password;" in line
    assert "hunter2" not in line and len(line) < 1000


def test_another_protocol_is_logged_and_a_health_check_is_not(site, caplog):
    for sent in b"", b"GET / HTTP/1.1\r\n\r\n":
        sock = site.socket()
        sock.sendall(sent)
        sock.shutdown(socket.SHUT_WR)
        await_close(sock)
    assert "failed at the version exchange" in failure(caplog)


def test_failures_are_logged_at_a_limited_rate(caplog):
    now = 1000
    failures = FailureLog(lambda: now)
    for address in ["scanner"] * 100 + ["depositor"] + [f"other {n}" for n in range(100)]:
        failures.write(address, address)
    assert caplog.messages[:6] == ["scanner"] * 5 + ["depositor"]
    now += 59
    failures.tick()
    assert len(caplog.messages) == 60
    now += 1
    failures.write("scanner", "again")
    assert caplog.messages[60:] == ["141 more failed SFTP connections were not logged", "again"]


def test_connections_are_limited(serve):
    site = serve(max_connections=3, max_connections_per_address=2)
    sockets = [site.socket(source) for source in (HOST, HOST, HOST, "127.0.0.2", "127.0.0.3")]
    assert [sock.recv(4) for sock in sockets] == [b"SSH-", b"SSH-", b"", b"SSH-", b""]
    sockets[0].close()
    wait_for(site.admits, "a free place")


def test_slow_login_and_idle_session_are_closed(serve, caplog):
    caplog.set_level("INFO", "rdexfer")
    site = serve(login_seconds=2, idle_seconds=0.5)
    silent, idle = site.socket(), site.transport()
    idle.set_keepalive(0.1)
    await_close(silent)
    wait_for(lambda: not idle.is_active(), "the idle connection to close")
    assert "no login within" in caplog.text and "idle for" in caplog.text


def test_sessions_and_handles_are_limited(site):
    transport = site.transport()
    sessions = [transport.open_sftp_client() for _ in range(MAX_SESSIONS)]
    with pytest.raises(paramiko.ChannelException):
        transport.open_session()
    files = [sessions[0].open("receipts/r") for _ in range(MAX_HANDLES)]
    with pytest.raises(OSError, match="files open"):
        sessions[0].open("receipts/r")
    files[0].close()
    assert sessions[0].open("receipts/r").read() == b"receipt"


@pytest.mark.parametrize(
    ("sent", "logged"),
    [
        (b"x" * 200_000, "bytes before the login"),
        (b"SSH-2.0-x\r\n\x7f\xff\xff\xfc....", "SSH packet is larger"),
    ],
    ids=["banner", "packet"],
)
def test_oversized_input_ends_the_connection(site, caplog, sent, logged):
    sock = site.socket()
    with suppress(ConnectionError):
        sock.sendall(sent)
    await_close(sock)
    assert logged in caplog.text and "Traceback" not in caplog.text
    assert site.admits()


def test_oversized_sftp_packet_and_overrun_window_end_the_connection(site, caplog):
    site.sftp().sock.send(uint32(packets.MAX_PACKET_BYTES + 1))
    wait_for(lambda: "SFTP packet claims" in caplog.text, "the refusal")
    channel = site.transport().open_session()
    channel.out_window_size = 2**31
    with suppress(OSError, EOFError):
        for _ in range(1000):
            channel.send(bytes(30_000))
    wait_for(lambda: "more than the channel's window" in caplog.text, "the refusal")


def test_quota_holds_across_sessions_and_frees_as_the_agent_clears(serve):
    site = serve(quota_bytes=len(DATA) + MIB)

    def upload(name):
        with site.connect() as remote:
            remote.upload(site.local, name)

    with ThreadPoolExecutor(3) as pool:
        errors = [str(future.exception()) for future in [pool.submit(upload, name) for name in "abc"]]
    assert sum("exceed its quota" in error for error in errors) >= 2
    assert sum(map(len, site.stored().values())) <= len(DATA) + MIB
    for path in site.inbox.iterdir():
        path.unlink()
    upload("d")
    assert site.stored() == {"d": DATA}


def test_quota_counts_holes_and_removed_files_that_are_still_open(serve):
    sftp = serve(quota_bytes=1000).sftp()
    first, second = sftp.open("inbox/a", "w", 0), sftp.open("inbox/b", "w", 0)
    for offset in (1000, 2**62, 2**64 - 2):
        first.seek(offset)
        with pytest.raises(OSError, match="quota"):
            first.write(b"x")
    first.seek(999)
    first.write(b"x")
    sftp.remove("inbox/a")
    with pytest.raises(OSError, match="quota"):
        second.write(b"x")
    first.close()
    second.write(b"x")
    assert sftp.stat("inbox/b").st_size == 1


def test_file_count_is_limited(serve):
    sftp = serve(max_inbox_files=2).sftp()
    for name in "aba":
        sftp.open(f"inbox/{name}", "w").close()
    with pytest.raises(OSError, match="limit of 2 files"):
        sftp.open("inbox/c", "w")
    sftp.remove("inbox/a")
    sftp.open("inbox/c", "w").close()
    assert sorted(sftp.listdir("inbox")) == ["b", "c"]


def test_file_that_the_agent_took_is_out_of_reach(site):
    sftp = site.sftp()
    file = sftp.open("inbox/a", "w", 0)
    sftp.rename("inbox/a", "inbox/b")
    file.write(b"signed")
    (site.inbox / "b").rename(site.folder / "taken")
    with pytest.raises(OSError, match="left the inbox"):
        file.write(b"changed")
    with pytest.raises(OSError, match="left the inbox"):
        file.truncate(1)
    assert (site.folder / "taken").read_bytes() == b"signed"


def test_reload(site):
    transport = site.transport()
    file = transport.open_sftp_client().open("inbox/a", "w", 0)
    site.listener.update({"acme": site.depositors["acme"].model_copy(update={"quota_bytes": 1})})
    with pytest.raises(OSError, match="quota of 1 bytes"):
        file.write(b"xx")
    site.listener.update({"renamed": site.depositors["acme"]})
    wait_for(lambda: not transport.is_active(), "the removed depositor to be disconnected")
    assert (site.admits("acme"), site.admits("renamed")) == (False, True)


def test_start_failures(site):
    with pytest.raises(Retryable, match="cannot listen"):
        SftpListener(site.settings, {}).start()
    with pytest.raises(ConfigError, match="cannot use the SSH key"):
        SftpListener(site.settings.model_copy(update={"host_key_file": site.known_hosts}), {}).start()


def test_nothing_leaks(tmp_path):
    def in_use():
        return set(threading.enumerate()), set(os.listdir("/proc/self/fd"))

    port = free_port()  # first, since its reservation takes a descriptor
    gc.collect()
    threads, descriptors = in_use()
    with ExitStack() as stack:
        site = Site(tmp_path, stack, port=port)
        assert [site.admits(user) for user in ("acme", "stranger") * 3] == [True, False] * 3
        site.socket().sendall(b"SSH-2.0-unfinished\r\n")
        sftp = site.sftp()
        held = sftp.open("inbox/a", "w"), sftp.open("receipts/r")
        assert site.listener.alive
        site.listener.stop()
        assert held and not site.listener.alive
    wait_for(lambda: in_use()[0] <= threads and in_use()[1] <= descriptors, "threads and descriptors", 10)


class Script(PacketStream):
    def __init__(self, requests):
        self.requests, self.answers = [bytes([Type.INIT]), *requests], []

    def receive(self):
        if not self.requests:
            raise EOFError
        return Packet(self.requests.pop(0))

    def send(self, kind, *_fields):
        self.answers.append(kind)


def test_any_requests_are_answered_or_end_the_session(site):
    paths = st.sampled_from(["inbox/a", "inbox/b", "receipts/r", "/", "inbox", "//inbox/..", "inbox/\0"])
    words = st.sampled_from([bytes(8), packets.RANGE_DIGEST, packets.POSIX_RENAME, packets.FSYNC])
    numbers = st.sampled_from([0, 1, 26, 63, 2**31, 2**32 - 1]).map(uint32)
    fields = st.lists((paths | words).map(string) | numbers | st.binary(max_size=9), max_size=6)
    requests = st.builds(lambda t, f: bytes([t]) + uint32(1) + b"".join(f), st.sampled_from(Type), fields)
    opening = bytes([Type.OPEN]) + uint32(0) + string("inbox/a") + uint32(26)
    site.inbox.mkdir()
    inbox = site.listener._accounts["acme"].inbox

    @fuzz
    @given(st.lists(requests, max_size=5))
    def check(sent):
        script = Script([opening, *sent])
        with pytest.raises((EOFError, ProtocolError)):
            Subsystem("acme", inbox, site.receipts, lambda _tld: True).serve(script)
        assert script.answers[:2] == [Type.VERSION, Type.HANDLE]
        assert (site.receipts / "r").read_bytes() == b"receipt"

    check()


def test_each_unusable_line_of_authorized_keys_is_logged_once(site, caplog):
    listed = site.folder / "acme.key.pub"
    key = listed.read_text()
    listed.write_text(f"garbage\n{key}")
    assert site.admits()
    assert site.admits()
    listed.write_text(f'garbage\nfrom="192.0.2.1" {key}')
    assert not site.admits()
    assert not site.admits()
    first, second = [message for message in caplog.messages if "ignoring a line" in message]
    assert first.endswith("garbage")
    assert 'from="192.0.2.1"' in second
    wait_for(lambda: "listed there with an unsupported option" in caplog.text, "the refusal")


def test_repeated_warning_returns_after_an_hour():
    repeats = RepeatFilter(iter([0, 3599, 3600, 3601]).__next__)
    record = logging.makeLogRecord({"msg": "again"})
    assert [repeats.filter(record) for _ in range(4)] == [True, False, True, False]


def test_a_depositor_sees_only_the_receipts_of_its_own_tlds(site):
    own, other = (f"{tld}_2026-03-01_full_S1_R0.receipt" for tld in ("example", "co.example"))
    (site.receipts / "r").unlink()
    for name in own, other:
        (site.receipts / name).write_bytes(b"receipt")
    sftp = site.sftp()
    with durable_write(site.receipts / other):
        assert sftp.listdir("receipts") == [own]
        for name in set(os.listdir(site.receipts)) - {own}:
            for request in sftp.open, sftp.stat, sftp.lstat:
                with pytest.raises(FileNotFoundError):
                    request(f"receipts/{name}")
    assert sftp.open(f"receipts/{own}").read() == b"receipt"

    site.listener.update({"acme": site.depositors["acme"].model_copy(update={"tlds": ("co.example",)})})
    assert sftp.listdir("receipts") == [other]
