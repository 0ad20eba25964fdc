"""The SFTP client against real OpenSSH."""

import filecmp
import os
import random
import subprocess
import threading
from contextlib import ExitStack

import pytest

from rdexfer.errors import ConfigError, Retryable, Stopping
from rdexfer.transport import connect
from rdexfer.transport.keys import generate_ssh_key, known_hosts_line, ssh_fingerprint
from tests.support import free_port, need, wait_for
from tests.support.sshd import Proxy, Sshd

MIB = 1024**2
DATA = random.Random(1).randbytes(12 * MIB + 17)


@pytest.fixture
def serve(tmp_path):
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(Sshd(tmp_path / "sshd", **options))


@pytest.fixture
def sshd(serve):
    return serve()


@pytest.fixture
def proxy(sshd):
    with Proxy(sshd.port) as proxy:
        sshd.trust(proxy.port)
        yield proxy


@pytest.fixture
def local(tmp_path):
    path = tmp_path / "local"
    path.write_bytes(DATA)
    return path


def send(destination, local, **options):
    with connect(destination) as remote:
        remote.upload(local, "a.ryde", **options)


def probe(destination):
    with connect(destination) as remote:
        remote.probe()


def stored(folder):
    return {path.name: path.read_bytes() == DATA for path in folder.iterdir()}


def keygen(*arguments):
    subprocess.run([need("ssh-keygen"), "-q", *arguments], check=True, capture_output=True)


@pytest.mark.parametrize("temporary_names", [False, True])
def test_upload_creates_the_folder_and_replaces_a_longer_file(sshd, local, tmp_path, temporary_names):
    (tmp_path / "longer").write_bytes(DATA + b"more")
    seen = []
    with connect(sshd.destination(remote_dir="a/b", temporary_names=temporary_names)) as remote:
        remote.upload(tmp_path / "longer", "a.ryde")
        remote.upload(local, "a.ryde", progress=seen.append)
    assert stored(sshd.home / "a/b") == {"a.ryde": True}
    assert sum(seen) == len(DATA)


def test_server_that_allows_only_open_write_and_close(serve, local):
    sshd = serve(sftp_options="-p open,write,close")
    (sshd.home / "a.ryde").write_bytes(b"stale")
    probe(sshd.destination())
    send(sshd.destination(), local, resume=True)
    assert stored(sshd.home) == {"a.ryde": True}


def test_plain_rename_replaces_an_existing_name(serve, local):
    sshd = serve(sftp_options="-P posix-rename")
    (sshd.home / "a.ryde").write_bytes(b"old")
    send(sshd.destination(temporary_names=True), local)
    assert stored(sshd.home) == {"a.ryde": True}


def test_forbidden_rename_names_the_setting_and_destroys_nothing(serve, local):
    sshd = serve(sftp_options="-P rename,posix-rename")
    (sshd.home / "a.ryde").write_bytes(b"old")
    with pytest.raises(Retryable, match="temporary_names = false"):
        send(sshd.destination(temporary_names=True), local)
    assert (sshd.home / "a.ryde").read_bytes() == b"old"


@pytest.mark.parametrize("request_name", ["open", "write", "close"])
def test_refused_request_is_a_failure(serve, local, request_name):
    with pytest.raises(Retryable, match=r"refused to store a\.ryde: Permission denied"):
        send(serve(sftp_options=f"-P {request_name}").destination(), local)


def test_only_the_last_write_failing_is_noticed_without_stat(serve, local, tmp_path):
    # prlimit counts bytes, where each shell's ulimit has its own unit.
    server = f"{need('prlimit')} --fsize={len(DATA) - 1} {need('/usr/lib/openssh/sftp-server')}"
    sshd = serve(config=f"ForceCommand trap '' XFSZ; {server} -d {tmp_path}/sshd/home -P stat,fstat")
    with pytest.raises(Retryable, match="refused to store"):
        send(sshd.destination(), local)
    assert (sshd.home / "a.ryde").stat().st_size == len(DATA) - 1


@pytest.mark.parametrize("temporary_names", [False, True])
def test_cut_upload_resumes(sshd, proxy, local, temporary_names):
    destination = sshd.destination(port=proxy.port, temporary_names=temporary_names)
    proxy.cut_after = 10 * MIB
    with pytest.raises(Retryable, match=r"connection to .* failed"):
        send(destination, local)
    assert stored(sshd.home) == {"a.ryde.part" if temporary_names else "a.ryde": False}
    proxy.sent, seen = 0, []
    send(destination, local, resume=True, progress=seen.append)
    assert stored(sshd.home) == {"a.ryde": True}
    assert proxy.sent < 6 * MIB
    assert sum(seen) == len(DATA)


@pytest.mark.parametrize(
    "left",
    [DATA[: 5 * MIB] + bytes(100) + DATA[5 * MIB + 100 : 11 * MIB], DATA[::-1], DATA + b"x", DATA, b"", None],
    ids=["hole", "another file", "longer", "whole", "empty", "absent"],
)
def test_resume_trusts_nothing_it_has_not_compared(sshd, local, left):
    if left is not None:
        (sshd.home / "a.ryde").write_bytes(left)
    send(sshd.destination(), local, resume=True)
    assert stored(sshd.home) == {"a.ryde": True}


def test_stalled_upload_ends_and_leaves_no_thread(sshd, proxy, local):
    proxy.stall_after = MIB
    seen = []
    with pytest.raises(Retryable, match=r"stalled.*stall_seconds"):
        send(sshd.destination(port=proxy.port, stall_seconds=1), local, progress=seen.append)
    assert 0 in seen
    assert not [t for t in threading.enumerate() if t.name == "sftp-client" or "paramiko" in repr(t)]


def test_progress_can_stop_a_stalled_upload(sshd, proxy, local):
    def stop_once_stalled(_done):
        if proxy.faults:
            raise Stopping("stop")

    proxy.stall_after = MIB
    with pytest.raises(Stopping):
        send(sshd.destination(port=proxy.port), local, progress=stop_once_stalled)


@pytest.mark.parametrize("after", [0, 200], ids=["banner", "key exchange"])
def test_silent_server_ends_the_login(sshd, proxy, after):
    proxy.stall_after = after
    with pytest.raises(Retryable, match="connect_seconds"):
        probe(sshd.destination(port=proxy.port, connect_seconds=0.5))


def test_subsystem_that_never_answers(serve):
    with pytest.raises(Retryable, match="connect_seconds"):
        probe(serve(config="ForceCommand cat >/dev/null; true").destination(connect_seconds=1))


def test_login_script_that_prints_is_named(serve):
    with pytest.raises(Retryable, match="SFTP packet claims"):
        probe(serve(config="ForceCommand echo welcome; cat").destination())


def test_killed_server_and_closed_port(sshd, local):
    with connect(sshd.destination()) as remote:
        sshd.kill()
        for _ in range(2):
            with pytest.raises(Retryable, match="connection to"):
                remote.upload(local, "a.ryde")
    with pytest.raises(Retryable, match="Connection refused"):
        probe(sshd.destination())
    sshd.restart()
    send(sshd.destination(), local)
    assert stored(sshd.home) == {"a.ryde": True}


def test_host_key_is_never_taken_on_trust(sshd, tmp_path):
    ours = known_hosts_line(sshd.host, sshd.port, sshd.host_public_key)
    other = known_hosts_line(sshd.host, sshd.port, generate_ssh_key(tmp_path / "other", ""))
    for text, verdict in [
        (known_hosts_line(sshd.host, free_port(), sshd.host_public_key), "is unknown"),
        (other, "has changed"),
        (f"{ours}\n@revoked * {sshd.host_public_key}", "is unknown"),
        (f"@cert-authority {ours}", "is unknown"),
    ]:
        sshd.known_hosts.write_text(text)
        with pytest.raises(Retryable, match=verdict) as failure:
            probe(sshd.destination())
        assert ssh_fingerprint(sshd.host_public_key) in str(failure.value)
        assert sshd.known_hosts.read_text() == text
    assert "Accepted" not in sshd.log.read_text()

    sshd.known_hosts.write_text(f"{other}\n{ours}\n")
    keygen("-H", "-f", sshd.known_hosts)
    probe(sshd.destination())
    assert "Accepted" in sshd.log.read_text()


@pytest.mark.parametrize("kind", [["rsa", "-b", "2048"], ["ecdsa"], ["ed25519"]], ids=lambda kind: kind[0])
def test_key_types_and_passphrases(serve, tmp_path, local, kind):
    host, identity, passphrase = tmp_path / "host", tmp_path / "identity", tmp_path / "passphrase"
    keygen("-t", *kind, "-N", "", "-f", host)
    keygen("-t", *kind, "-N", "open sesame", "-a", "1", "-f", identity)
    sshd = serve(config=f"HostKey {host}")
    sshd.authorize(identity.with_suffix(".pub").read_text())
    sshd.known_hosts.write_text(known_hosts_line(sshd.host, sshd.port, host.with_suffix(".pub").read_text()))
    destination = sshd.destination(identity_file=identity, identity_passphrase_file=passphrase)
    for wrong in ("", "guess"):
        passphrase.write_text(wrong)
        with pytest.raises(ConfigError, match="passphrase"):
            probe(destination)
    passphrase.write_text("open sesame\n")
    send(destination, local)
    assert stored(sshd.home) == {"a.ryde": True}


def test_refused_login_names_the_key(sshd, tmp_path):
    fingerprint = ssh_fingerprint(generate_ssh_key(tmp_path / "stranger", ""))
    with pytest.raises(Retryable, match="refused the login") as failure:
        probe(sshd.destination(identity_file=tmp_path / "stranger"))
    assert fingerprint in str(failure.value)


@pytest.mark.parametrize("setting", ["identity_file", "known_hosts", "password_file"])
def test_unreadable_file_is_a_config_error(tmp_path, setting):
    with pytest.raises(ConfigError, match=r"cannot read .*absent"):
        probe(Sshd(tmp_path).destination(**{setting: tmp_path / "absent"}))


def test_gcm_comes_first_and_weak_algorithms_are_refused(serve, caplog):
    sshd = serve(config="LogLevel DEBUG1")
    probe(sshd.destination())
    wait_for(lambda: "client->server cipher: aes128-gcm" in sshd.log.read_text(), "the cipher in the log")
    for sshd.config in ("Ciphers aes128-cbc,3des-cbc", "Ciphers aes128-ctr\nMACs hmac-md5"):
        sshd.restart()
        with pytest.raises(Retryable, match=r"no common (cipher|MAC)"):
            probe(sshd.destination())
    assert not caplog.records


def test_receipts_need_neither_stat_nor_listing(serve):
    sshd = serve(sftp_options="-p open,read,close")
    (sshd.home / "receipts").mkdir()
    (sshd.home / "receipts/r").write_bytes(DATA[:MIB])
    with connect(sshd.destination(remote_dir="inbox")) as remote:
        assert remote.fetch_receipt("absent", MIB) is None
        with pytest.raises(Retryable, match="larger than"):
            remote.fetch_receipt("r", MIB - 1)
        assert remote.fetch_receipt("r", MIB) == remote.fetch_receipt("r", 9 * MIB) == DATA[:MIB]


def test_probe_finds_a_wrong_folder(serve):
    sshd = serve(sftp_options="-P mkdir")
    (sshd.home / "file").touch()
    with pytest.raises(Retryable, match="not a folder"):
        probe(sshd.destination(remote_dir="file"))
    with pytest.raises(Retryable, match="missing folder absent"):
        probe(sshd.destination(remote_dir="absent"))


def test_upload_across_the_servers_rekeys(serve, local):
    sshd = serve(config="RekeyLimit 1M")
    send(sshd.destination(), local)
    assert stored(sshd.home) == {"a.ryde": True}


@pytest.mark.large
@pytest.mark.skipif(os.environ.get("RDEXFER_LARGE") != "1", reason="set RDEXFER_LARGE=1")
def test_upload_across_paramikos_rekey(serve, local):
    with local.open("ab") as file:
        for _ in range(50):
            file.write(DATA)
    sshd = serve(config="LogLevel DEBUG1")
    send(sshd.destination(), local)
    assert sshd.log.read_text().count("SSH2_MSG_NEWKEYS received") == 2
    assert filecmp.cmp(local, sshd.home / "a.ryde", shallow=False)
    local.unlink()
    (sshd.home / "a.ryde").unlink()
