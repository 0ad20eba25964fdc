"""Keeps large output that this process will not read again from filling the page cache.

Left alone, the kernel finds new memory for every page written, pushes other files out, and stalls the writer
once too much is unwritten. If pages are written out and freed as they come, the same few are used again.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

INTERVAL_SECONDS = 0.05
STEP_BYTES = 8 * 1024**2  # the end of a file, which is still being written, is left alone
# Less than this costs nothing to leave. By default the kernel starts to write out at twice as much.
CACHED_BYTES = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 20
MAX_TIME_SHARE = 0.05  # of a core, for a folder with very many files


@contextmanager
def written_behind(folder: Path, cached_bytes: int = CACHED_BYTES) -> Iterator[None]:
    """Once the files below `folder` exceed `cached_bytes`, write them out as they grow, and free their pages.

    Another thread does it, so that a slow disk does not hold the writer up.
    """
    done = threading.Event()

    def follow() -> None:
        wait = INTERVAL_SECONDS
        while not done.wait(wait):
            began = time.thread_time()
            sizes = _large_files(folder)
            wait = max(INTERVAL_SECONDS, (time.thread_time() - began) / MAX_TIME_SHARE)
            if sum(sizes.values()) <= cached_bytes:
                continue
            for path, size in sizes.items():
                if not done.is_set():
                    _release(path, size)

    thread = threading.Thread(target=follow, name="write-behind", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _large_files(folder: Path) -> dict[str, int]:
    """Return each file below `folder` that has a whole step, with its size in whole steps."""
    sizes = {}
    for parent, _, names in os.walk(folder):
        for name in names:
            path = os.path.join(parent, name)
            with suppress(OSError):
                sizes[path] = os.lstat(path).st_size // STEP_BYTES * STEP_BYTES
    return {path: size for path, size in sizes.items() if size}


def _release(path: str, size: int) -> None:
    """Start to write a file's first `size` bytes, and free the pages that are already written."""
    with suppress(OSError), open(path, "rb", buffering=0) as file:  # it is only advice
        os.posix_fadvise(file.fileno(), 0, size, os.POSIX_FADV_DONTNEED)
