"""One deflate stream, made on several cores."""

import zlib
from collections.abc import Generator, Iterable
from functools import partial
from typing import Literal

from isal import isal_zlib

from rdexfer.parallel import ordered_map, usable_cores

Compression = Literal["fast", "small"]
MAX_THREADS = 8  # each holds two blocks, so this bounds memory
_FINAL_BLOCK = b"\x03\x00"  # RFC 1951: an empty block of fixed codes, with BFINAL set


def _deflate(block: bytes, compression: Compression) -> bytes:
    # A sync flush ends on a byte boundary without ending the stream, so blocks can be joined.
    stream = isal_zlib.compressobj(2, wbits=-15) if compression == "fast" else zlib.compressobj(6, wbits=-15)
    return stream.compress(block) + stream.flush(zlib.Z_SYNC_FLUSH)


def deflated(blocks: Iterable[bytes], compression: Compression) -> Generator[bytes, None, None]:
    """Yield a raw deflate stream of the blocks, each compressed by itself."""
    threads = min(usable_cores(), MAX_THREADS)
    deflate = partial(_deflate, compression=compression)
    yield from ordered_map(deflate, blocks, threads=threads, ahead=2 * threads, name="deflate")
    yield _FINAL_BLOCK
