"""Real counterparts for the tests, and the rules for when one is missing."""

import os
import shutil
import socket
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]

_ports = iter(range(20_000, 32_768))  # below Linux's ephemeral ports


def missing(what):
    """A missing tool skips the test on a developer's machine and fails it in CI."""
    if os.environ.get("CI"):
        pytest.fail(f"{what} is not installed")
    pytest.skip(f"{what} is not installed")


def need(tool):
    """The full path of a program."""
    return shutil.which(tool, path=os.environ["PATH"] + ":/usr/sbin") or missing(tool)


def free_port():
    """A port that stays ours until this process ends, also while its server is down.

    One from the kernel's own range could go to any outgoing connection before the server binds it.
    """
    for port in _ports:
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0rdexfer-test-port-{port}")  # other test processes skip it
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            claim.close()
        else:
            claim.detach()
            return port
    raise AssertionError("no port is left")


def wait_for(condition, what, seconds=60):
    """Poll until `condition` gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result
