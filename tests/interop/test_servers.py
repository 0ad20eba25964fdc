"""The registry's SFTP client against real servers. What is marked `interop` runs under `make interop`."""

import random
import subprocess
from contextlib import ExitStack

import pytest

from rdexfer.errors import Retryable
from rdexfer.transport import connect
from rdexfer.transport.keys import generate_ssh_key
from tests.interop.servers import AsyncSsh, OpenSsh, ProFtpd, Rclone, output_of
from tests.support import need
from tests.support.sshd import Proxy

MIB = 1024**2
DATA = random.Random(3).randbytes(8 * MIB + 17)
SERVERS = [OpenSsh, ProFtpd, Rclone, AsyncSsh]
KEY, PASSWORD, PROMPT = "publickey", "password", "keyboard-interactive"
TWO_STEPS = [f"{KEY},{PASSWORD}", f"{PASSWORD},{KEY}", f"{KEY},{PROMPT}", f"{PROMPT},{KEY}"]

every_server = pytest.mark.parametrize("kind", SERVERS)
both_namings = pytest.mark.parametrize(
    "temporary_names", [False, pytest.param(True, marks=pytest.mark.interop)], ids=["direct", "temporary"]
)


def logins():
    """Each server with each way to log in that it has. Those of asyncssh, the cheapest, run in CI."""
    for kind in SERVERS:
        for methods in [KEY, PASSWORD] if kind is Rclone else [KEY, PASSWORD, PROMPT, *TWO_STEPS]:
            yield pytest.param(kind, methods, marks=[] if kind is AsyncSsh else pytest.mark.interop)


@pytest.fixture
def serve(tmp_path):
    with ExitStack() as stack:

        def start(kind, methods=KEY, config="", **options):
            server = kind(tmp_path / "server", methods, **options)
            server.config = config
            return stack.enter_context(server)

        yield start


@pytest.fixture
def local(tmp_path):
    path = tmp_path / "local"
    path.write_bytes(DATA)
    return path


def send(destination, local, **options):
    with connect(destination) as remote:
        remote.upload(local, "a.ryde", **options)


def stored(folder):
    return {path.name: path.read_bytes() == DATA for path in folder.iterdir()}


def logs_in(server, **settings):
    """Tell whether a file of the server can be read, which shows that the login is complete."""
    (server.home / "r").write_bytes(b"receipt")
    with connect(server.destination(receipts_dir=".", **settings)) as remote:
        return remote.fetch_receipt("r", 100) == b"receipt"


def cut_upload(server, local, **settings):
    """Cut an upload near its end and retry it. Return the bytes that the retry sent."""
    with Proxy(server.port, cut_after=7 * MIB) as proxy:
        server.trust(proxy.port)
        destination = server.destination(port=proxy.port, stall_seconds=20, **settings)
        with pytest.raises(Retryable, match=r"connection to .*\(SSH-2\.0-.* failed"):
            send(destination, local)
        proxy.cut_after, proxy.sent = None, 0
        send(destination, local, resume=True)
    return proxy.sent


@every_server
@both_namings
def test_upload_overwrite_and_receipts(serve, local, tmp_path, kind, temporary_names):
    server = serve(kind)
    (tmp_path / "longer").write_bytes(DATA[::-1] + b"more")
    settings = {"remote_dir": "in/box", "receipts_dir": "out", "temporary_names": temporary_names}
    with connect(server.destination(**settings)) as remote:
        remote.probe()
        remote.upload(tmp_path / "longer", "a.ryde")
        assert (server.home / "in/box/a.ryde").read_bytes() == DATA[::-1] + b"more"
        remote.upload(local, "a.ryde")
        assert stored(server.home / "in/box") == {"a.ryde": True}

        assert remote.fetch_receipt("r", MIB) is None
        (server.home / "out").mkdir()
        assert remote.fetch_receipt("r", MIB) is None
        for size in (0, 700, MIB):
            (server.home / f"out/r{size}").write_bytes(DATA[:size])
            assert remote.fetch_receipt(f"r{size}", MIB) == DATA[:size]


@every_server
@both_namings
def test_cut_upload_is_finished_by_the_next_attempt(serve, local, kind, temporary_names):
    server = serve(kind)
    sent = cut_upload(server, local, temporary_names=temporary_names)
    assert stored(server.home) == {"a.ryde": True}
    if kind is not Rclone:  # without a cache, it can only write a file from its start
        assert sent < len(DATA) - MIB


@pytest.mark.interop
@pytest.mark.parametrize("temporary_names", [False, True])
@pytest.mark.parametrize(
    "config",
    ["AllowOverwrite off", "HiddenStores on", "<Limit READ>\nDenyAll\n</Limit>"],
    ids=["no overwrite", "hidden stores", "no read"],
)
def test_cut_upload_to_a_restricted_proftpd(serve, local, config, temporary_names):
    server = serve(ProFtpd, config=config)
    cut_upload(server, local, temporary_names=temporary_names)
    assert stored(server.home) == {"a.ryde": True}


@pytest.mark.interop
@pytest.mark.parametrize("temporary_names", [False, True])
def test_cut_upload_to_rclone_with_a_cache(serve, local, temporary_names):
    server = serve(Rclone, config="--vfs-cache-mode writes --vfs-write-back 0s")
    cut_upload(server, local, temporary_names=temporary_names)
    assert stored(server.home) == {"a.ryde": True}


@pytest.mark.parametrize(("kind", "methods"), list(logins()))
def test_login(serve, tmp_path, kind, methods):
    server = serve(kind, methods)
    assert logs_in(server, password_file=server.password_file)

    (tmp_path / "wrong").write_text("hunter2")
    generate_ssh_key(tmp_path / "stranger", "")
    wrong = {"identity_file": tmp_path / "stranger", "password_file": server.password_file}
    if not methods.endswith(KEY):
        wrong = {"password_file": tmp_path / "wrong"}
    with pytest.raises(Retryable, match=r"\(SSH-2\.0-.*refused the login.*the server offers") as failure:
        logs_in(server, **wrong)
    assert "hunter2" not in str(failure.value)
    assert ("which was accepted" in str(failure.value)) == (methods in TWO_STEPS)


@pytest.mark.parametrize(
    "kind", [AsyncSsh, *(pytest.param(kind, marks=pytest.mark.interop) for kind in SERVERS[:3])]
)
def test_password_after_a_refused_key(serve, tmp_path, kind):
    server = serve(kind, f"{KEY} {PASSWORD}")
    generate_ssh_key(tmp_path / "stranger", "")
    assert logs_in(server, identity_file=tmp_path / "stranger", password_file=server.password_file)


@pytest.mark.interop
@every_server
@pytest.mark.parametrize("key_type", ["rsa", "ecdsa"])
def test_other_key_types(tmp_path, kind, key_type):
    server = kind(tmp_path)
    server.identity_file = tmp_path / key_type
    subprocess.run(
        [need("ssh-keygen"), "-q", "-t", key_type, "-N", "", "-f", server.identity_file], check=True
    )
    server.authorized_keys.write_text(output_of(need("ssh-keygen"), "-y", "-f", server.identity_file))
    with server:
        assert logs_in(server)


def test_missing_second_credential_is_named(serve):
    with pytest.raises(Retryable, match="accepted; the server then wants password; no password_file is set"):
        logs_in(serve(AsyncSsh, f"{KEY},{PASSWORD}"))


def test_gcm_needs_no_common_mac(serve):
    assert logs_in(
        serve(AsyncSsh, encryption_algs=["aes256-gcm@openssh.com"], mac_algs=["umac-64@openssh.com"])
    )
