"""A real PostgreSQL server on loopback, its standby, and PgBouncer."""

import itertools
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support import free_port, missing, need, wait_for


def _programs():
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
    return found[-1].parent if found else missing("postgresql")


class Postgres:
    """`stop`, `kill` and `restart` keep the data and the port; `close`, or the end of a `with`, removes them.

    The data is in a folder of its own, since the postgres user cannot enter root's test folders.
    With `standby_of`, it is a streaming standby of that running server.
    """

    user = "rdexfer"

    def __init__(self, standby_of=None):
        self._programs = _programs()
        self._owner = "postgres" if os.getuid() == 0 else None  # the server refuses to run as root
        self._databases = itertools.count(1)
        self._running = False
        self.port = free_port()
        self.folder = Path(tempfile.mkdtemp(prefix="rdexfer-pg-"))
        if self._owner:
            shutil.chown(self.folder, self._owner)
        common = "-D", "data", "-U", self.user, "--no-sync"
        if standby_of:
            source = "-h", "127.0.0.1", "-p", str(standby_of.port)
            self._run("pg_basebackup", *common, *source, "--write-recovery-conf", "--checkpoint=fast")
        else:
            self._run("initdb", *common, "-A", "trust", "-E", "UTF8", "--no-locale")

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

    def promote(self):
        self._run("pg_ctl", "promote", "-w", "-D", "data")

    @contextmanager
    def pgbouncer(self, pool_mode, **settings):
        """Run PgBouncer in front of this server, and yield its port."""
        port = free_port()
        users, ini = self.folder / "users", self.folder / f"pgbouncer{port}.ini"
        users.write_text(f'"{self.user}" ""\n')
        settings |= {
            "listen_addr": "127.0.0.1",
            "listen_port": port,
            "unix_socket_dir": "",
            "auth_type": "trust",
            "auth_file": users,
            "pool_mode": pool_mode,
        }
        lines = "".join(f"{name} = {value}\n" for name, value in settings.items())
        ini.write_text(f"[databases]\n* = host=127.0.0.1 port={self.port}\n[pgbouncer]\n{lines}")

        def is_listening():
            assert process.poll() is None, "PgBouncer did not start"
            with socket.socket() as client:
                return client.connect_ex(("127.0.0.1", port)) == 0

        with subprocess.Popen([need("pgbouncer"), "-q", ini], cwd=self.folder, user=self._owner) as process:
            try:
                wait_for(is_listening, "PgBouncer")
                yield port
            finally:
                process.kill()

    def new_database(self, *options):
        """The URL of an empty database. `options` are for createdb."""
        name = f"ledger{next(self._databases)}"
        self._run("createdb", "-h", "127.0.0.1", "-p", str(self.port), "-U", self.user, *options, name)
        return f"postgresql://{self.user}@127.0.0.1:{self.port}/{name}"

    def close(self):
        self.kill()
        shutil.rmtree(self.folder)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.close()
