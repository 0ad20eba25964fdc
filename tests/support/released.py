"""The released program, taken from the git history and run in a process of its own."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from unittest import mock

import pytest

from tests.support import ROOT, need
from tests.support.world import Outcome

COMMIT = "0c58b4b"

# Runs in the release's own tree, so it imports the release's test support, not today's.
_COMMAND_LOOP = """
import json, os, sys, traceback

requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w", buffering=1)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # child processes must not touch the two pipes
os.dup2(2, 1)

from rdexfer import __file__ as package
from tests.support.world import rdexfer

print(json.dumps(package), file=replies)
for line in requests:
    try:
        outcome = rdexfer(*json.loads(line), expect=None)
        reply = [outcome.status, outcome.out, outcome.err]
    except Exception:
        reply = [None, "", traceback.format_exc()]
    print(json.dumps(reply), file=replies)
"""


def _extract(commit, folder):
    git = need("git"), "-C", ROOT
    if subprocess.run([*git, "cat-file", "-e", f"{commit}^{{commit}}"], capture_output=True).returncode:
        pytest.skip(f"this copy of the project has no git history with commit {commit}")
    archive = subprocess.run([*git, "archive", commit], capture_output=True, check=True).stdout
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run([need("tar"), "-xf", "-", "-C", folder], input=archive, check=True)


class ReleasedProgram:
    """Runs commands of the release. One process serves them all, which saves a second of imports on each."""

    def __init__(self, folder):
        _extract(COMMIT, folder)
        self._process = subprocess.Popen(
            [sys.executable, "-c", _COMMAND_LOOP],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        package = self._reply()
        assert os.path.samefile(package, folder / "rdexfer/__init__.py"), f"{package} is not the release"

    def close(self):
        try:
            self._process.communicate(timeout=30)
        finally:
            self._process.kill()

    def _reply(self):
        line = self._process.stdout.readline()
        assert line, f"the released program ended with status {self._process.wait()}"
        return json.loads(line)

    def rdexfer(self, *arguments, expect=0):
        """Run a command, as `tests.support.world.rdexfer` does with today's code. Paths must be absolute."""
        print(json.dumps([str(argument) for argument in arguments]), file=self._process.stdin, flush=True)
        outcome = Outcome(*self._reply())
        assert outcome.status is not None, outcome.err
        assert expect in (None, outcome.status), f"exit status {outcome.status}\n{outcome.out}\n{outcome.err}"
        return outcome

    def command(self, side, *arguments, expect=0):
        """Run a command with the configuration of one side of a `World`."""
        return self.rdexfer(*arguments, "--config", side.config, expect=expect)

    @contextmanager
    def installed_in(self, world):
        """Make both sides run their commands with the release, so `world.carry()` and the like use it.

        `Side.start` and `Side.context` still use today's code.
        """
        with (
            mock.patch.object(world.registry, "command", partial(self.command, world.registry)),
            mock.patch.object(world.agent, "command", partial(self.command, world.agent)),
        ):
            yield
