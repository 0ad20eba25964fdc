"""The command line helps its user: groups, examples, suggestions, `explain`, `--nagios` and interrupts."""

import os
import re
import shlex
import signal
import threading
import tomllib

import click
import duckdb
import pytest

from rdexfer import cli
from rdexfer.cli import guidance
from rdexfer.files import file_lock
from rdexfer.model import explanations
from rdexfer.model.codes import all_codes
from tests.support.world import rdexfer, spoil

COMMANDS = dict(guidance.walk(cli.rdexfer))
# From the Monitoring Plugins guidelines: text, a bar, then label=value;warn;crit;min.
PLUGIN_LINE = re.compile(r"RDEXFER (\w+) - [^|\n]+ \|((?: \w+=\d+;\d*;\d*;\d*)+)\n")


def test_every_command_is_in_one_group_of_the_help():
    grouped = [name for names in guidance.GROUPS.values() for name in names]
    assert sorted(grouped) == sorted(cli.rdexfer.commands), "add the command to GROUPS in cli/guidance.py"
    assert re.findall(r"(?m)^  ([a-z][\w-]+)  ", rdexfer("--help").out) == grouped


def test_a_command_without_a_group_is_still_listed(monkeypatch):
    monkeypatch.setitem(cli.rdexfer.commands, "novel", click.Command("novel"))
    assert "Other commands:\n  novel" in rdexfer("--help").out


@pytest.mark.parametrize("path", guidance.EXAMPLES)
def test_the_examples_are_shown_and_use_real_options(path):
    shown = re.findall(r"(?m)^ +rdexfer (.*)", rdexfer(*path.split(), "--help").out)
    assert shown == list(guidance.EXAMPLES[path].values())
    for example in shown:
        name = max((each for each in COMMANDS if f"{example} ".startswith(f"{each} ")), key=len)
        assert path in ("", name)
        command = COMMANDS[name]
        parser = command.make_parser(click.Context(command))
        _, extra, given = parser.parse_args(shlex.split(example.removeprefix(name)))
        assert not extra
        assert "--help" in example or all(each in given for each in command.params if each.required)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("restore example", ["archive restore"]),
        ("version", ["--version"]),
        ("scrub", ["archive scrub"]),
        ("release", ["archive release"]),
        ("resend", ["registry resend"]),
        ("run", ["registry run", "agent run"]),
        ("help", ["--help"]),
        ("help archive restore", ["archive restore --help"]),
        ("archive help", ["archive --help"]),
        ("stauts", ["status"]),
        ("STATUS", ["status"]),
        ("restor", ["archive restore"]),
        ("agent status", ["status"]),
        ("agent runn", ["agent run"]),
        ("xyzzy", []),
    ],
)
def test_a_slip_points_to_the_right_command(typed, meant):
    error = rdexfer(*typed.split(), expect=2).err
    assert "No such command" in error
    assert re.findall(r"`rdexfer (.*?)`", error) == meant


def test_every_code_is_explained_once():
    names = [name for topic in explanations.topics() for name in topic.explanations]
    assert sorted(names) == sorted(all_codes())
    for name in names:
        text = rdexfer("explain", name).out
        assert re.match(rf"{name}\n  Meaning: +\S(?s:.{{10,}})What to do: +\S", text)
        assert "](" not in text


@pytest.mark.parametrize("typed", ["RDE_CHAIN_BROKEN:", "rde_chain_broken", "Chain-Broken", "4026"])
def test_a_code_is_found_however_it_is_written(typed):
    assert rdexfer("explain", typed).out.startswith("RDE_CHAIN_BROKEN\n")


@pytest.mark.parametrize(
    ("typed", "first"),
    [("CHIAN_BROKEN", ["RDE_CHAIN_BROKEN"]), ("sunday", ["RDE_DIFF_ON_SUNDAY"]), ("9999", []), ("", [])],
)
def test_an_unknown_code_gets_the_nearest(typed, first):
    assert re.findall(r"RDE_\w+", rdexfer("explain", typed, expect=2).err)[:1] == first


@pytest.mark.parametrize("typed", ["RdexferDepositMissed", "[rdexferdepositmissed]"])
def test_an_alert_is_referred_to_the_runbook(typed):
    assert "docs/runbook.md#rdexferdepositmissed" in rdexfer("explain", typed, expect=2).err


def test_the_plugin_is_critical_while_no_daemon_runs(world):
    world.agent.run()
    printed = world.agent.command("status", "--nagios", expect=2).out
    assert "CRITICAL - 1 critical, 0 warning: the daemon is not running | critical=1;" in printed
    with file_lock(world.agent.state_dir / "daemon.lock"):
        assert world.agent.command("status", "--nagios").out.startswith("RDEXFER OK")


@pytest.mark.parametrize(
    ("lines", "advice"),
    [
        ("retension_days = 400", "did you mean retention_days, which belongs in [defaults] or [tlds.NAME]?"),
        ("#[log]\nlevel = 1", "it belongs in [log]: uncomment the heading on line 2"),
        ("#[mail]\nlevel = 1", "it belongs in [log]\n"),
    ],
)
def test_a_key_in_the_wrong_table_gets_advice(tmp_path, lines, advice):
    (tmp_path / "agent.toml").write_text(f"[agent]\n{lines}\n")
    assert advice in rdexfer("check", "--config", tmp_path / "agent.toml", expect=2).err


def test_init_turns_the_listener_on_where_its_settings_are_described(tmp_path):
    rdexfer("init", "agent", tmp_path, "--listen", "127.0.0.2", "--port", "2200", "--algorithm", "ed25519")
    text = (tmp_path / "agent.toml").read_text()
    assert text.count("[listener]") == 1
    listener = tomllib.loads(text.replace("#idle_seconds", "idle_seconds"))["listener"]
    assert (listener["address"], listener["port"], listener["idle_seconds"]) == ("127.0.0.2", 2200, 600)


def plugin_state(side, exit_status):
    """Run the plugin, check its counts against `status --json`, and return its state."""
    state, data = PLUGIN_LINE.fullmatch(
        side.command("status", "--nagios", "--no-daemon", expect=exit_status).out
    ).groups()
    severities = [problem["severity"] for problem in side.status()["attention"]]
    assert f" critical={severities.count('critical')};" in data
    assert f" warning={severities.count('warning')};" in data
    return state


def test_the_plugin_follows_the_worst_problem(world):
    world.agent.run()
    assert plugin_state(world.agent, 0) == "OK"
    (world.inbox / "a|b=1\nc.txt").write_text("x")
    world.agent.run(None)
    assert plugin_state(world.agent, 1) == "WARNING"
    [full] = world.days("FULL")
    spoil(full)
    world.registry.run(1)
    assert plugin_state(world.registry, 2) == "CRITICAL"


@pytest.mark.parametrize("fault", ["configuration", "ledger", "--tld=other", "--json", "--no-such-option"])
def test_the_plugin_is_unknown_when_it_cannot_tell(world, fault):
    if fault == "configuration":
        world.agent.config.write_text("[agent]\nnonsense = 1\n")
    elif fault == "ledger":
        world.agent.state_dir.mkdir(exist_ok=True)
        (world.agent.state_dir / "ledger.sqlite3").write_text("not a database" * 100)
    options = [fault] if fault.startswith("--") else []
    printed = world.agent.command("status", "--nagios", *options, expect=3).out
    assert re.fullmatch(r"RDEXFER UNKNOWN - [^|\n]+\n", printed)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_exits_3_even_inside_a_query(monkeypatch, number):
    def query():
        with duckdb.connect(config={"threads": 1}) as db:
            threading.Timer(0.05, os.kill, (os.getpid(), number)).start()
            db.execute("SELECT sum(hash(range)) FROM range(10000000000)")

    monkeypatch.setitem(cli.rdexfer.commands, "query", click.Command("query", callback=query))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        assert rdexfer("query", expect=3).err.strip() == "rdexfer: interrupted"
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("command", ["rebuild", "thin"])
def test_a_folder_stands_for_the_deposits_in_it(tmp_path, command):
    export = tmp_path / "export"
    export.mkdir()
    assert "has no deposit" in rdexfer(command, export, "--out", tmp_path / "out", expect=2).err
    rdexfer("sample", "example", "--days", 2, "--domains", 10, "--start", "2024-01-07", "--out", export)
    done = rdexfer(command, export, "--out", tmp_path / "out")
    assert re.findall(r"used (.*)", done.err) == sorted(map(str, export.glob("*.xml")))
    assert "example_2024-01-08" in done.out
