"""A pool of processes that read the parts of a large deposit, such as the fragments of its XML.

Matching patterns and picking out values need the interpreter's lock, so threads would not help.
multiprocessing is not used, since it would run the main module of whatever program calls us again.
"""

import fcntl
import gc
import pickle
import subprocess
import sys
import traceback
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

from rdexfer.errors import RdexferError, Retryable
from rdexfer.reader.xml_split import XmlFragment, read_fragments
from rdexfer.verify.report import Options
from rdexfer.verify.run import VerifyRun

MIN_BYTES_FOR_PROCESSES = 64 * 1024 * 1024  # below this, starting them costs more than they save
_PIPE_BYTES = 1024 * 1024
_MAIN = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"

A = TypeVar("A")
T = TypeVar("T")


def uses_processes(job: VerifyRun, input_bytes: int) -> bool:
    """Return whether an input of this size is read in other processes."""
    return job.workers > 1 and input_bytes >= MIN_BYTES_FOR_PROCESSES


def run_without_threads(xml: Path, options: Options, scratch: Path, input_bytes: int) -> VerifyRun:
    """Return a run that uses worker processes for an input of this size, or else only the caller's thread."""
    job = VerifyRun(xml, options, scratch)
    if not uses_processes(job, input_bytes):
        job.workers = 1
    return job


@contextmanager
def reader_pool(
    job: VerifyRun, factory: Callable[[], Callable[[A], T]], input_bytes: int
) -> Iterator[Callable[[A], T]]:
    """Provide the function that `factory` builds, for the threads of `job.map` to call.

    For a large input, each worker process calls `factory` once, and each call goes to an idle process.
    The factory, the arguments and the results must then be picklable, and not defined in `__main__`.
    For a small input, `factory` is called here, and the threads share its function.
    """
    if not uses_processes(job, input_bytes):
        yield factory()
        return
    # Each idle process, with the factory if it has not been sent yet.
    idle: SimpleQueue[tuple[subprocess.Popen[bytes], bytes | None]] = SimpleQueue()
    pickled = pickle.dumps(factory, pickle.HIGHEST_PROTOCOL)

    def read(item: A) -> T:
        process, unsent = idle.get()
        try:
            result: T = _ask(process, (unsent, item))
            return result
        finally:
            idle.put((process, None))

    with ExitStack() as stack:
        for _ in range(job.workers):
            idle.put((stack.enter_context(_started()), pickled))
        yield read


def map_fragments(
    job: VerifyRun, factory: Callable[[], Callable[[XmlFragment], T]], xml_bytes: int
) -> Generator[T, None, None]:
    """Apply the function that `factory` builds to each fragment of `job.xml`, and yield the results in order.

    The function must first parse the fragment, and must do nothing but return its result: after a wrong
    split, some results are dropped and that text is read again. See `reader_pool` for the rest.
    """
    options = job.options
    with reader_pool(job, factory, xml_bytes) as read:
        results = read_fragments(
            job.xml, read, mapper=job.map, piece_bytes=options.piece_bytes, exact=options.exact_cuts
        )
        with closing(results):
            yield from results


@contextmanager
def _started() -> Iterator["subprocess.Popen[bytes]"]:
    # In a session of its own, Ctrl-C reaches only us. It ends by itself when its input does.
    command = [sys.executable, "-P", "-c", _MAIN, *sys.path]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True)
    assert process.stdin and process.stdout
    try:
        for pipe in (process.stdin, process.stdout):
            with suppress(OSError):
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        yield process
    finally:
        process.kill()
        with suppress(BrokenPipeError), process:  # closes its pipes, and waits for it
            pass


def _ask(process: "subprocess.Popen[bytes]", question: object) -> Any:
    assert process.stdin and process.stdout
    try:
        pickle.dump(question, process.stdin, pickle.HIGHEST_PROTOCOL)
        process.stdin.flush()
        result, error = pickle.load(process.stdout)
    except (BrokenPipeError, EOFError, pickle.UnpicklingError):
        process.kill()
        raise Retryable(f"a process that read the deposit ended with status {process.wait()}") from None
    if error is not None:
        raise error
    return result


def serve() -> None:
    """Answer the requests on standard input until it ends. This is the main loop of a worker process."""
    gc.set_threshold(100_000)  # rows hold no cycles, and looking for some costs a fifth of their time
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        factory, read = b"", None
        while True:
            sent, item = pickle.load(sys.stdin.buffer)
            factory = sent or factory
            answer: tuple[object, Exception | None]
            try:
                if read is None:
                    read = pickle.loads(factory)()
                answer = read(item), None
            except (RdexferError, MemoryError, OSError) as error:
                answer = None, error
            except Exception as error:
                error.add_note("In a worker process:\n" + "".join(traceback.format_tb(error.__traceback__)))
                answer = None, error
            pickle.dump(answer, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
            sys.stdout.flush()
