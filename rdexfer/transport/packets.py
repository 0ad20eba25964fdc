"""SFTP version 3 packets (draft-ietf-secsh-filexfer-02) on an SSH channel.

paramiko's own SFTP client discards the errors of pipelined writes and of close, and its server
bounds neither packets nor handles, so both ends here speak the protocol over a plain channel.
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, IntFlag

import paramiko

VERSION = 3
MAX_PACKET_BYTES = 256 * 1024  # as in OpenSSH
MAX_DATA_BYTES = MAX_PACKET_BYTES - 1024

POSIX_RENAME = b"posix-rename@openssh.com"
FSYNC = b"fsync@openssh.com"
LIMITS = b"limits@openssh.com"
# Handle, offset and length in; the SHA-256 of that range out. It lets a sender resume without reading back.
RANGE_DIGEST = b"range-sha256@rdexfer.invalid"
MAX_DIGEST_BYTES = 4 * 1024**2


class Type(IntEnum):
    """The SFTP packet types that either end uses."""

    INIT = 1
    VERSION = 2
    OPEN = 3
    CLOSE = 4
    READ = 5
    WRITE = 6
    LSTAT = 7
    FSTAT = 8
    SETSTAT = 9
    FSETSTAT = 10
    OPENDIR = 11
    READDIR = 12
    REMOVE = 13
    MKDIR = 14
    REALPATH = 16
    STAT = 17
    RENAME = 18
    STATUS = 101
    HANDLE = 102
    DATA = 103
    NAME = 104
    ATTRS = 105
    EXTENDED = 200
    EXTENDED_REPLY = 201


class SftpStatus(IntEnum):
    """The codes in a STATUS packet."""

    OK = 0
    EOF = 1
    NO_SUCH_FILE = 2
    PERMISSION_DENIED = 3
    FAILURE = 4
    BAD_MESSAGE = 5
    UNSUPPORTED = 8


class OpenFlag(IntFlag):
    """The flags of an OPEN request."""

    READ = 1
    WRITE = 2
    APPEND = 4
    CREATE = 8
    TRUNCATE = 16
    EXCLUSIVE = 32


class Attribute(IntFlag):
    """The flags that say which file attributes follow."""

    SIZE = 1
    OWNER = 2
    MODE = 4
    TIMES = 8


class ProtocolError(paramiko.SSHException):
    """The peer sent something that is not SFTP."""


class Declined(Exception):
    """A request was answered with a status other than OK."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status

    @property
    def forbidden(self) -> bool:
        """Tell whether the server does not allow or support the request at all."""
        return self.status in (SftpStatus.PERMISSION_DENIED, SftpStatus.UNSUPPORTED)


@dataclass(frozen=True)
class Attributes:
    """A file's size and mode, where the peer gave them."""

    size: int | None
    mode: int | None


def uint32(value: int) -> bytes:
    return struct.pack(">I", value)


def uint64(value: int) -> bytes:
    return struct.pack(">Q", value)


def string(value: bytes | str) -> bytes:
    """Encode an SFTP string: its length, then its bytes."""
    data = value.encode() if isinstance(value, str) else value
    return uint32(len(data)) + data


NO_ATTRIBUTES = uint32(0)


class Packet:
    """A received packet, read field by field."""

    def __init__(self, data: bytes) -> None:
        self.type = data[0]
        self._data = data
        self._at = 1

    @property
    def exhausted(self) -> bool:
        return self._at == len(self._data)

    def _take(self, count: int) -> bytes:
        if self._at + count > len(self._data):
            raise ProtocolError("an SFTP packet is shorter than its fields")
        self._at += count
        return self._data[self._at - count : self._at]

    def uint32(self) -> int:
        return int.from_bytes(self._take(4))

    def uint64(self) -> int:
        return int.from_bytes(self._take(8))

    def string(self) -> bytes:
        return self._take(self.uint32())

    def attributes(self) -> Attributes:
        """Read attributes up to the mode. The rest is left, since no field that we need follows it."""
        present = self.uint32()
        size = self.uint64() if present & Attribute.SIZE else None
        if present & Attribute.OWNER:
            self._take(8)
        return Attributes(size, self.uint32() if present & Attribute.MODE else None)


class PacketStream:
    """Sends and receives whole packets, and calls `moved` whenever bytes get through."""

    def __init__(self, channel: paramiko.Channel, moved: Callable[[], None]) -> None:
        self._channel = channel
        self._moved = moved

    def send(self, kind: Type, *fields: bytes) -> None:
        data = b"".join((uint32(1 + sum(map(len, fields))), bytes([kind]), *fields))
        # Channel.sendall copies the whole remainder for each SSH packet, and spins on a closed channel.
        at, step = 0, self._channel.out_max_packet_size
        while at < len(data):
            sent = self._channel.send(data[at : at + step])
            if not sent:
                raise EOFError
            at += sent
            self._moved()

    def receive(self) -> Packet:
        length = int.from_bytes(self._read(4))
        if not 0 < length <= MAX_PACKET_BYTES:
            raise ProtocolError(f"an SFTP packet claims {length} bytes, and the limit is {MAX_PACKET_BYTES}")
        return Packet(self._read(length))

    def _read(self, count: int) -> bytes:
        pieces = []
        while count:
            piece = self._channel.recv(count)
            if not piece:
                raise EOFError
            pieces.append(piece)
            count -= len(piece)
            self._moved()
        return b"".join(pieces)
