"""The outcome of a reload: an incident for the alerts, and an answer for whoever asked for it."""

import logging
import os
import re
import signal
import time
import uuid
from collections.abc import Callable
from pathlib import Path

from rdexfer.config import Config
from rdexfer.context import Context
from rdexfer.durable import write_bytes
from rdexfer.errors import ConfigError, Retryable, explain
from rdexfer.files import file_lock
from rdexfer.ledger import incidents
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.service.heartbeat import node_name

log = logging.getLogger(__name__)

LOCK_FILE = "daemon.lock"
NEEDS_RESTART = "state_dir, scratch_dir and [ledger] change only with a restart"
# A line that is new at each reload, and then the refusal if there was one. Only `request` reads it.
_ANSWER_FILE = "last-reload"
_POLL_SECONDS = 0.05
_DAEMON_ARGUMENTS = re.compile(rb"rdexfer[^\0]*\0(agent|registry)\0run\0")


def record(context: Context[Config], refusal: str | None) -> None:
    """Open this node's `reload` incident, or close it if there is no `refusal`."""
    node = node_name(context)
    subject = incidents.subject_on(node, "configuration")
    with context.ledger.write() as db:
        if refusal is None:
            incidents.clear(db, IncidentKind.RELOAD, subject)
        else:
            incidents.report(db, Incident(IncidentKind.RELOAD, subject, None, refusal, node=node))


def answer(state_dir: Path, refusal: str | None) -> None:
    """Tell a waiting `request` how the reload went."""
    try:
        write_bytes(state_dir / _ANSWER_FILE, f"{uuid.uuid4()}\n{refusal or ''}".encode(errors="replace"))
    except (OSError, Retryable) as error:
        log.warning("cannot write the outcome of the reload: %s", explain(error))


def request(load: Callable[[], Config], pid: int, seconds: float) -> None:
    """Have the daemon with process id `pid` reload, and raise unless it then runs the new configuration.

    Any other process gets no signal, since SIGHUP would end it.
    """
    try:
        state_dir = load().daemon.state_dir
        if not has_daemon(state_dir):
            raise ConfigError(f"no daemon is running on {state_dir}; {NEEDS_RESTART}")
    except ConfigError as error:
        if not _is_daemon(pid):
            raise ConfigError(
                f"{error}\nprocess {pid} is not an rdexfer daemon; no signal was sent"
            ) from error
        _signal(pid)  # the daemon refuses the file too, and raises the alert
        raise
    if not _is_daemon(pid, state_dir):
        raise ConfigError(f"process {pid} is not the daemon that runs on {state_dir}; no signal was sent")
    before, deadline = _read_answer(state_dir), time.monotonic() + seconds
    _signal(pid)
    while (text := _read_answer(state_dir)) == before:
        if time.monotonic() > deadline:
            raise Retryable(f"the daemon has not answered within {seconds:g} s; see its log")
        time.sleep(_POLL_SECONDS)
    if refusal := text.partition("\n")[2]:
        raise ConfigError(refusal)


def has_daemon(state_dir: Path) -> bool:
    """Tell whether a daemon holds the lock in `state_dir`."""
    if not (state_dir / LOCK_FILE).exists():
        return False
    with file_lock(state_dir / LOCK_FILE) as is_free:
        return not is_free


def _is_daemon(pid: int, state_dir: Path | None = None) -> bool:
    """Tell whether the process is a daemon, and if `state_dir` is given, the one that has locked it.

    This asks only the kernel, so it holds for a daemon of any release. The lock tells a daemon from a
    wrapper with the same arguments, such as sudo, and from one that cannot handle SIGHUP yet.
    """
    try:
        locked = _locked_inodes(pid)
    except OSError:  # a sandbox may hide the list of locks
        return _has_daemon_arguments(pid)
    if state_dir is not None:
        return (state_dir / LOCK_FILE).stat().st_ino in locked
    return bool(locked) and _has_daemon_arguments(pid)


def _locked_inodes(pid: int) -> set[int]:
    """Return the inodes that the process has locked. The device is left out, as Btrfs reports two."""
    locks = Path("/proc/locks").read_text(encoding="ascii")
    return {int(inode) for inode in re.findall(rf"(?m)^\d+: FLOCK +\w+ +WRITE +{pid} \w+:\w+:(\d+) ", locks)}


def _has_daemon_arguments(pid: int) -> bool:
    try:
        return _DAEMON_ARGUMENTS.search(Path(f"/proc/{pid}/cmdline").read_bytes()) is not None
    except OSError:
        return False


def _signal(pid: int) -> None:
    try:
        os.kill(pid, signal.SIGHUP)
    except OSError as error:
        raise ConfigError(f"cannot signal process {pid}: {error.strerror}") from error


def _read_answer(state_dir: Path) -> str:
    try:
        return (state_dir / _ANSWER_FILE).read_text(encoding="utf-8")
    except FileNotFoundError:
        return ""
