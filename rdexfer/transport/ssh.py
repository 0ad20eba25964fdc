"""paramiko's SSH transport, set up the same way for both ends."""

import logging
import socket
from contextlib import suppress
from typing import Any

import paramiko
from paramiko.kex_curve25519 import KexCurve25519

from rdexfer.transport.handshake import Handshake

# AES-GCM is the fastest by far, and paramiko ranks it last. CBC, 3DES, MD5 and short MACs are left out.
CIPHERS = ("aes128-gcm@openssh.com", "aes256-gcm@openssh.com", "aes128-ctr", "aes192-ctr", "aes256-ctr")
MACS = (
    "hmac-sha2-256-etm@openssh.com",
    "hmac-sha2-512-etm@openssh.com",
    "hmac-sha2-256",
    "hmac-sha2-512",
    "hmac-sha1",
)
# One method under two names (RFC 8731). paramiko knows only the older.
CURVE25519, CURVE25519_LIBSSH = "curve25519-sha256", "curve25519-sha256@libssh.org"
WINDOW_BYTES = 4 * 1024**2
NETWORK_ERRORS = (OSError, EOFError, paramiko.SSHException)

# paramiko logs a traceback for every dropped connection. Each end reports the cause in its own words.
_MUTED = logging.getLogger(__name__ + ".paramiko")
_MUTED.setLevel(logging.CRITICAL)

_BASE: Any = paramiko.Transport  # its type stubs leave out the private names


class SshTransport(paramiko.Transport):
    """Adds `curve25519-sha256` to paramiko's transport, and records in `handshake` what the peer said."""

    def __init__(self, sock: socket.socket) -> None:
        super().__init__(sock, default_window_size=WINDOW_BYTES)
        self.handshake = Handshake()
        self._kex_info = _BASE._kex_info | {CURVE25519: KexCurve25519}
        options = self.get_security_options()
        options.ciphers = CIPHERS
        options.digests = MACS
        methods = list(options.kex)
        if CURVE25519_LIBSSH in methods:  # it is missing where OpenSSL has no X25519
            methods.insert(methods.index(CURVE25519_LIBSSH), CURVE25519)
        options.kex = methods

    def _check_banner(self) -> None:
        try:
            _BASE._check_banner(self)
        finally:
            self.handshake.peer_version = self.remote_version

    def _really_parse_kex_init(self, message: paramiko.Message, ignore_first_byte: bool = False) -> Any:
        offer = _BASE._really_parse_kex_init(self, message, ignore_first_byte)
        if ignore_first_byte:  # paramiko sets this only to read our own offer
            return offer
        ours = _BASE._get_latest_kex_init(self)
        client, server = (offer, ours) if self.server_mode else (ours, offer)
        for sender in ("client", "server"):
            # AES-GCM uses no MAC (OpenSSH's PROTOCOL, section 1.6), yet paramiko demands a common one.
            ciphers = f"{sender}_encrypt_algo_list"
            agreed = next((name for name in client[ciphers] if name in server[ciphers]), "")
            if agreed.endswith("-gcm@openssh.com"):
                offer[f"{sender}_mac_algo_list"].append(MACS[0])
        self.handshake.ours, self.handshake.theirs = ours, offer
        return offer

    def _parse_disconnect(self, message: paramiko.Message) -> None:
        code = message.get_int()
        self.handshake.disconnect_reason = message.get_binary().decode(errors="replace") or f"code {code}"


def new_transport(sock: socket.socket, login_seconds: float, stall_seconds: float) -> SshTransport:
    """Return a transport whose own time-outs come after the caller's, who ends it with `cut`."""
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    transport = SshTransport(sock)
    transport.set_log_channel(_MUTED.name)
    transport.banner_timeout = transport.handshake_timeout = transport.auth_timeout = 2 * login_seconds + 1
    transport.clear_to_send_timeout = 2 * stall_seconds + 1  # covers the rekey after each 512 MiB
    return transport


def cut(sock: socket.socket) -> None:
    """Wake every thread that waits on the connection; safe from any thread, and never blocks."""
    with suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)


def dispose(transport: paramiko.Transport, sock: socket.socket) -> None:
    """End the connection, and free its thread and descriptor."""
    cut(sock)
    if transport.is_alive():
        transport.join()
    transport.packetizer.complete_handshake()  # stops the timer thread of an unfinished handshake
    transport.close()
    sock.close()
