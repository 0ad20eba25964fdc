"""Pulling exact amounts from, and decompressing, a stream of chunks."""

import bz2
import sys
from collections.abc import Generator, Iterable, Iterator

from isal import igzip_lib, isal_zlib

from rdexfer.files import CHUNK_BYTES

Chunk = bytes | memoryview


class Malformed(Exception):
    """The bytes do not have the form they must have."""


class Truncated(Malformed):
    """The bytes are right so far, but end too early."""


class Reader:
    """Reads chosen amounts of bytes from a stream of chunks."""

    def __init__(self, chunks: Iterable[Chunk]) -> None:
        self._chunks = iter(chunks)
        self._held = memoryview(b"")

    def at_end(self) -> bool:
        while not self._held:
            if (chunk := next(self._chunks, None)) is None:
                return True
            self._held = memoryview(chunk)
        return False

    def peek(self, size: int) -> bytes:
        """Return up to `size` bytes, and leave them unread."""
        while len(self._held) < size and (chunk := next(self._chunks, None)) is not None:
            self._held = memoryview(bytes(self._held) + chunk)
        return bytes(self._held[:size])

    def up_to(self, size: int) -> Generator[memoryview, None, int]:
        """Yield the next `size` bytes, or as many as there are. Return how many were missing."""
        while size and not self.at_end():
            part, self._held = self._held[:size], self._held[size:]
            size -= len(part)
            yield part
        return size

    def take(self, size: int) -> Iterator[memoryview]:
        """Yield exactly `size` bytes, or raise `Truncated`."""
        if (yield from self.up_to(size)):
            raise Truncated("the data ends too early")

    def read(self, size: int) -> bytes:
        return b"".join(self.take(size))

    def rest(self) -> Iterator[memoryview]:
        return self.up_to(sys.maxsize)


def drain(chunks: Iterable[Chunk]) -> None:
    """Read `chunks` to the end, and discard them."""
    for _ in chunks:
        pass


def gathered(chunks: Iterable[Chunk], size: int = CHUNK_BYTES // 4) -> Iterator[Chunk]:
    """Yield the same bytes in chunks of at least `size`, so that later stages are called less often."""
    parts: list[Chunk] = []
    held = 0
    for chunk in chunks:
        parts.append(chunk)
        held += len(chunk)
        if held >= size:
            yield parts[0] if len(parts) == 1 else b"".join(parts)
            parts, held = [], 0
    if held:
        yield b"".join(parts)


_ISAL_FLAGS = {"zip": igzip_lib.DECOMP_DEFLATE, "zlib": igzip_lib.DECOMP_ZLIB, "gzip": igzip_lib.DECOMP_GZIP}


def decompressed(chunks: Iterable[Chunk], algorithm: str) -> Iterator[bytes]:
    """Yield the decompressed data, never more than a chunk at a time, however well it was compressed."""
    stream = (
        bz2.BZ2Decompressor() if algorithm == "bzip2" else igzip_lib.IgzipDecompressor(_ISAL_FLAGS[algorithm])
    )
    source = gathered(chunks)
    while not stream.eof:
        chunk = next(source, None) if stream.needs_input else b""
        try:
            data = stream.decompress(chunk or b"", CHUNK_BYTES)
        except (OSError, isal_zlib.error) as error:  # type: ignore[misc]
            raise Malformed(f"the {algorithm} data is damaged: {error}") from error
        if chunk is None and not data and not stream.eof:
            raise Truncated(f"the {algorithm} data ends too early")
        yield data
    drain(source)
