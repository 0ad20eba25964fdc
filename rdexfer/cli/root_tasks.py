"""The two things that still need root after a command has become the service's user.

Each is done by a child process that is started before the change of user. What it does is fixed by the
command line, and it reads no configuration.
"""

import os
import signal
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from rdexfer.cli.installed import SIDES
from rdexfer.durable import durable_write, sweep_temporaries
from rdexfer.errors import ConfigError, RdexferError, Retryable, explain

if TYPE_CHECKING:
    from multiprocessing.connection import Connection


def can_redirect(uid: int, path: Path) -> bool:
    """Tell whether `uid` owns a part of the absolute `path`, and so could point it at root's files."""
    return any(os.path.lexists(part) and part.lstat().st_uid == uid for part in (path, *path.parents))


class RootTask:
    """A task that consumes a stream of bytes, in this process or in a child that has stayed root."""

    _child: "Connection | None" = None

    def _perform(self, chunks: Iterable[bytes]) -> None:
        raise NotImplementedError

    @contextmanager
    def keeping_root(self) -> Iterator[None]:
        """Keep a child process ready for the task until the block ends."""
        from multiprocessing import Pipe

        ours, theirs = Pipe()
        if (pid := os.fork()) == 0:
            try:
                ours.close()
                self._serve(theirs)
            finally:
                os._exit(0)
        theirs.close()
        self._child = ours
        try:
            yield
        finally:
            ours.close()
            os.waitpid(pid, 0)

    def _serve(self, parent: "Connection") -> None:
        """Do the task if the parent asks. An empty message ends the stream; a hang-up abandons the task."""
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        parent.recv_bytes()
        try:
            self._perform(iter(parent.recv_bytes, b""))
        except (RdexferError, OSError) as error:
            parent.send_bytes(explain(error).encode(errors="replace"))
        else:
            parent.send_bytes(b"")

    def _perform_as_root(self, chunks: Iterable[bytes]) -> None:
        """Have the child do the task, or do it here if the user has not changed."""
        if self._child is None:
            self._perform(chunks)
            return
        with suppress(BrokenPipeError):  # the child has failed, and its answer says why
            self._child.send_bytes(b"")
            for chunk in filter(None, chunks):
                self._child.send_bytes(chunk)
            self._child.send_bytes(b"")
        try:
            problem = self._child.recv_bytes().decode()
        except (EOFError, ConnectionError):
            problem = "the process that had stayed root ended without an answer"
        if problem:
            raise Retryable(problem)


class OutputFile(RootTask):
    """A file that the operator named for a command's result. Root writes it if the service's user cannot."""

    def __init__(self, path: Path, mode: int) -> None:
        self._given, self._path, self._mode = path, path.absolute(), mode

    def __str__(self) -> str:
        return str(self._given)

    def write(self, chunks: Iterable[bytes]) -> None:
        """Write the file so that it appears whole, or not at all."""
        folder = self._path.parent
        is_writable = os.access(folder, os.R_OK | os.W_OK | os.X_OK) and not self._belongs_to_another()
        if is_writable or can_redirect(os.geteuid(), folder):
            self._perform(chunks)
        else:
            self._perform_as_root(chunks)

    def _belongs_to_another(self) -> bool:
        """Tell whether another user's file is there, which a folder such as /tmp will not let us replace."""
        return os.path.lexists(self._path) and self._path.lstat().st_uid != os.geteuid()

    def _perform(self, chunks: Iterable[bytes]) -> None:
        with suppress(PermissionError):  # the folder may be shared with other users
            sweep_temporaries(self._path.parent)
        with durable_write(self._path, self._mode) as file:
            file.writelines(chunks)


class ServiceStart(RootTask):
    """Enables a side's systemd unit, and starts it, or reloads it if it is running."""

    def start(self, side: str) -> None:
        self._perform_as_root([side.encode()])

    def _perform(self, chunks: Iterable[bytes]) -> None:
        side = b"".join(chunks).decode(errors="replace")
        if side not in SIDES:
            raise ConfigError(f"there is no unit for {side!r}")
        for action in "enable", "reload-or-restart":
            command = ["systemctl", action, f"rdexfer-{side}"]
            done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
            if done.returncode:
                raise Retryable(f"`{' '.join(command)}` failed: {done.stderr.strip()}")
