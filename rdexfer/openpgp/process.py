"""Streams data through one child process, with a stall timer."""

import fcntl
import os
import selectors
import subprocess
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress

from rdexfer.errors import Retryable
from rdexfer.files import CHUNK_BYTES
from rdexfer.progress import Progress
from rdexfer.streams import Chunk
from rdexfer.text import printable

MAX_REPORT_BYTES = 1024 * 1024


class Process:
    """One run of a program. Iterate over `stream`; then `returncode` and `status_text` tell how it went.

    `command` is given two descriptors: one to which the program writes its status, and one from which it
    reads `private_input`. That is how secrets reach it without being on a disk or in its arguments.
    """

    def __init__(
        self,
        name: str,
        command: Callable[[int, int], Sequence[str]],
        private_input: bytes,
        stall_seconds: float,
        progress: Progress,
        max_status_bytes: int = MAX_REPORT_BYTES,
    ) -> None:
        self._name = name
        self._command = command
        self._private_input = private_input
        self._stall_seconds = stall_seconds
        self._progress = progress
        self._max_status_bytes = max_status_bytes
        self._status = bytearray()
        self._stderr = bytearray()
        self.returncode: int | None = None

    @property
    def status_text(self) -> str:
        return self._status.decode(errors="replace")

    def _complaints(self) -> list[str]:
        return self._stderr.decode(errors="replace").splitlines()

    @property
    def complaint(self) -> str:
        """Return the last lines of the program's standard error, as one line for an error message."""
        said = "; ".join(line.strip() for line in self._complaints()[-3:])
        return printable(said or f"{self._name} ended with status {self.returncode}", 500)

    def stream(self, source: Iterable[Chunk]) -> Generator[bytes, None, None]:
        """Start the program, feed it `source`, and yield its output."""
        with ExitStack() as stack:
            status_in, status_out = os.pipe()
            stack.callback(os.close, status_in)
            try:
                process = stack.enter_context(self._start(status_out))
            finally:
                os.close(status_out)
            # Killed before its input is closed, so that truncated input never looks complete.
            stack.callback(process.kill)
            yield from self._pump(process, status_in, iter(source))
            try:
                self.returncode = process.wait(self._stall_seconds)
            except subprocess.TimeoutExpired:
                raise Retryable(f"{self._name} closed its output but did not end") from None
        if self.returncode < 0:
            raise Retryable(f"{self._name} was ended by signal {-self.returncode}")

    def _start(self, status_fd: int) -> "subprocess.Popen[bytes]":
        with open(os.memfd_create("private-input"), "w+b") as private:
            private.write(self._private_input)
            private.seek(0)
            command = self._command(status_fd, private.fileno())
            try:
                return subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.PIPE,
                    pass_fds=[status_fd, private.fileno()],
                    bufsize=0,
                    # Messages are read by programs too: keep them in English, and free of backtraces.
                    env=os.environ | {"LC_ALL": "C", "RUST_BACKTRACE": "0", "RUST_LIB_BACKTRACE": "0"},
                )
            except FileNotFoundError:
                raise Retryable(
                    f"{command[0]} is not installed; install it, or check openpgp.program"
                ) from None

    def _pump(
        self, process: "subprocess.Popen[bytes]", status: int, source: Iterator[Chunk]
    ) -> Iterator[bytes]:
        assert process.stdin and process.stdout and process.stderr
        stdin, stdout = process.stdin.fileno(), process.stdout.fileno()
        reports = {status: self._status, process.stderr.fileno(): self._stderr}
        limits = {status: self._max_status_bytes, process.stderr.fileno(): MAX_REPORT_BYTES}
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
                    elif len(reports[pipe]) < limits[pipe]:
                        reports[pipe] += data

    def _ready(self, selector: selectors.BaseSelector) -> list[int]:
        """Wait for pipes that can be read or written, and raise if the program stalls."""
        deadline = time.monotonic() + self._stall_seconds
        while True:
            self._progress(0)
            if events := selector.select(min(1, self._stall_seconds)):
                return [key.fd for key, _ in events]
            if time.monotonic() > deadline:
                raise Retryable(f"{self._name} did nothing for {self._stall_seconds:g} s and was stopped")


def _feed(pipe: int, unsent: memoryview | None, source: Iterator[Chunk]) -> memoryview | None:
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
        return None  # the program gave up early; its exit status says why
