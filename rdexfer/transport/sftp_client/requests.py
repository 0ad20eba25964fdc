"""The client's SFTP requests. Every answer is read, and every status but OK raises `Declined`."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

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
        # Most receipts fit in the first answer. A read further on in a file is part of a long comparison.
        batch = MAX_REQUESTS_IN_FLIGHT if offset else 1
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

    def range_digest(self, handle: bytes, offset: int, length: int) -> bytes:
        """Return the SHA-256 that an rdexfer listener computes over a range of the file."""
        fields = string(packets.RANGE_DIGEST), string(handle), uint64(offset), uint32(length)
        return self._call(Type.EXTENDED, *fields, expect=Type.EXTENDED_REPLY).string()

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

    def _answer(self, request: int, expect: Type = Type.STATUS) -> Packet:
        while (answer := self._answers[request]) is None:  # a server may answer in any order
            packet = self._stream.receive()
            answered = packet.uint32()
            if self._answers.get(answered, packet) is not None:
                raise ProtocolError("the server answered a request that was not open")
            self._answers[answered] = packet
        del self._answers[request]
        if answer.type == Type.STATUS and (status := answer.uint32()) != SftpStatus.OK:
            words = "" if answer.exhausted else answer.string().decode(errors="replace")
            raise Declined(status, printable(words, 200) or f"status {status}")
        if answer.type != expect:
            raise ProtocolError(f"expected an SFTP {expect.name} packet, found type {answer.type}")
        return answer
