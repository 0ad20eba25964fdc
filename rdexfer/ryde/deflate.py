"""One deflate stream, made on several cores."""

import os
import zlib
from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Literal

from isal import isal_zlib

Compression = Literal["fast", "small"]
MAX_THREADS = 8  # each holds two blocks, so this bounds memory
_FINAL_BLOCK = b"\x03\x00"  # RFC 1951: an empty block of fixed codes, with BFINAL set


def _deflate(block: bytes, compression: Compression) -> bytes:
    # A sync flush ends on a byte boundary without ending the stream, so blocks can be joined.
    stream = isal_zlib.compressobj(2, wbits=-15) if compression == "fast" else zlib.compressobj(6, wbits=-15)
    return stream.compress(block) + stream.flush(zlib.Z_SYNC_FLUSH)


def deflated(blocks: Iterable[bytes], compression: Compression) -> Generator[bytes, None, None]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = min(cores, MAX_THREADS)
    with ThreadPoolExecutor(threads, "deflate") as pool:
        running: deque[Future[bytes]] = deque()
        for block in blocks:
            running.append(pool.submit(_deflate, block, compression))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    yield _FINAL_BLOCK
