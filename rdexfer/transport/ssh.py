"""paramiko's SSH transport, set up the same way for both ends."""

import logging
import socket
from contextlib import suppress

import paramiko

# AES-GCM is the fastest by far, and paramiko ranks it last. CBC, 3DES, MD5 and short MACs are left out.
CIPHERS = ("aes128-gcm@openssh.com", "aes256-gcm@openssh.com", "aes128-ctr", "aes192-ctr", "aes256-ctr")
MACS = (
    "hmac-sha2-256-etm@openssh.com",
    "hmac-sha2-512-etm@openssh.com",
    "hmac-sha2-256",
    "hmac-sha2-512",
    "hmac-sha1",
)
WINDOW_BYTES = 4 * 1024**2
NETWORK_ERRORS = (OSError, EOFError, paramiko.SSHException)

# paramiko logs a traceback for every dropped connection. Each end reports the cause in its own words.
_MUTED = logging.getLogger(__name__ + ".paramiko")
_MUTED.setLevel(logging.CRITICAL)


def new_transport(sock: socket.socket, login_seconds: float, stall_seconds: float) -> paramiko.Transport:
    """Return a transport whose own time-outs come after the caller's, who ends it with `cut`."""
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    transport = paramiko.Transport(sock, default_window_size=WINDOW_BYTES)
    transport.set_log_channel(_MUTED.name)
    transport.banner_timeout = transport.handshake_timeout = transport.auth_timeout = 2 * login_seconds + 1
    transport.clear_to_send_timeout = 2 * stall_seconds + 1  # covers the rekey after each 512 MiB
    options = transport.get_security_options()
    options.ciphers = CIPHERS
    options.digests = MACS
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
