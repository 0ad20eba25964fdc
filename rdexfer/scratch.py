"""Private folders for plaintext: one for each process, removed once that process has ended."""

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rdexfer.durable import make_dirs
from rdexfer.files import private_dir, try_lock

_PREFIX = ".rdexfer-scratch-"


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def scratch(parent: Path) -> Iterator[Path]:
    """Remove what dead processes left in `parent`, and give this one a 0700 folder there."""
    make_dirs(parent, 0o700)
    with ExitStack() as stack:
        with _opened(parent) as guard:
            fcntl.flock(guard, fcntl.LOCK_EX)  # so that no sweep finds a new folder before it is locked
            for folder in parent.glob(_PREFIX + "*"):
                with suppress(OSError), _opened(folder) as descriptor:
                    if try_lock(descriptor):
                        shutil.rmtree(folder)
            own = stack.enter_context(private_dir(parent, _PREFIX))
            try_lock(stack.enter_context(_opened(own)))
        yield own
