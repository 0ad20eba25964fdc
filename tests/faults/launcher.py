"""Runs the real command line in a process that stops before each step and asks the harness what to do.

A step is a sync, rename, link or removal outside scratch, a commit, an SFTP request, or a gpg that has
just started. They are caught from outside: the product has no hooks. A fork server saves the imports.
"""

import errno
import gc
import multiprocessing
import os
import signal
import sqlite3
import subprocess
import sys
import threading
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy.engine.default import DefaultDialect

import rdexfer
from rdexfer import cli
from rdexfer.transport.packets import Type
from rdexfer.transport.sftp_client.requests import Requests
from tests.faults import clocks, sabotage

RUN_SECONDS = 120
PACKAGE = str(Path(rdexfer.__file__).parent)
_PRELOADED = (
    *("tests.faults.launcher", "rdexfer.agent.daemon", "rdexfer.registry.daemon", "rdexfer.service.daemon"),
    *("rdexfer.transport.sftp_client.remote", "rdexfer.icann.client", "gnupg", "sqlalchemy.dialects.sqlite"),
    *("pytest", "tests.faults.rig"),  # each child imports the main module again, and that imports these
)
_server = multiprocessing.get_context("forkserver")
_server.set_forkserver_preload(list(_PRELOADED))


@dataclass(frozen=True)
class Step:
    kind: str  # "disk", "commit", "sftp" or "gpg"
    action: str
    calls: tuple[str, ...]  # the product's call stack, which tells one step from another
    pid: int | None = None  # of gpg


def _calls():
    frame, calls = sys._getframe(), []
    while frame := frame.f_back:
        if frame.f_code.co_filename.startswith(PACKAGE):
            calls.append(f"{Path(frame.f_code.co_filename).stem}.{frame.f_code.co_name}:{frame.f_lineno}")
    return tuple(reversed(calls))


def _report_steps(harness):
    turn = threading.Lock()

    def must_fail(kind, action, pid=None):
        with turn:
            harness.send(Step(kind, action, _calls(), pid))
            return harness.recv()

    def on_disk(name):
        real = getattr(os, name)

        def step(*arguments, **options):
            target = arguments[-1]
            path = os.readlink(f"/proc/self/fd/{target}") if name == "fsync" else str(target)
            counts = "/scratch" not in path and options.get("dir_fd") is None
            if counts and must_fail("disk", name + Path(path).suffix):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), path)
            return real(*arguments, **options)

        setattr(os, name, step)

    def commit(_dialect, connection):
        # Only SQLite's driver knows whether anything was written.
        if getattr(connection, "in_transaction", True) and must_fail("commit", "commit"):
            raise sqlite3.OperationalError("database or disk is full")
        connection.commit()

    def send(requests, kind, *fields, real=Requests._send):
        suffixes = [s for s in (".ryde", ".sig", ".receipt") if fields and s.encode() in fields[0]]
        must_fail("sftp", Type(kind).name + "".join(suffixes))
        return real(requests, kind, *fields)

    def start(process, command, *arguments, real=subprocess.Popen.__init__, **options):
        real(process, command, *arguments, **options)
        must_fail("gpg", next((a for a in ("--encrypt", "--decrypt", "-b") if a in command), ""), process.pid)

    for name in "fsync", "replace", "link", "unlink":
        on_disk(name)
    DefaultDialect.do_commit, Requests._send, subprocess.Popen.__init__ = commit, send, start


def _main(arguments, log, harness, shift_seconds, broken):
    gc.freeze()  # or the first collection would copy every page of the fork server
    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), sys.stderr.fileno())
    if broken:
        getattr(sabotage, broken)()
    with clocks.shifted(shift_seconds) if shift_seconds else nullcontext():
        if harness:
            _report_steps(harness)
        sys.argv = ["rdexfer", *arguments]
        cli.main()


def launch(arguments, log, *, stepwise=False, shift_seconds=0, broken=None):
    """Gives the process and, if `stepwise`, the pipe on which each Step awaits whether it must fail."""
    ours, theirs = _server.Pipe() if stepwise else (None, None)
    arguments = [str(argument) for argument in arguments]
    process = _server.Process(target=_main, args=(arguments, log, theirs, shift_seconds, broken), daemon=True)
    process.start()
    if theirs:
        theirs.close()
    return process, ours


def finish(process, steps, at_step=None):
    """Return the exit status, or None for a hang. `at_step(process, step)` says whether the step fails."""
    with suppress(EOFError, ConnectionError):
        try:
            while steps and steps.poll(RUN_SECONDS):
                steps.send(at_step(process, steps.recv()))
        except AssertionError:
            process.kill()
            raise
    process.join(RUN_SECONDS)
    status = process.exitcode
    process.kill()
    return status


@contextmanager
def stopped(process):
    """Keep the process stopped for the block, as a suspended machine would be."""
    os.kill(process.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        with suppress(ProcessLookupError):
            os.kill(process.pid, signal.SIGCONT)
