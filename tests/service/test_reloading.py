"""`rdexfer reload` signals no process but a daemon."""

import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest

from rdexfer.config import load
from rdexfer.service.daemon import sole_instance


@pytest.mark.parametrize("case", ["no daemon", "invalid file", "another process is the daemon"])
@pytest.mark.parametrize("arguments", [[], ["rdexfer", "agent", "run"]], ids=["stranger", "wrapper"])
def test_a_process_that_is_not_the_daemon_gets_no_signal(world, monkeypatch, case, arguments):
    monkeypatch.setattr("rdexfer.cli.reload.WAIT_SECONDS", 0)
    command = [sys.executable, "-S", "-c", "input()", *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process, ExitStack() as stack:
        if case == "invalid file":
            world.agent.configure(agent={"wrokers": 1})
        elif case == "another process is the daemon":
            stack.enter_context(sole_instance(load(world.agent.config)))
        outcome = world.agent.command("reload", process.pid, expect=None)
        process.terminate()
        assert process.wait() == -signal.SIGTERM
    assert outcome.status == 2 and "no signal was sent" in outcome.err
    assert ("did you mean workers" in outcome.err) == (case == "invalid file")
