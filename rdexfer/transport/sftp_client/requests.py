"""The client's SFTP requests. Every answer is read, and every status but OK raises `Declined`."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice

from rdexfer.text import printable
from rdexfer.transport import packets
from rdexfer.transport.packets import (
    NO_ATTRIBUTES,
    Attributes,
    Declined,
    OpenFlag,
    Packet,
    PacketStream,
    ProtocolError,
    SftpStatus,
    Type,
    string,
    uint32,
    uint64,
)

SAFE_DATA_BYTES = 32 * 1024  # what every server must take (filexfer-02, section 3)
MAX_REQUESTS_IN_FLIGHT = 64  # as in OpenSSH's sftp; even at SAFE_DATA_BYTES they fill sshd's 2 MiB window
READ_AHEAD_BYTES = 8 * 1024**2  # twice our window
MAX_DIGESTS_IN_FLIGHT = 8

_Ranged = tuple[int, int, int]  # a request's id, and the offset and length that it is about


def _ranges(size: int, step: int) -> Iterator[tuple[int, int]]:
    """Yield the offset and length of each block of `size` bytes."""
    return ((at, min(step, size - at)) for at in range(0, size, step))


class Requests:
    """Makes SFTP requests on one channel, and matches the answers to them."""

    def __init__(self, stream: PacketStream) -> None:
        self._stream = stream
        self._last_id = 0
        self._answers: dict[int, Packet | None] = {}  # None while a request is unanswered
        self.extensions = self._greet()
        self.read_bytes = self.write_bytes = SAFE_DATA_BYTES
        if packets.LIMITS in self.extensions:
            with suppress(Declined):
                self._adopt_limits()

    def _greet(self) -> set[bytes]:
        """Exchange versions, and return the names of the server's extensions."""
        self._stream.send(Type.INIT, uint32(packets.VERSION))
        hello = self._stream.receive()
        if hello.type != Type.VERSION or hello.uint32() != packets.VERSION:
            raise ProtocolError("the server does not speak SFTP version 3")
        extensions = set()
        while not hello.exhausted:
            extensions.add(hello.string())
            hello.string()
        return extensions

    def _adopt_limits(self) -> None:
        limits = self._call(Type.EXTENDED, string(packets.LIMITS), expect=Type.EXTENDED_REPLY)
        _packet, read, write = limits.uint64(), limits.uint64(), limits.uint64()
        self.read_bytes = min(read or SAFE_DATA_BYTES, packets.MAX_DATA_BYTES)
        self.write_bytes = min(write or SAFE_DATA_BYTES, packets.MAX_DATA_BYTES)

    def open(self, path: str, flags: OpenFlag) -> bytes:
        return self._call(Type.OPEN, string(path), uint32(flags), NO_ATTRIBUTES, expect=Type.HANDLE).string()

    @contextmanager
    def closing(self, handle: bytes) -> Iterator[None]:
        """Close `handle` after the block. A failed close raises: some servers store a file only then."""
        try:
            yield
        except Declined:
            with suppress(Declined):
                self._call(Type.CLOSE, string(handle))
            raise
        self._call(Type.CLOSE, string(handle))

    def write(self, handle: bytes, offset: int, blocks: Iterable[bytes], done: Callable[[int], None]) -> int:
        """Write `blocks` from `offset` on, many at a time, and return where they end."""
        waiting: deque[tuple[int, int]] = deque()

        def confirm(down_to: int) -> None:
            while len(waiting) > down_to:
                request, length = waiting.popleft()
                self._answer(request)
                done(length)

        for block in blocks:
            request = self._send(Type.WRITE, string(handle), uint64(offset), uint32(len(block)), block)
            waiting.append((request, len(block)))
            offset += len(block)
            confirm(MAX_REQUESTS_IN_FLIGHT - 1)
        confirm(0)
        return offset

    def read(self, handle: bytes, offset: int, length: int) -> bytes:
        """Return `length` bytes from `offset`, or fewer at the end of the file."""
        data = bytearray()
        end = offset + length
        batch = 1  # most receipts fit in the first answer
        while len(data) < length:
            starts = range(offset + len(data), end, self.read_bytes)[:batch]
            sent = [
                self._send(Type.READ, string(handle), uint64(at), uint32(min(self.read_bytes, end - at)))
                for at in starts
            ]
            blocks = [self._data(request) for request in sent]
            if not blocks[0]:
                break
            for at, block in zip(starts, blocks, strict=True):
                if at == offset + len(data):  # what follows a short answer is asked for again
                    data += block
            batch = MAX_REQUESTS_IN_FLIGHT if len(blocks[0]) == self.read_bytes else 1
        return bytes(data[:length])

    def read_ahead(self, handle: bytes, size: int) -> Generator[bytes, None, None]:
        """Yield the first `size` bytes in blocks, with later ones in flight. Close it if it is left early."""
        ranges = _ranges(size, self.read_bytes)
        sent = ((self._send(Type.READ, string(handle), uint64(at), uint32(n)), at, n) for at, n in ranges)
        with self._in_flight(sent, min(MAX_REQUESTS_IN_FLIGHT, READ_AHEAD_BYTES // self.read_bytes)) as due:
            for request, at, length in due:
                block = self._data(request)[:length]
                if 0 < len(block) < length:
                    block += self.read(handle, at + len(block), length - len(block))
                yield block
                if len(block) < length:
                    return

    def range_digests(self, handle: bytes, size: int) -> Generator[tuple[int, bytes], None, None]:
        """Yield the length of each block of the first `size` bytes, and an rdexfer listener's SHA-256 of it.

        Close it if it is left early.
        """
        head = string(packets.RANGE_DIGEST), string(handle)
        ranges = _ranges(size, packets.MAX_DIGEST_BYTES)
        sent = ((self._send(Type.EXTENDED, *head, uint64(at), uint32(n)), at, n) for at, n in ranges)
        with self._in_flight(sent, MAX_DIGESTS_IN_FLIGHT) as due:
            for request, _, length in due:
                yield length, self._answer(request, Type.EXTENDED_REPLY).string()

    @contextmanager
    def _in_flight(self, sent: Iterator[_Ranged], depth: int) -> Iterator[Iterator[_Ranged]]:
        """Yield the requests of `sent`, taken `depth` ahead. The answers to any left over are discarded."""
        waiting: deque[_Ranged] = deque()

        def due() -> Iterator[_Ranged]:
            waiting.extend(islice(sent, depth))
            while waiting:
                yield waiting.popleft()
                waiting.extend(islice(sent, 1))

        def discard() -> None:
            for request, _, _ in waiting:
                self._received(request)

        try:
            yield due()
        except (Declined, GeneratorExit):  # after any other error the connection is not used again
            discard()
            raise
        discard()

    def fsync(self, handle: bytes) -> None:
        self._call(Type.EXTENDED, string(packets.FSYNC), string(handle))

    def fstat(self, handle: bytes) -> Attributes:
        return self._call(Type.FSTAT, string(handle), expect=Type.ATTRS).attributes()

    def stat(self, path: str) -> Attributes:
        return self._call(Type.STAT, string(path), expect=Type.ATTRS).attributes()

    def mkdir(self, path: str) -> None:
        self._call(Type.MKDIR, string(path), NO_ATTRIBUTES)

    def remove(self, path: str) -> None:
        self._call(Type.REMOVE, string(path))

    def rename(self, old: str, new: str) -> None:
        self._call(Type.RENAME, string(old), string(new))

    def posix_rename(self, old: str, new: str) -> None:
        self._call(Type.EXTENDED, string(packets.POSIX_RENAME), string(old), string(new))

    def _data(self, request: int) -> bytes:
        try:
            return self._answer(request, Type.DATA).string()
        except Declined as declined:
            if declined.status == SftpStatus.EOF:
                return b""
            raise

    def _call(self, kind: Type, *fields: bytes, expect: Type = Type.STATUS) -> Packet:
        return self._answer(self._send(kind, *fields), expect)

    def _send(self, kind: Type, *fields: bytes) -> int:
        self._last_id = (self._last_id + 1) % 2**32
        self._answers[self._last_id] = None
        self._stream.send(kind, uint32(self._last_id), *fields)
        return self._last_id

    def _received(self, request: int) -> Packet:
        while (answer := self._answers[request]) is None:  # a server may answer in any order
            packet = self._stream.receive()
            answered = packet.uint32()
            if self._answers.get(answered, packet) is not None:
                raise ProtocolError("the server answered a request that was not open")
            self._answers[answered] = packet
        del self._answers[request]
        return answer

    def _answer(self, request: int, expect: Type = Type.STATUS) -> Packet:
        answer = self._received(request)
        if answer.type == Type.STATUS and (status := answer.uint32()) != SftpStatus.OK:
            words = "" if answer.exhausted else answer.string().decode(errors="replace")
            raise Declined(status, printable(words, 200) or f"status {status}")
        if answer.type != expect:
            raise ProtocolError(f"expected an SFTP {expect.name} packet, found type {answer.type}")
        return answer
