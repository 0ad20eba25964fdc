"""Sends a channel's data in batches of SSH packets.

`Channel.send` takes four locks and makes three system calls for each packet of 32 KiB, and hands the
interpreter's lock to the reading thread each time. Here a batch pays for those once. paramiko still numbers
and encrypts every packet, and decides when to change keys.
"""

import os
import socket
import struct
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import paramiko
from paramiko.common import MSG_CHANNEL_DATA
from paramiko.packet import Packetizer

_BASE: Any = Packetizer  # its type stubs leave out the private names
_DATA_HEADER = struct.Struct(">BII")  # RFC 4254 section 5.2
_PACKET_MARGIN_BYTES = 64  # as paramiko: some peers count the headers in their largest packet
_RANDOM_BYTES = 4096
_SLOW_STEP_BYTES = 32 * 1024  # so that a slow link is not taken for a stalled one
_KEY_EXCHANGE_POLL_SECONDS = 0.1


class _Payload(NamedTuple):
    """The part of `paramiko.Message` that the packetizer uses, without its copies."""

    data: bytes

    def asbytes(self) -> bytes:
        return self.data


class BatchingPacketizer(Packetizer):
    """Adds to paramiko's packetizer a way to write several packets with one system call."""

    def __init__(self, sock: socket.socket) -> None:
        super().__init__(sock)
        self._socket = sock
        self._batch: list[bytes] | None = None  # used only under the write lock
        self._random = b""

    def send_batch(self, payloads: Iterable[bytes], moved: Callable[[], None]) -> None:
        """Send each of `payloads` as one packet, and call `moved` whenever the socket takes some."""
        private: Any = self
        with private._Packetizer__write_lock:
            batch = self._batch = []
            try:
                for payload in payloads:
                    _BASE.send_message(self, _Payload(payload))
            finally:
                self._batch = None
            data = memoryview(b"".join(batch))
            with suppress(OSError):  # `write_all` retries a time-out, and reports any other error
                while data:
                    data = data[self._socket.send(data) :]
                    moved()
            for at in range(0, len(data), _SLOW_STEP_BYTES):
                _BASE.write_all(self, data[at : at + _SLOW_STEP_BYTES])
                moved()

    def write_all(self, out: Any) -> None:
        if self._batch is None:
            super().write_all(out)
        else:
            self._batch.append(out)

    def _build_packet(self, payload: bytes) -> bytes:
        """Frame a packet (RFC 4253 section 6). In a batch, its padding comes from a stock of random bytes."""
        private: Any = self
        if self._batch is None or not private._Packetizer__aead_out:
            packet: bytes = _BASE._build_packet(self, payload)
            return packet
        block = private._Packetizer__block_size_out
        count = 4 + -(1 + len(payload) + 4) % block  # AES-GCM leaves the length out (RFC 5647 section 7.2)
        if len(self._random) < count:
            self._random = os.urandom(_RANDOM_BYTES)
        padding, self._random = self._random[:count], self._random[count:]
        return b"".join((struct.pack(">IB", 1 + len(payload) + count, count), payload, padding))


def send(channel: paramiko.Channel, data: memoryview, moved: Callable[[], None]) -> int:
    """Send as much of `data` as the peer's window takes, and return how much. 0 means that it has closed.

    It waits and raises as `Channel.send` does. The channel's transport must have a `BatchingPacketizer`.
    """
    size = _reserve_window(channel, len(data))
    step = channel.out_max_packet_size - _PACKET_MARGIN_BYTES
    parts = (data[at : min(at + step, size)] for at in range(0, size, step))
    payloads = [
        _DATA_HEADER.pack(MSG_CHANNEL_DATA, channel.remote_chanid, len(part)) + part for part in parts
    ]
    return size if size and _send_between_key_exchanges(channel.get_transport(), payloads, moved) else 0


def _reserve_window(channel: Any, wanted: int) -> int:
    """Wait until the peer's window is open, and take up to `wanted` bytes of it."""
    with channel.lock:
        if channel.closed:
            raise OSError("Socket is closed")
        first: int = channel._wait_for_send_window(wanted)  # at most one packet
        more: int = min(wanted - first, channel.out_window_size) if first else 0
        channel.out_window_size -= more
    return first + more


def _send_between_key_exchanges(transport: Any, payloads: list[bytes], moved: Callable[[], None]) -> bool:
    """Send `payloads` once no key exchange is under way (RFC 4253 section 7.1). Tell whether it could."""
    deadline = time.monotonic() + transport.clear_to_send_timeout
    while transport.active:
        with transport.clear_to_send_lock:
            if transport.clear_to_send.is_set():
                transport.packetizer.send_batch(payloads, moved)
                return True
        if time.monotonic() > deadline:
            raise paramiko.SSHException("Key-exchange timed out waiting for key negotiation")
        transport.clear_to_send.wait(_KEY_EXCHANGE_POLL_SECONDS)
    return False
