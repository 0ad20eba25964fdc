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
from rdexfer.transport.keys import authorized_keys, describe_keys
from rdexfer.transport.packets import PacketStream, ProtocolError
from rdexfer.transport.sftp_server.failure_log import FailureLog
from rdexfer.transport.sftp_server.inbox import Inbox
from rdexfer.transport.sftp_server.login import METHOD, LoginRecorder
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
        self,
        sock: socket.socket,
        address: str,
        settings: Listener,
        accounts: Callable[[str], Account | None],
        failure_log: FailureLog,
    ) -> None:
        self.address = address
        self._socket = _GuardedSocket(fileno=sock.detach())
        self._socket.may_read = self._may_read
        self._settings = settings
        self._accounts = accounts
        self._failure_log = failure_log
        self._login: tuple[Account, paramiko.PKey] | None = None  # not proven until the transport says so
        self._failures = 0
        self._asked_for_methods = False
        self._refused_request = ""
        self._started_sftp = False
        self._channels: dict[int, paramiko.Channel | None] = {}
        self._sessions: dict[int, threading.Thread] = {}
        self._last_moved = time.monotonic()
        self._ended = False

    def close(self) -> None:
        """Cut the connection from any thread, without a line in the log."""
        self._ended = True
        ssh.cut(self._socket)

    def _end(self, reason: str, level: int = logging.WARNING) -> None:
        """Cut the connection, and log the first reason given."""
        if not self._ended:
            self._ended = True
            if self._logins.authenticated:
                log.log(level, "closing the SFTP connection of %s: %s", self._who, reason)
            else:
                self._log_failure(reason)
        self.close()

    @property
    def _user(self) -> str:
        return self._logins.user

    @property
    def _who(self) -> str:
        who = f"{printable(self._user, 80)} at {self.address}" if self._user else self.address
        return f"{who} ({self._transport.handshake.version})"

    def serve(self, host_keys: Sequence[paramiko.PKey]) -> None:
        """Run the connection from its handshake to its end."""
        with self._socket:
            settings = self._settings
            self._transport = ssh.new_transport(self._socket, settings.login_seconds, settings.idle_seconds)
            self._transport.auth_handler = self._logins = LoginRecorder(self._transport)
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
        if self._ended or self._started_sftp:
            return
        if not self._logins.authenticated:
            self._log_failure(self._transport.handshake.cause("the client", self._transport.get_exception()))
        elif self._refused_request:
            self._log_failure(f"the client asked for {self._refused_request}; rdexfer offers only SFTP")

    def _log_failure(self, cause: str) -> None:
        """Log why the connection did not get as far as SFTP, with the step and what each side offered."""
        handshake, level = self._transport.handshake, logging.WARNING
        if self._logins.authenticated:
            step = "the start of SFTP"
        elif self._logins.attempted:
            step = "the login"
            cause += f"; {self._logins.describe()}"
        elif handshake.peer_version:
            step = "the key exchange"
            if not handshake.mismatch("the client") and (shown := self._transport.get_server_key()):
                cause += f"; check that the client trusts the host key {describe_keys([shown])}"
        else:
            step = "the version exchange"
            if not (self._socket.received or self._ended):  # such as a load balancer's health check
                level = logging.DEBUG
        message = f"the SFTP connection of {self._who} failed at {step}: {cause}"
        self._failure_log.write(self.address, message, level)

    def _await_login(self) -> Account | None:
        """Wait for a login and return its account, or None if the connection ends first."""
        deadline = time.monotonic() + self._settings.login_seconds
        while self._transport.is_active() and not self._logins.authenticated:
            if time.monotonic() > deadline:
                self._end(f"no login within {self._settings.login_seconds:g} s")
            self._take_channel()
        if self._login is None or not self._logins.authenticated:
            return None
        account, key = self._login
        log.info("SFTP login of %s with %s", self._who, key.fingerprint)
        return account

    def _supervise(self, account: Account) -> None:
        """Wait until the connection ends, and end it if it is idle or its account changes."""
        self._moved()
        while self._transport.is_active():
            self._take_channel()
            current = self._accounts(self._user)
            if current is None or _access(current) != _access(account):
                self._end("its depositor was changed or removed", logging.INFO)
            if time.monotonic() - self._last_moved > self._settings.idle_seconds:
                self._end(f"idle for {self._settings.idle_seconds:g} s", logging.INFO)

    def _take_channel(self) -> None:
        """Wait one tick for a new channel, and keep it: paramiko drops one that is not referenced."""
        if channel := self._transport.accept(TICK_SECONDS):
            self._channels[channel.get_id()] = channel

    def _moved(self) -> None:
        self._last_moved = time.monotonic()

    def _may_read(self, count: int) -> bool:
        if count > MAX_SSH_PACKET_BYTES:
            self._end(f"an SSH packet is larger than {MAX_SSH_PACKET_BYTES} bytes")
        elif not self._transport.is_authenticated() and self._socket.received > MAX_LOGIN_BYTES:
            self._end(f"more than {MAX_LOGIN_BYTES} bytes before the login")
        elif any(c and _buffered(c) > ssh.WINDOW_BYTES for c in list(self._channels.values())):
            self._end("it sent more than the channel's window")
        return not self._ended

    def check_auth_none(self, username: str) -> int:
        """Refuse the login. A client's first such request only asks for the methods, and is no failure."""
        if not self._asked_for_methods:
            self._asked_for_methods = True
            self._failures -= 1
        return AUTH_FAILED

    def check_auth_publickey(self, username: str, key: paramiko.PKey) -> int:
        """Accept a key that is listed. paramiko checks the signature afterwards."""
        account = self._accounts(username)
        refusal = _refusal(account.settings, key) if account else "there is no such depositor"
        self._logins.explain_last(f"{key.fingerprint}: {refusal or 'listed, but no valid signature came'}")
        if self._ended or account is None or refusal:
            return AUTH_FAILED
        self._login = account, key
        return AUTH_SUCCESSFUL

    def get_allowed_auths(self, username: str) -> str:
        """Count a failure and name the methods. paramiko calls this once for each failure of any kind."""
        self._failures += 1
        if self._failures >= self._settings.max_login_attempts:
            self._end(f"{self._failures} failed login attempts")
        return METHOD

    def check_channel_request(self, kind: str, chanid: int) -> int:
        """Allow a session channel, up to `MAX_SESSIONS` open ones."""
        for number, channel in list(self._channels.items()):
            session = self._sessions.get(number)
            if channel and channel.closed and not (session and session.is_alive()):
                del self._channels[number]
                self._sessions.pop(number, None)
        if kind != "session" or len(self._channels) >= MAX_SESSIONS:
            return OPEN_FAILED_ADMINISTRATIVELY_PROHIBITED
        self._channels[chanid] = None
        return OPEN_SUCCEEDED

    def check_channel_shell_request(self, channel: paramiko.Channel) -> bool:
        """Refuse a shell."""
        self._refused_request = "a shell"
        return False

    def check_channel_exec_request(self, channel: paramiko.Channel, command: bytes) -> bool:
        """Refuse a command, which is how the old protocol of scp starts."""
        program = command.decode(errors="replace").partition(" ")[0]
        self._refused_request = f'the command "{printable(program, 80)}"'
        return False

    def check_channel_subsystem_request(self, channel: paramiko.Channel, name: str) -> bool:
        """Start an SFTP session. paramiko refuses forwarding by default."""
        if name != "sftp":
            self._refused_request = f'the subsystem "{printable(name, 80)}"'
            return False
        if self._login is None or channel.get_id() in self._sessions:
            return False
        self._started_sftp = True
        session = threading.Thread(
            target=self._run_session, args=(channel, self._login[0]), name="sftp-session", daemon=True
        )
        session.start()
        self._sessions[channel.get_id()] = session
        return True

    def _has_tld(self, tld: str) -> bool:
        """Tell whether the depositor has the TLD now. A reload changes its TLDs without ending a session."""
        account = self._accounts(self._user)
        return account is not None and tld in account.settings.tlds

    def _run_session(self, channel: paramiko.Channel, account: Account) -> None:
        try:
            make_dirs(account.inbox.folder)
        except OSError as error:
            self._end(f"cannot create its inbox: {error}", logging.ERROR)
            return
        subsystem = Subsystem(self._user, account.inbox, account.settings.receipts_path, self._has_tld)
        try:
            subsystem.serve(PacketStream(channel, self._moved))
        except ProtocolError as error:
            self._end(str(error))
        except ssh.NETWORK_ERRORS:
            pass  # how every session ends
        finally:
            with suppress(*ssh.NETWORK_ERRORS):
                if not channel.closed:
                    channel.send_exit_status(0)
                channel.close()


def _refusal(depositor: Depositor, key: paramiko.PKey) -> str | None:
    """Return why `key` does not admit the depositor, or None if it does."""
    if depositor.authorized_keys is None:
        return "the depositor has no authorized_keys"
    try:
        listed = authorized_keys(depositor.authorized_keys)
    except ConfigError as error:
        return str(error)
    if key.asbytes() not in [known.asbytes() for known in listed]:
        return "not in authorized_keys, or listed there with an unsupported option"
    return None


def _access(account: Account) -> tuple[object, ...]:
    """Return the parts of an account that decide what its connections can reach."""
    return account.inbox, account.settings.receipts_path, account.settings.authorized_keys


def _buffered(channel: paramiko.Channel) -> int:
    return len(channel.in_buffer) + len(channel.in_stderr_buffer)
