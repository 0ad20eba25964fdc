"""Calls the worker program, in which pysequoia runs."""

import json
import sys
from collections.abc import Generator, Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from rdexfer.errors import Retryable
from rdexfer.openpgp.base import KEY_OPERATION_SECONDS
from rdexfer.openpgp.process import Process
from rdexfer.progress import Progress, no_progress
from rdexfer.streams import Chunk, drain
from rdexfer.text import printable

NOT_INSTALLED = (
    "RFC 9580 (version 6) keys need the library pysequoia, which is not installed; install rdexfer with its "
    "extra rfc9580: in its source folder, run pip install '.[rfc9580]'"
)
MAX_ANSWER_BYTES = 256 * 1024 * 1024  # a listing holds every public key


class OperationFailed(Retryable):
    """The library reported an error. `in_message` says that it came from the data, not from a key."""

    def __init__(self, reason: str, in_message: bool) -> None:
        super().__init__(printable(" ".join(reason.split()), 300))
        self.in_message = in_message


def is_installed() -> bool:
    return find_spec("pysequoia") is not None


class WorkerCall:
    """One run of the worker. Iterate over `stream`, or call `run`; afterwards `result` has its answer."""

    def __init__(
        self,
        operation: str,
        arguments: dict[str, Any],
        stall_seconds: float = KEY_OPERATION_SECONDS,
        progress: Progress = no_progress,
    ) -> None:
        if not is_installed():
            raise Retryable(NOT_INSTALLED)
        # -P keeps the worker's own folder, with its keyring.py, off the module path.
        command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))]
        self._process = Process(
            "pysequoia",
            lambda status_fd, request_fd: [*command, str(status_fd), str(request_fd)],
            json.dumps({"operation": operation, **arguments}).encode(),
            stall_seconds,
            progress,
            max_status_bytes=MAX_ANSWER_BYTES,
        )
        self.result: Any = None

    def stream(self, source: Iterable[Chunk]) -> Generator[bytes, None, None]:
        """Feed `source` to the worker, and yield its output. Raises `OperationFailed` at the end."""
        yield from self._process.stream(source)
        if self._process.returncode != 0:
            raise Retryable(f"pysequoia failed: {self._process.complaint}")
        answer = json.loads(self._process.status_text)
        if "error" in answer:
            raise OperationFailed(answer["error"], answer["in_message"])
        self.result = answer["result"]

    def run(self, source: Iterable[Chunk] = ()) -> Any:
        """Run an operation that has no output, and return its result."""
        drain(self.stream(source))
        return self.result
