"""The daemon as systemd meets it, on a notify socket of our own."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.service.ledgers import get, samples, serve
from tests.support import ROOT, need, wait_for
from tests.support.sshd import Proxy, Sshd

# The registry's daemon, with a scan that hangs for as long as a file exists.
HANGING = """
import os, sys, time
from rdexfer import cli
from rdexfer.registry.daemon import Registry
scan = Registry.scan
def hang(self, context):
    while os.path.exists(os.environ["HANG"]):
        time.sleep(0.05)
    return scan(self, context)
Registry.scan = hang
sys.argv = sys.argv[3:]
cli.main()
"""


class Manager:
    def __init__(self, folder):
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(f"{folder}/notify")
        self.socket.settimeout(60)
        self.env = os.environ | {"NOTIFY_SOCKET": f"{folder}/notify"}

    def until(self, start):
        """The messages up to the first that starts so."""
        messages = [self.socket.recv(4096).decode()]
        while not messages[-1].startswith(start):
            assert len(messages) < 500, f"no {start}"
            messages.append(self.socket.recv(4096).decode())
        return messages


@pytest.fixture
def manager():
    with tempfile.TemporaryDirectory() as folder, (made := Manager(folder)).socket:
        yield made


def test_start_reload_and_stop(world, manager):
    agent = world.agent
    process = serve(agent, env=manager.env)
    assert manager.until("READY=1") == ["READY=1"]
    assert "already running" in agent.run(expect=3).err

    def reload(**tables):
        agent.configure(**tables)
        process.send_signal(signal.SIGHUP)
        assert manager.until("READY=1")[0].startswith("RELOADING=1\nMONOTONIC_USEC=")
        return len(samples(agent, "deposit_deadline_timestamp_seconds"))

    assert reload(depositors={"acme": {"tlds": ["example", "test"]}}, agent={"wrokers": 1}) == 1
    assert "did you mean workers" in agent.log.read_text()
    assert reload(agent={"wrokers": None, "state_dir": "other"}) == 1
    assert reload(agent={"state_dir": "state"}) == 2
    assert agent.stop() == 0
    assert manager.until("STOPPING=1") == ["STOPPING=1"]


def test_a_refused_reload_fails_and_alerts_until_a_good_one_or_a_restart(world):
    agent = world.agent
    process = serve(agent)
    [line] = re.findall(
        r"(?m)^ExecReload=/usr/bin/env -u CREDENTIALS_DIRECTORY \S+ (.*) --config",
        (ROOT / "systemd/rdexfer-agent.service").read_text(),
    )

    def reload(expect, **tables):
        agent.configure(**tables)
        outcome = agent.command(*line.replace("$MAINPID", str(process.pid)).split(), expect=expect)
        alerts = [int(expect != 0)]
        wait_for(lambda: samples(agent, "incidents", kind="reload") == alerts, "the incident")
        return outcome.err

    for key, value, cause in ("wrokers", 1, "did you mean"), ("state_dir", "other", "only with a restart"):
        before = agent.settings["agent"].get(key)
        assert cause in reload(2, agent={key: value})
        reload(0, agent={key: before})
    assert not (agent.folder / "other").exists()

    # Only the daemon can tell that this valid file does not fit.
    assert "only with a restart" in reload(2, agent={"scratch_dir": "elsewhere"})
    assert "[RdexferReloadFailed]" in agent.command("status").out
    agent.stop()
    agent.run()
    assert agent.incidents() == []


def test_a_hung_job_starves_the_watchdog(world, manager, tmp_path):
    (hang := tmp_path / "hang").touch()
    env = manager.env | {"WATCHDOG_USEC": "1000000", "HANG": str(hang)}
    serve(world.registry, env=env, wrapper=(sys.executable, "-c", HANGING))
    assert "WATCHDOG=1" in manager.until("STATUS=hung: scan folders")
    assert [manager.until("STATUS=hung") for _ in range(3)] == [["STATUS=hung: scan folders"]] * 3
    assert (get(world.registry, "/healthz").status_code, samples(world.registry, "healthy")) == (503, [0])
    hang.unlink()
    manager.until("WATCHDOG=1")
    manager.socket.close()  # or its queue fills, and the daemon waits on it


def test_a_stop_in_mid_upload_loses_nothing(world, tmp_path):
    world.days("FULL", domains=1000)
    with Sshd(tmp_path / "sshd", home=world.inbox.parent) as sshd:
        with Proxy(sshd.port, stall_after=30_000) as proxy:
            (tmp_path / "hosts").write_text(
                sshd.known_hosts.read_text().replace(f":{sshd.port} ", f":{proxy.port} ")
            )
            world.use_sshd(sshd, port=proxy.port, known_hosts=tmp_path / "hosts")
            world.registry.start()
            wait_for(lambda: proxy.faults, "the upload to stall")
            assert world.registry.stop() == 0
        assert (world.registry.states(), world.registry.incidents()) == ({"07 full R0": "sealed"}, [])
        assert [path.suffix for path in world.inbox.iterdir()] == [".part"]
        world.use_sshd(sshd)
        world.carry()
    assert world.registry.states() == {"07 full R0": "accepted"}


def test_json_logs_with_priorities_for_the_journal(world):
    agent = world.agent
    agent.configure(log={"format": "json"})
    agent.log.touch()
    status = agent.log.stat()
    agent.start(env=os.environ | {"JOURNAL_STREAM": f"{status.st_dev}:{status.st_ino}"})
    line = wait_for(lambda: agent.log.read_text().splitlines(), "a line")[0]
    assert (line[:3], json.loads(line[3:])["level"]) == ("<6>", "info")


@pytest.mark.parametrize("side", ["registry", "agent"])
def test_the_unit_is_valid_and_hardened(side, tmp_path):
    unit, analyze = ROOT / f"systemd/rdexfer-{side}.service", need("systemd-analyze")
    scored = subprocess.run(
        [analyze, "security", "--offline=true", "--threshold=20", unit], capture_output=True
    )
    assert scored.returncode == 0, scored.stdout.decode()
    (copy := tmp_path / unit.name).write_text(
        unit.read_text().replace("/opt/rdexfer/bin/rdexfer", "/bin/true")
    )
    verified = subprocess.run([analyze, "verify", copy], capture_output=True, text=True)
    assert verified.returncode == 0 and unit.name not in verified.stderr, verified.stderr


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give folders away")
def test_users_and_folders(tmp_path):
    (tmp_path / "etc").mkdir()
    for tool, *options in ("sysusers",), ("tmpfiles", "--create"):
        file = shutil.copy(ROOT / f"systemd/rdexfer.{tool}", tmp_path / f"{tool}.conf")
        subprocess.run([need(f"systemd-{tool}"), f"--root={tmp_path}", *options, file], check=True)
    export = Path(tmp_path, "var/lib/rdexfer/registry/export").stat()
    assert export.st_mode & 0o7777 == 0o2770
    assert f"rdexfer-export:x:{export.st_gid}:rdexfer" in (tmp_path / "etc/group").read_text()
