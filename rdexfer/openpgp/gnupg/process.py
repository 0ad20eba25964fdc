"""Streams data through one gpg process, with a stall timer.

python-gnupg manages keys, but deposits do not pass through it: it has no time-outs, and its
`sign_file` reports success after a read error has cut its input short.
"""

import fcntl
import hashlib
import os
import selectors
import stat
import subprocess
import tempfile
import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from rdexfer.errors import Retryable
from rdexfer.files import CHUNK_BYTES
from rdexfer.progress import Progress
from rdexfer.text import printable

# No gpg.conf and no network. Keys are pinned by fingerprint, so the web of trust has no say.
OPTIONS = (
    *("--no-options", "--batch", "--no-tty", "--no-permission-warning", "--no-random-seed-file"),
    *("--no-auto-key-retrieve", "--no-auto-key-locate", "--disable-dirmngr", "--no-auto-check-trustdb"),
    *("--trust-model", "always", "--ignore-time-conflict", "--ignore-valid-from"),
)
MAX_REPORT_BYTES = 1024 * 1024
MAX_HOME_BYTES = 80  # a socket's path is at most 108 bytes, and gpg-agent's sockets are in the home


def short_home(home: Path) -> Path:
    """Return `home`, or a link to it if its path is too long for gpg-agent's sockets."""
    path = os.fsencode(home.absolute())
    if len(path) <= MAX_HOME_BYTES:
        return home
    links = Path(
        "/tmp" if len(tempfile.gettempdir()) > 30 else tempfile.gettempdir(), f"rdexfer-{os.getuid()}"
    )
    links.mkdir(mode=0o700, exist_ok=True)
    status = links.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise Retryable(f"{links} is not private; remove it, or give openpgp.home a shorter path")
    link = links / hashlib.sha256(path).hexdigest()[:16]
    with suppress(FileExistsError):
        link.symlink_to(home.absolute())
    return link


class Process:
    """One run of gpg. Iterate over `stream`; afterwards `returncode` and `status` tell how it went."""

    def __init__(self, command: Sequence[str], stall_seconds: float, progress: Progress) -> None:
        self._command = command
        self._stall_seconds = stall_seconds
        self._progress = progress
        self._status = bytearray()
        self._stderr = bytearray()
        self.returncode: int | None = None

    def status(self, *keywords: str) -> list[list[str]]:
        """Return the words of each status line (GnuPG's doc/DETAILS) that starts with one of `keywords`."""
        lines = (line.split(" ")[1:] for line in self._status.decode(errors="replace").split("\n"))
        return [words for words in lines if words and words[0] in keywords]

    @property
    def complaint(self) -> str:
        """Return the last lines of gpg's standard error, as one line for an error message."""
        lines = self._stderr.decode(errors="replace").splitlines()
        said = "; ".join(
            line.removeprefix("gpg: ").strip() for line in lines[-3:] if "no-literal" not in line
        )
        return printable(said or f"gpg ended with status {self.returncode}", 500)

    def stream(self, source: Iterable[bytes]) -> Generator[bytes, None, None]:
        """Start gpg, feed it `source`, and yield its output."""
        with ExitStack() as stack:
            status_in, status_out = os.pipe()
            stack.callback(os.close, status_in)
            try:
                process = stack.enter_context(self._start(status_out))
            finally:
                os.close(status_out)
            # Killed before its input is closed, so that a cut input never looks like a whole one.
            stack.callback(process.kill)
            yield from self._pump(process, status_in, iter(source))
            try:
                self.returncode = process.wait(self._stall_seconds)
            except subprocess.TimeoutExpired:
                raise Retryable("gpg closed its output but did not end") from None
        if self.returncode < 0:
            raise Retryable(f"gpg was ended by signal {-self.returncode}")

    def _start(self, status_fd: int) -> "subprocess.Popen[bytes]":
        program, *arguments = self._command
        try:
            return subprocess.Popen(
                [program, "--status-fd", str(status_fd), *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                pass_fds=[status_fd],
                bufsize=0,
                env=os.environ | {"LC_ALL": "C"},
            )
        except FileNotFoundError:
            raise Retryable(f"{program} is not installed; install GnuPG 2.2 or later") from None

    def _pump(
        self, process: "subprocess.Popen[bytes]", status: int, source: Iterator[bytes]
    ) -> Iterator[bytes]:
        assert process.stdin and process.stdout and process.stderr
        stdin, stdout = process.stdin.fileno(), process.stdout.fileno()
        reports = {status: self._status, process.stderr.fileno(): self._stderr}
        os.set_blocking(stdin, False)
        for pipe in (stdin, stdout):
            with suppress(OSError, AttributeError):
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, CHUNK_BYTES)
        with selectors.PollSelector() as selector:
            selector.register(stdin, selectors.EVENT_WRITE)
            for pipe in (stdout, *reports):
                selector.register(pipe, selectors.EVENT_READ)
            unsent: memoryview | None = memoryview(b"")
            while selector.get_map():
                for pipe in self._ready(selector):
                    if pipe == stdin:
                        unsent = _feed(stdin, unsent, source)
                        if unsent is None:
                            selector.unregister(stdin)
                            process.stdin.close()
                    elif not (data := os.read(pipe, CHUNK_BYTES)):
                        selector.unregister(pipe)
                    elif pipe == stdout:
                        yield data
                    elif len(reports[pipe]) < MAX_REPORT_BYTES:
                        reports[pipe] += data

    def _ready(self, selector: selectors.BaseSelector) -> list[int]:
        """Wait for pipes that can be read or written, and raise if gpg stalls."""
        deadline = time.monotonic() + self._stall_seconds
        while True:
            self._progress(0)
            if events := selector.select(min(1, self._stall_seconds)):
                return [key.fd for key, _ in events]
            if time.monotonic() > deadline:
                raise Retryable(f"gpg did nothing for {self._stall_seconds:g} s and was stopped")


def _feed(pipe: int, unsent: memoryview | None, source: Iterator[bytes]) -> memoryview | None:
    """Write what the pipe takes. Return the rest of the chunk, or None when there is no more to write."""
    if not unsent:
        if (chunk := next(source, None)) is None:
            return None
        unsent = memoryview(chunk)
    try:
        return unsent[os.write(pipe, unsent) :]
    except BlockingIOError:
        return unsent
    except BrokenPipeError:
        return None  # gpg gave up early; its exit status says why
