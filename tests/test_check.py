"""`rdexfer check` passes where all is well, and names each fault with its remedy."""

import socket
from datetime import date

import pytest

from rdexfer.check import checks
from rdexfer.config import load
from rdexfer.progress import no_progress
from rdexfer.transport.keys import generate_ssh_key, known_hosts_line
from tests.support import wait_for
from tests.support.mail_server import MailServer
from tests.support.sshd import Sshd


def findings(side, *options, expect=1, outcome="failed"):
    document = side.command("check", "--json", *options, expect=expect).json
    assert document["ok"] == (expect == 0)
    return {check["name"]: check["message"] for check in document["checks"] if check["outcome"] == outcome}


def test_all_is_well_and_nothing_is_sent(world):
    world.archived("FULL")
    world.days("FULL")
    world.registry.configure(icann={"folder": "icann"})
    assert "for each of 1 deposits" in world.agent.command("check").out
    assert "FAILED" not in world.registry.command("check").out
    assert [*world.inbox.iterdir(), *(world.registry.folder / "icann").iterdir()] == []


def test_no_gpg_agent_is_left_for_the_daemon_to_use(world, keys):
    keys.agent.keyring.stop_background_processes()
    socket_file = keys.agent.path / "S.gpg-agent"
    wait_for(lambda: not socket_file.exists(), "gpg-agent to end")
    world.agent.command("check")
    wait_for(lambda: not socket_file.exists(), "the check's gpg-agent to end", 10)


def test_a_bad_configuration(world):
    world.agent.configure(agent={"wrokers": 1})
    assert "did you mean workers" in world.agent.command("check", expect=2).err


def test_folders_schemas_and_secrets(world):
    registry = world.registry
    (registry.folder / "file").write_text("not a schema")
    registry.configure(
        registry={"export_dir": "absent", "scratch_dir": "file/scratch"},
        defaults={"schemas": ["file"]},
        icann={"url": "https://127.0.0.1:1", "password_file": "absent"},
    )
    failed = findings(registry)
    assert set(failed) == {"configuration", "export folder", "scratch folder", "secrets", "ICANN settings"}
    assert "create it" in failed["export folder"]


def test_warnings_do_not_fail(world, keys):
    (home := keys.new()).gpg("--quick-set-expire", home.key, "10d")
    home.learn(keys.registry)
    home.path.chmod(0o755)
    world.agent.configure(openpgp={"home": home.path, "key": home.key})
    warned = findings(world.agent, expect=0, outcome="warning")
    assert "extend or replace it" in warned["signing key of this agent"] and "chmod" in warned["secrets"]


def test_short_retention_is_a_warning(world):
    for days, warns in (364, True), (365, False):
        world.agent.configure(defaults={"retention_days": days})
        assert ("retention" in findings(world.agent, expect=0, outcome="warning")) == warns


def test_a_missing_store_fails_and_no_store_is_created(world, tmp_path):
    archive = world.agent.folder / "archive"
    assert "is new" in findings(world.agent, expect=0, outcome="ok")["store archive_dir"]
    assert not archive.exists()
    world.archived("FULL")
    archive.rename(tmp_path / "unmounted")
    assert "RdexferStoreMissing" in findings(world.agent)["store archive_dir"]
    assert not archive.exists()
    archive.mkdir()
    assert set(findings(world.agent)) == {"store archive_dir"} and list(archive.iterdir()) == []


def test_a_full_disk(world, monkeypatch):
    monkeypatch.setattr(checks, "MIN_FREE_BYTES", 2**70)
    assert "make room" in findings(world.agent)["free space"]


def test_an_expired_key_and_a_missing_secret(world, keys):
    old = keys.new(generate=False).quick_key("--faked-system-time", "20200101T000000", expiry="1y")
    old.learn(keys.registry, keys.agent)
    world.registry.configure(openpgp={"home": old.path, "key": old.key})
    assert "expired on 2020-12-31; extend it" in findings(world.registry)["signing key of this registry"]
    world.registry.configure(openpgp={"key": keys.registry.key})
    assert "no such secret key" in findings(world.registry)["signing key of this registry"]


def test_a_wrong_passphrase(world, keys):
    (home := keys.new(generate=False).quick_key("--s2k-count", "65536", passphrase="right")).learn(keys.agent)
    home.keyring.stop_background_processes()
    (world.registry.folder / "passphrase").write_text("wrong")
    world.registry.configure(openpgp={"home": home.path, "key": home.key, "passphrase_file": "passphrase"})
    assert "check openpgp.passphrase_file" in findings(world.registry)["sign and verify"]


def test_check_says_that_deposits_to_a_version_6_key_are_not_compressed(world, keys):
    registry, agent = keys.new(), keys.new(version=6)
    registry.learn(agent)
    world.registry.configure(openpgp={"home": registry.path, "key": registry.key})
    world.destination(recipients=[agent.key])
    assert "not compressed" in world.registry.command("check").out


@pytest.mark.parametrize("shared", [False, pytest.param(True, marks=pytest.mark.cluster)])
def test_the_archive_needs_the_old_secret_key(world, keys, request, shared):
    if shared:
        world.agent.configure(ledger={"url": request.getfixturevalue("postgres").new_database()})
    world.archived("FULL", "DIFF")
    (home := keys.new()).learn(keys.registry)
    world.agent.configure(openpgp={"home": home.path, "key": home.key})
    [(name, message)] = findings(world.agent).items()
    assert name == "keys for the archive" and "(for 2, such as example_2024-01-07_full_S1_R0)" in message


def test_host_key_and_login(world, tmp_path):
    with Sshd(tmp_path / "sshd", home=world.inbox.parent) as sshd:
        world.use_sshd(sshd)
        world.registry.command("check")
        other = generate_ssh_key(tmp_path / "other", "other")
        world.destination(identity_file=tmp_path / "other")
        assert "refused the login" in findings(world.registry)["destination escrow"]
        (tmp_path / "hosts").write_text(known_hosts_line(sshd.host, sshd.port, other))
        world.use_sshd(sshd, known_hosts=tmp_path / "hosts")
        assert "host key" in findings(world.registry)["destination escrow"]
    assert list(world.inbox.iterdir()) == []


def test_a_silent_server_meets_the_time_limit(world, tmp_path):
    key = generate_ssh_key(tmp_path / "id", "id")
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        (tmp_path / "hosts").write_text(known_hosts_line("127.0.0.1", port, key))
        login = {"user": "acme", "identity_file": tmp_path / "id", "known_hosts": tmp_path / "hosts"}
        world.destination(folder=None, host="127.0.0.1", port=port, connect_seconds=600, **login)
        assert "no answer within 2 s" in findings(world.registry, "--timeout", 2)["destination escrow"]


@pytest.mark.parametrize("tls", ["starttls", "implicit", "none"])
def test_the_mail_server_is_tried_and_gets_no_mail(world, tmp_path, tls):
    with MailServer(tmp_path / "mail", tls, password="gehëim" if tls == "implicit" else "secret") as server:
        world.agent.configure(mail=server.settings, depositors={"acme": {"contacts": ["ops@acme.example"]}})
        assert {"mail server", "contacts"} <= findings(world.agent, expect=0, outcome="ok").keys()
        assert server.received == []
    assert "refused" in findings(world.agent)["mail server"]


@pytest.mark.parametrize(
    ("options", "settings", "cause"),
    [
        ({}, {"ca_file": None}, "certificate is not trusted"),
        ({"certified_address": "127.0.0.2"}, {}, "certificate is not trusted"),
        ({}, {"user": "other"}, "login is refused"),
        ({"tls": "none"}, {"tls": "starttls"}, "STARTTLS"),
    ],
)
def test_a_mail_server_that_cannot_be_used_safely(world, tmp_path, options, settings, cause):
    with MailServer(tmp_path / "mail", **options) as server:
        world.agent.configure(mail=server.settings | settings)
        assert cause in findings(world.agent)["mail server"]


def test_half_configured_mail_is_a_warning(world, tmp_path):
    world.agent.configure(depositors={"acme": {"contacts": ["ops@acme.example"]}})
    assert "no [mail]" in findings(world.agent, expect=0, outcome="warning")["contacts"]
    with MailServer(tmp_path / "mail") as server:
        server.password_file.chmod(0o644)
        world.agent.configure(mail=server.settings, depositors={"acme": {"contacts": None}})
        warned = findings(world.agent, expect=0, outcome="warning")
    assert "acme" in warned["contacts"] and str(server.password_file) in warned["secrets"]


def test_ignored_login_keys_are_a_warning(world, tmp_path):
    line, path = generate_ssh_key(tmp_path / "key", "test"), tmp_path / "authorized_keys"
    world.agent.configure(
        listener={"port": 2222, "host_key_file": tmp_path / "key"},
        depositors={"acme": {"authorized_keys": path}},
    )
    path.write_text(f"# a comment\n\n{line}\n")
    assert "login keys of acme" in findings(world.agent, expect=0, outcome="ok")
    path.write_text(f'{line}\nfrom="192.0.2.1" {line}\nno key\n')
    assert "ignored lines: 2" in findings(world.agent, expect=0, outcome="warning")["login keys of acme"]


def test_a_shared_receipts_folder_is_a_warning(world, keys):
    beta = {"inbox": "acme/other", "signers": [keys.registry.key], "tlds": ["shop"]}
    world.agent.configure(depositors={"beta": beta})
    warned = findings(world.agent, expect=0, outcome="warning")
    assert "shared with beta" in warned["receipts of acme"] and "receipts_dir" in warned["receipts of beta"]
    world.agent.configure(depositors={"beta": {"receipts_dir": "beta"}})
    assert {"receipts of acme", "receipts of beta"} <= findings(world.agent, expect=0, outcome="ok").keys()


@pytest.mark.parametrize(
    ("side", "settings", "warning"),
    [
        ("agent", {"days": ["mon", "tue", "wed", "thu", "fri"]}, "example: no FULL is ever due"),
        ("registry", {"start": date(2026, 3, 2), "end": date(2026, 3, 1)}, "example: no deposit is ever due"),
        (
            "registry",
            {"days": ["fri"], "full_days": ["fri"], "start": date(2026, 3, 6), "end": date(2026, 3, 6)},
            "",
        ),
    ],
)
def test_a_schedule_that_contradicts_itself_is_a_warning(world, side, settings, warning):
    getattr(world, side).configure(defaults=settings)
    found = findings(getattr(world, side), expect=0, outcome="warning" if warning else "ok")
    assert warning in found["schedule"]


def test_a_remote_folder_that_was_not_seen_is_a_warning(world, tmp_path):
    with Sshd(tmp_path / "sshd", sftp_options="-p open,write,close") as sshd:
        world.use_sshd(sshd, remote_dir="absent")
        warned = findings(world.registry, expect=0, outcome="warning")
    assert "remote_dir is not checked" in warned["destination escrow"]


def test_a_depositor_that_cannot_log_in_to_the_listener_is_a_warning(world, tmp_path):
    generate_ssh_key(tmp_path / "key", "test")
    world.agent.configure(listener={"port": 2222, "host_key_file": tmp_path / "key"})
    assert "cannot log in" in findings(world.agent, expect=0, outcome="warning")["login keys of acme"]


def test_a_depositor_that_owns_its_inbox_needs_no_login_keys(world, monkeypatch):
    depositor = load(world.agent.config).depositors["acme"]
    monkeypatch.setattr("os.geteuid", lambda: world.inbox.stat().st_uid + 1)
    assert "as under OpenSSH" in checks._login_keys(depositor, no_progress)
