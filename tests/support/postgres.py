"""A real PostgreSQL server on loopback."""

import itertools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.support import free_port, missing


def _programs():
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
    return found[-1].parent if found else missing("postgresql")


class Postgres:
    """`stop`, `kill` and `restart` keep the data and the port; `close`, or the end of a `with`, removes them.

    The data is in a folder of its own, since the postgres user cannot enter root's test folders.
    """

    user = "rdexfer"

    def __init__(self):
        self._programs = _programs()
        self._owner = "postgres" if os.getuid() == 0 else None  # the server refuses to run as root
        self._databases = itertools.count(1)
        self._running = False
        self.port = free_port()
        self.folder = Path(tempfile.mkdtemp(prefix="rdexfer-pg-"))
        if self._owner:
            shutil.chown(self.folder, self._owner)
        self._run(
            "initdb", "-D", "data", "-U", self.user, "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"
        )

    def _run(self, program, *arguments):
        command = [self._programs / program, *arguments]
        done = subprocess.run(command, cwd=self.folder, user=self._owner, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    def start(self):
        # Tests kill processes, not the machine, so nothing is lost without fsync.
        options = f"-h 127.0.0.1 -p {self.port} -k '' -F -c max_connections=200 -c shared_buffers=32MB"
        self._run("pg_ctl", "start", "-w", "-D", "data", "-l", "log", "-o", options)
        self._running = True
        return self

    def stop(self, mode="fast"):
        if self._running:
            self._run("pg_ctl", "stop", "-w", "-D", "data", "-m", mode)
        self._running = False

    def kill(self):
        """Stop as in a crash: the next start recovers from the write-ahead log."""
        self.stop("immediate")

    def restart(self):
        self.stop()
        self.start()

    def new_database(self):
        """The URL of an empty database."""
        name = f"ledger{next(self._databases)}"
        self._run("createdb", "-h", "127.0.0.1", "-p", str(self.port), "-U", self.user, name)
        return f"postgresql://{self.user}@127.0.0.1:{self.port}/{name}"

    def close(self):
        self.kill()
        shutil.rmtree(self.folder)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.close()
