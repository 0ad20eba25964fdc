"""Processes that read the pieces of a large XML file.

Matching patterns and picking out identifiers need the interpreter's lock, so threads would not help.
multiprocessing is not used, since
it would run the main module of whatever program calls us again.
"""

import fcntl
import gc
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from queue import SimpleQueue

from rdexfer.errors import RdexferError, Retryable
from rdexfer.model.formats import FORMATS
from rdexfer.reader import xml_batches
from rdexfer.reader.profile_types import xml_types
from rdexfer.reader.schemas import load_schemas
from rdexfer.reader.xml_split import XmlFragment
from rdexfer.verify.policies import Rule
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.xml_fragment import FragmentReader, FragmentResult

MIN_BYTES_FOR_PROCESSES = 64 * 1024 * 1024  # below this, starting them costs more than they save
_PIPE_BYTES = 1024 * 1024
_MAIN = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


@contextmanager
def fragment_reader(
    job: VerifyRun, rules: Sequence[Rule], xml_bytes: int
) -> Iterator[Callable[[XmlFragment], FragmentResult]]:
    """Provide a function that reads a fragment, in the calling thread or in another process."""
    object_keys, use_patterns = dict(job.options.object_keys), xml_bytes >= xml_batches.MIN_BYTES_FOR_PATTERNS
    if job.workers == 1 or xml_bytes < MIN_BYTES_FOR_PROCESSES:
        yield FragmentReader(xml_types(job.profile, object_keys), rules, use_patterns).read
        return
    idle: SimpleQueue[subprocess.Popen[bytes]] = SimpleQueue()
    settings = job.profile.schemas, job.format.name, object_keys, rules, use_patterns

    def read(piece: XmlFragment) -> FragmentResult:
        process = idle.get()
        try:
            return _ask(process, (piece, settings))
        finally:
            idle.put(process)

    with ExitStack() as stack:
        for _ in range(job.workers):
            idle.put(stack.enter_context(_started()))
        yield read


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


def _ask(process: "subprocess.Popen[bytes]", question: object) -> FragmentResult:
    assert process.stdin and process.stdout
    try:
        pickle.dump(question, process.stdin, pickle.HIGHEST_PROTOCOL)
        process.stdin.flush()
        answer: FragmentResult | Exception = pickle.load(process.stdout)
    except (BrokenPipeError, EOFError, pickle.UnpicklingError):
        process.kill()
        raise Retryable(f"a process that read the XML ended with status {process.wait()}") from None
    if isinstance(answer, Exception):
        raise answer
    return answer


def serve() -> None:
    """Answer the questions on standard input until it ends. This is the main loop of such a process."""
    gc.set_threshold(100_000)  # rows hold no cycles, and looking for some costs a fifth of their time
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        reader = None
        while True:
            piece, (schemas, format, object_keys, rules, use_patterns) = pickle.load(sys.stdin.buffer)
            try:
                if reader is None:  # the settings are the same for every fragment
                    types = xml_types(load_schemas(schemas, FORMATS[format]), object_keys)
                    reader = FragmentReader(types, rules, use_patterns)
                answer: FragmentResult | Exception = reader.read(piece)
            except (RdexferError, MemoryError) as error:
                answer = error
            pickle.dump(answer, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
            sys.stdout.flush()
