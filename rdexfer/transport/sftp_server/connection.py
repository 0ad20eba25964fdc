"""One connection to the listener: the login, its SFTP sessions, and the limits on both."""

import logging
import socket
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import paramiko
from paramiko.common import (
    AUTH_FAILED,
    AUTH_SUCCESSFUL,
    OPEN_FAILED_ADMINISTRATIVELY_PROHIBITED,
    OPEN_SUCCEEDED,
)

from rdexfer.config import Depositor, Listener
from rdexfer.durable import make_dirs
from rdexfer.errors import ConfigError
from rdexfer.text import printable
from rdexfer.transport import ssh
from rdexfer.transport.keys import authorized_keys
from rdexfer.transport.packets import PacketStream, ProtocolError
from rdexfer.transport.sftp_server.inbox import Inbox
from rdexfer.transport.sftp_server.subsystem import Subsystem

log = logging.getLogger(__name__)

MAX_SESSIONS = 4  # per connection
MAX_LOGIN_BYTES = 128 * 1024
MAX_SSH_PACKET_BYTES = 288 * 1024
TICK_SECONDS = 0.1


@dataclass(frozen=True)
class Account:
    """A depositor's settings and inbox."""

    settings: Depositor
    inbox: Inbox


class _GuardedSocket(socket.socket):
    """A socket that asks `may_read` before each read, since paramiko buffers whatever a peer sends."""

    may_read: Callable[[int], bool]
    received = 0

    def recv(self, count: int, flags: int = 0, /) -> bytes:
        data = super().recv(count, flags) if self.may_read(count) else b""
        self.received += len(data)
        return data


class Connection(paramiko.ServerInterface):
    """Serves one SSH connection.

    `serve` runs in the connection's own thread; the `check_` methods are called from paramiko's.
    """

    def __init__(
        self, sock: socket.socket, address: str, settings: Listener, accounts: Callable[[str], Account | None]
    ) -> None:
        self.address = address
        self._socket = _GuardedSocket(fileno=sock.detach())
        self._socket.may_read = self._may_read
        self._settings = settings
        self._accounts = accounts
        self._user = ""
        self._login: tuple[Account, paramiko.PKey] | None = None  # not proven until the transport says so
        self._failures = 0
        self._asked_for_methods = False
        self._channels: dict[int, paramiko.Channel | None] = {}
        self._sessions: dict[int, threading.Thread] = {}
        self._last_moved = time.monotonic()
        self._ended = False

    def end(self, reason: str, level: int = logging.WARNING) -> None:
        """Cut the connection from any thread, and log the first reason given."""
        if not self._ended:
            self._ended = True
            log.log(level, "closing the SFTP connection of %s: %s", self._who, reason)
        ssh.cut(self._socket)

    @property
    def _who(self) -> str:
        return f"{printable(self._user, 80)} at {self.address}" if self._user else self.address

    def serve(self, host_keys: Sequence[paramiko.PKey]) -> None:
        """Run the connection from its handshake to its end."""
        with self._socket:
            settings = self._settings
            self._transport = ssh.new_transport(self._socket, settings.login_seconds, settings.idle_seconds)
            try:
                for key in host_keys:
                    self._transport.add_server_key(key)
                self._transport.start_server(threading.Event(), self)
                if account := self._await_login():
                    self._supervise(account)
            finally:
                ssh.dispose(self._transport, self._socket)
                for session in self._sessions.values():
                    session.join()

    def _await_login(self) -> Account | None:
        deadline = time.monotonic() + self._settings.login_seconds
        while self._transport.is_active():
            if self._login and self._transport.is_authenticated():
                log.info("SFTP login of %s with %s", self._who, self._login[1].fingerprint)
                return self._login[0]
            if time.monotonic() > deadline:
                self.end(f"no login within {self._settings.login_seconds:g} s", logging.INFO)
            self._take_channel()
        return None

    def _supervise(self, account: Account) -> None:
        """Wait until the connection ends, and end it if it is idle or its account changes."""
        self._moved()
        while self._transport.is_active():
            self._take_channel()
            current = self._accounts(self._user)
            if current is None or _access(current) != _access(account):
                self.end("its depositor was changed or removed", logging.INFO)
            if time.monotonic() - self._last_moved > self._settings.idle_seconds:
                self.end(f"idle for {self._settings.idle_seconds:g} s", logging.INFO)

    def _take_channel(self) -> None:
        """Wait one tick for a new channel, and keep it: paramiko drops one that is not referenced."""
        if channel := self._transport.accept(TICK_SECONDS):
            self._channels[channel.get_id()] = channel

    def _moved(self) -> None:
        self._last_moved = time.monotonic()

    def _may_read(self, count: int) -> bool:
        if count > MAX_SSH_PACKET_BYTES:
            self.end(f"an SSH packet is larger than {MAX_SSH_PACKET_BYTES} bytes")
        elif not self._transport.is_authenticated() and self._socket.received > MAX_LOGIN_BYTES:
            self.end(f"more than {MAX_LOGIN_BYTES} bytes before the login")
        elif any(c and _buffered(c) > ssh.WINDOW_BYTES for c in list(self._channels.values())):
            self.end("it sent more than the channel's window")
        return not self._ended

    def check_auth_none(self, username: str) -> int:
        self._user = username
        if not self._asked_for_methods:  # how a client learns the methods; not an attempt
            self._asked_for_methods = True
            self._failures -= 1
        return AUTH_FAILED

    def check_auth_publickey(self, username: str, key: paramiko.PKey) -> int:
        """Accept a key that is listed. paramiko checks the signature afterwards."""
        self._user = username
        account = self._accounts(username)
        path = account.settings.authorized_keys if account else None
        try:
            listed = authorized_keys(path) if path else []
        except ConfigError as error:
            log.error("%s", error)
            listed = []
        if self._ended or account is None or key.asbytes() not in [known.asbytes() for known in listed]:
            log.warning("refused the SFTP login of %s with %s", self._who, key.fingerprint)
            return AUTH_FAILED
        self._login = account, key
        return AUTH_SUCCESSFUL

    def get_allowed_auths(self, username: str) -> str:
        # paramiko asks this once for each failure of any kind, a bad signature included.
        self._failures += 1
        if self._failures >= self._settings.max_login_attempts:
            self.end(f"{self._failures} failed login attempts")
        return "publickey"

    def check_channel_request(self, kind: str, chanid: int) -> int:
        for number, channel in list(self._channels.items()):
            session = self._sessions.get(number)
            if channel and channel.closed and not (session and session.is_alive()):
                del self._channels[number]
                self._sessions.pop(number, None)
        if kind != "session" or len(self._channels) >= MAX_SESSIONS:
            return OPEN_FAILED_ADMINISTRATIVELY_PROHIBITED
        self._channels[chanid] = None
        return OPEN_SUCCEEDED

    def check_channel_subsystem_request(self, channel: paramiko.Channel, name: str) -> bool:
        """Start an SFTP session. paramiko refuses shell, exec and forwarding by default."""
        if name != "sftp" or self._login is None or channel.get_id() in self._sessions:
            return False
        session = threading.Thread(
            target=self._run_session, args=(channel, self._login[0]), name="sftp-session", daemon=True
        )
        session.start()
        self._sessions[channel.get_id()] = session
        return True

    def _run_session(self, channel: paramiko.Channel, account: Account) -> None:
        try:
            make_dirs(account.inbox.folder)
        except OSError as error:
            self.end(f"cannot create its inbox: {error}", logging.ERROR)
            return
        subsystem = Subsystem(self._user, account.inbox, account.settings.receipts_path)
        try:
            subsystem.serve(PacketStream(channel, self._moved))
        except ProtocolError as error:
            self.end(str(error))
        except ssh.NETWORK_ERRORS:
            pass  # how every session ends
        finally:
            with suppress(*ssh.NETWORK_ERRORS):
                if not channel.closed:
                    channel.send_exit_status(0)
                channel.close()


def _access(account: Account) -> tuple[object, ...]:
    """Return the parts of an account that decide what its connections can reach."""
    return account.inbox, account.settings.receipts_path, account.settings.authorized_keys


def _buffered(channel: paramiko.Channel) -> int:
    return len(channel.in_buffer) + len(channel.in_stderr_buffer)
