"""The agent's mail to depositors, against a real SMTP server."""

import shutil
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import pytest

from rdexfer import clock
from rdexfer.archive import certificates
from rdexfer.errors import Retryable
from rdexfer.ledger import deposits, mail, received_deposits
from tests.support import wait_for
from tests.support.mail_server import MailServer
from tests.support.world import spoil

OPS, NOC = "ops@registry.example", "noc@registry.example"


@pytest.fixture
def server(world, tmp_path):
    with MailServer(tmp_path / "mail") as started:
        world.agent.configure(mail=started.settings, depositors={"acme": {"contacts": [OPS]}})
        yield started


@pytest.fixture
def at(world, monkeypatch):
    """Sets the clock to an hour of a day in January 2024. Deposits are due from Sunday the 7th."""
    world.agent.configure(defaults={"start": date(2024, 1, 7)})
    return lambda day, hour=12: monkeypatch.setattr(
        clock, "now", lambda: datetime(2024, 1, day, hour, tzinfo=UTC)
    )


def slow(value):
    return pytest.param(value, marks=pytest.mark.interop)


def subjects(server):
    return [message["Subject"].partition(": ")[2] for message in server.new()]


def reject(world, expect=1, **options):
    """Have a FULL rejected. Gives a function that uploads its correction."""
    [full] = world.staged("FULL", **options)
    repair = spoil(full)
    world.send_as_others_do(full)
    if expect is not None:
        world.agent.run(expect)

    def correct():
        repair()
        world.seal(full, "--revision", 1)

    return correct


def test_a_rejection_and_its_correction_are_each_told_once(world, server, tmp_path):
    world.agent.configure(icann={"folder": tmp_path / "icann"})
    correct = reject(world)
    world.agent.run()
    [message] = server.new()
    assert (message["Subject"], message["To"]) == ("Escrow for acme (example): deposit rejected", OPS)
    assert message["From"] == "Example Escrow <escrow@agent.example>"
    text = message.get_content()
    assert "example_2024-01-07_full_S1_R0" in text and "What to do:" in text
    [finding] = world.agent.status()["deposits"][0]["findings"]
    assert finding["code"] in text and finding["object"] not in text
    correct()
    for _ in range(2):
        world.agent.run()
    assert subjects(server) == ["put right"]
    mail_actions = [action for action in world.agent.actions() if action.startswith("mail-")]
    assert mail_actions == ["mail-started", *["mail-queued", "mail-sent"] * 2]
    assert OPS not in world.agent.command("audit", "export").out
    assert [path.suffix for path in (tmp_path / "icann").iterdir()] == [".xml"] * 2


def test_a_rejection_that_is_corrected_in_the_same_run_is_still_told(world, server):
    reject(world, expect=None)()
    world.agent.run(expect=1)
    world.agent.run()
    assert subjects(server) == ["deposit rejected but covered"]


@pytest.mark.parametrize("sent_again", [True, slow(False)])
def test_an_undecryptable_upload_and_its_end_are_each_told_once(world, server, at, keys, sent_again):
    (other := keys.new()).learn(keys.registry)
    keys.registry.learn(other)
    world.destination(recipients=[other.key], receipt_signers=[keys.agent.key])
    first, second = world.staged("FULL", "FULL")
    at(7)
    world.seal(first)
    world.agent.run(expect=3)
    [message] = server.new()
    assert message["Subject"].endswith(": deposit cannot be decrypted")
    assert "example_2024-01-07_full_S1_R0\n      RDE_UNKNOWN_RECIPIENT: 1" in "\n".join(
        message.get_content().splitlines()
    )
    at(8)
    world.destination(recipients=[keys.agent.key])
    world.seal(second)
    world.agent.run(expect=3)
    assert subjects(server) == []  # the upload still waits, and its day is not missed
    if sent_again:
        world.seal(first, "--revision", 1)
    else:
        for path in world.inbox.iterdir():
            path.unlink()
    for _ in range(2):
        world.agent.run()
    assert subjects(server) == ["put right"]


def test_turning_it_on_sends_nothing_about_the_past(world, server, at):
    world.agent.configure(depositors={"acme": {"contacts": None}})
    at(10)
    (world.inbox / "junk").touch()
    correct = reject(world)
    at(10, 13)
    world.agent.configure(depositors={"acme": {"contacts": [OPS]}})
    world.agent.run()
    correct()
    world.agent.run()
    assert server.new() == []
    at(11)
    world.agent.run()
    [message] = server.new()
    assert "2024-01-10" in message.get_content() and "2024-01-09" not in message.get_content()


def test_an_outage_is_one_mail_for_each_depositor_and_so_is_its_end(world, server, at, keys):
    other = {"inbox": "other/inbox", "signers": [keys.registry.key], "tlds": ["third"], "contacts": [NOC]}
    world.agent.configure(depositors={"acme": {"tlds": ["example", "second"]}, "other": other})
    at(7)
    world.agent.run()
    at(9)
    world.agent.run()
    texts = {to: message.get_content() for [to], message in server.received}
    assert subjects(server) == ["deposit missed"] * 2
    assert all(f"{tld}, 2024-01-0{day}" in texts[OPS] for tld in ("example", "second") for day in (7, 8))
    assert "third" in texts[NOC] and "third" not in texts[OPS] and "second" not in texts[NOC]
    for tld in "example", "second":
        world.send_as_others_do(world.staged("FULL", "FULL", tld=tld, seed=len(tld))[1])
    world.agent.run()
    assert [message["Subject"] for message in server.new()] == ["Escrow for acme (2 TLDs): put right"]


def test_after_days_of_downtime_mail_waits_until_the_clock_is_confirmed(world, server, at):
    at(7)
    world.archived("FULL")
    at(12)
    assert "confirm-clock" in world.agent.run(expect=3).err
    assert server.new() == []
    world.agent.command("agent", "confirm-clock", "--reason", "it was down")
    world.agent.run()
    [message] = server.new()
    assert [day for day in range(7, 13) if f"example, 2024-01-{day:02}" in message.get_content()] == [
        8,
        9,
        10,
        11,
    ]


def test_a_held_deposit_is_told_after_the_grace_time(world, server, at):
    world.agent.configure(defaults={"days": []})
    full, diff = world.staged("FULL", "DIFF")
    at(8, 1)
    world.seal(diff)
    world.agent.run()
    assert server.new() == []
    at(8, 3)
    world.agent.run()
    [message] = server.new()
    assert "held" in message["Subject"] and "RDE_BASE_NOT_ACCEPTED" in message.get_content()
    world.seal(full)
    world.agent.run()
    assert subjects(server) == ["put right"]


def test_an_imported_deposit_causes_no_mail(world, server, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr("rdexfer.agent.mail.queueing.Correspondent._is_gathered", lambda *_, **__: False)
        reject(world)
    with world.agent.context() as context, context.ledger.write() as db:
        [deposit] = received_deposits.of_tld(db, "example")
        deposits.save(db, replace(deposit, imported=clock.now()))
    world.agent.run()
    assert server.new() == []


def test_a_day_without_its_full_and_a_missed_day_that_a_later_full_covers(world, server, at):
    world.agent.configure(defaults={"full_days": ["mon"]})
    full, diff, _, later = world.staged("FULL", "DIFF", "DIFF", "FULL")
    at(7)
    world.seal(full)
    world.agent.run()
    at(9)
    world.seal(diff)
    world.agent.run()
    assert subjects(server) == ["FULL missed"]
    at(10)
    world.seal(later)
    world.agent.run()
    assert subjects(server) == ["deposit missed but covered, put right"]


def test_a_dismissed_deposit_is_not_called_put_right(world, server):
    reject(world)
    world.agent.command("dismiss", "example_2024-01-07_full_S1_R0", "--reason", "known")
    world.agent.run()
    assert subjects(server) == ["deposit rejected"]


def test_refused_uploads_are_summed_up_once_a_day_without_their_names(world, server, at):
    world.agent.configure(defaults={"days": []})
    for (day, hour), name in ((7, 1), "first"), ((7, 2), "x\r\nBcc: a@b.example"), ((7, 23), "third"):
        at(day, hour)
        (world.inbox / name).write_text("junk")
        world.agent.run(expect=1)
    assert subjects(server) == ["uploads refused"]
    at(8, 2)
    world.agent.run()
    [message] = server.new()
    assert "RDE_INVALID_FILENAME: 2" in message.get_content() and "Bcc" not in message.as_string()


def test_a_key_is_warned_of_once_before_it_expires(world, server, keys):
    (home := keys.new()).gpg("--quick-set-expire", home.key, "10d")
    world.use_keys(home, keys.new())
    for _ in range(2):
        world.agent.run()
    [message] = server.new()
    assert "expires soon" in message["Subject"] and home.key in message.get_content()
    assert str((clock.now() + timedelta(days=10)).year) in message.get_content()


def test_mail_outlasts_an_outage_of_the_server_and_keeps_its_order(world, server):
    server.stop()
    reject(world, expect=3)()
    world.agent.run(expect=3)
    assert "RdexferMailFailing" in world.agent.command("status", "--json").out
    server.start()
    world.agent.run()
    assert (subjects(server), world.agent.incidents()) == (["deposit rejected", "put right"], [])


@pytest.mark.parametrize("remedy", ["dismiss one", slow("dismiss all"), slow("correct")])
def test_a_refused_recipient_holds_up_nobody(world, server, remedy):
    world.agent.configure(depositors={"acme": {"contacts": [NOC, OPS]}})
    server.refusals[NOC] = "550 no such user"
    reject(world, expect=3)()
    assert "550 no such user" in world.agent.run(expect=3).err
    assert [to for to, _ in server.received] == [[OPS], [OPS]]
    with world.agent.context() as context, context.ledger.read() as db:
        names = [queued.name for queued in mail.unsent(db, "acme")]
    assert names[0] in world.agent.incidents()[0][1]
    for name in {"dismiss one": names, "dismiss all": ["mail to acme"], "correct": []}[remedy]:
        world.agent.command("dismiss", name, "--reason", "no such user")
    world.agent.configure(depositors={"acme": {"contacts": ["new@registry.example", OPS]}})
    world.agent.run()
    assert [to for to, _ in server.received[2:]] == (
        [["new@registry.example"]] * 2 if remedy == "correct" else []
    )
    assert world.agent.incidents() == []


@pytest.mark.parametrize("loss", ["reindex", slow("backup before"), "backup while queued"])
def test_a_recovered_ledger_repeats_nothing_and_still_tells_of_the_correction(world, server, tmp_path, loss):
    state, backup = world.agent.state_dir, tmp_path / "backup"
    world.agent.run()
    shutil.copytree(state, backup)
    server.refusals[OPS] = "451 try later"
    correct = reject(world, expect=3)
    if loss == "backup while queued":
        shutil.copytree(state, backup, dirs_exist_ok=True)
    server.refusals.clear()
    world.agent.run()
    assert subjects(server) == ["deposit rejected"]
    shutil.rmtree(state)
    if loss == "reindex":
        world.agent.command("archive", "reindex")
    else:
        shutil.copytree(backup, state)
    world.agent.run(expect=None)
    assert server.new() == []
    correct()
    world.agent.run()
    assert subjects(server) == ["put right"]


def test_the_daemon_sends_without_being_stopped(world, server):
    world.agent.configure(agent={"scan_seconds": 0.3})
    world.agent.start()
    reject(world, expect=None)
    wait_for(lambda: server.received, "the mail")
    assert (world.agent.stop(), subjects(server)) == (0, ["deposit rejected"])


@pytest.mark.interop
@pytest.mark.cluster
def test_two_nodes_send_one_mail(world, server, postgres):
    world.agent.configure(agent={"scan_seconds": 0.3}, ledger={"url": postgres.new_database()})
    world.agent.run()
    second = type(world.agent)("agent", world.folder / "second", world.agent.settings)
    second.configure(agent={"archive_dir": world.archive}, depositors={"acme": {"inbox": world.inbox}})
    try:
        world.agent.start()
        second.start()
        correct = reject(world, expect=None)
        wait_for(lambda: server.received, "the first mail")
        correct()
        wait_for(lambda: len(server.received) > 1, "the second mail")
    finally:
        second.stop()
    world.agent.stop()
    assert subjects(server) == ["deposit rejected", "put right"]


def test_destroying_a_rejected_deposit_does_not_put_it_right(world, server, monkeypatch):
    def fail(*_):
        raise Retryable("no signature")

    reject(world)
    assert subjects(server) == ["deposit rejected"]
    world.agent.configure(tlds={"example": {"end": date(2024, 1, 7), "retention_days": 0}})
    monkeypatch.setattr(certificates, "sign", fail)  # so that the daemon looks before it is complete
    options = "--reason", "ended", "--yes", "--trust-clock"
    world.agent.command("archive", "destroy", "example", *options, expect=3)
    assert world.agent.states() == {"07 full R0": "expired"}
    world.agent.run(expect=3)
    assert subjects(server) == []
