"""The client's SSH connection: a pinned host key, the login, and an end to every wait."""

import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

import paramiko

from rdexfer.config import Destination, read_secret
from rdexfer.errors import Retryable
from rdexfer.progress import Progress
from rdexfer.text import printable
from rdexfer.transport import ssh
from rdexfer.transport.keys import load_private_key, pinned_host_keys
from rdexfer.transport.packets import PacketStream
from rdexfer.transport.sftp_client.requests import Requests

T = TypeVar("T")

TICK_SECONDS = 0.25
UNWIND_SECONDS = 2


class Session:
    """One SSH connection to a destination, on which every wait has a time limit.

    paramiko can block for ever in a socket write or a subsystem request, whatever time-outs it is given.

    So all network work runs in a helper thread, while the caller's keeps the time and reports progress.
    """

    def __init__(self, destination: Destination) -> None:
        assert destination.host and destination.user and destination.known_hosts  # Destination checks these
        self._settings = destination
        self._address = destination.host, destination.port
        self._user = destination.user
        self.label = f"{destination.host} port {destination.port}"
        self._pinned = pinned_host_keys(destination.known_hosts, *self._address)
        self._key = destination.identity_file and load_private_key(
            destination.identity_file, destination.identity_passphrase_file
        )
        self._password = read_secret(destination.password_file) if destination.password_file else None
        self._lock = threading.Lock()
        self._link: tuple[paramiko.Transport, socket.socket] | None = None
        self._closed = False
        self._last_moved = 0.0
        self._done_bytes = 0

    def open(self, progress: Progress) -> Requests:
        """Connect, log in and start SFTP, within `connect_seconds`."""
        seconds = self._settings.connect_seconds
        silence = f"no SFTP session with {self.label} after {seconds:g} s; check host, port and firewalls"
        return self._watch(self._log_in, progress, seconds, f"{silence}, or raise connect_seconds")

    def run(self, work: Callable[[], T], progress: Progress) -> T:
        """Run `work` on the connection, and give up if nothing moves for `stall_seconds`."""
        seconds = self._settings.stall_seconds
        silence = f"the connection to {self.label} stalled: nothing moved for {seconds:g} s"
        return self._watch(work, progress, seconds, f"{silence}; check the network, or raise stall_seconds")

    def count(self, done_bytes: int) -> None:
        """Record bytes that the work has done, for the caller's thread to pass to `progress`."""
        self._done_bytes += done_bytes

    def close(self) -> None:
        with self._lock:
            link, self._link, self._closed = self._link, None, True
        if link:
            ssh.dispose(*link)

    def _watch(self, work: Callable[[], T], progress: Progress, seconds: float, silence: str) -> T:
        """Run `work` in a thread. After `seconds` without traffic, close and raise the message `silence`."""
        if self._closed:
            raise Retryable(f"the connection to {self.label} has ended; connect again")
        outcome: Future[T] = Future()

        def attempt() -> None:
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

        self._moved()
        reported = self._done_bytes = 0
        helper = threading.Thread(target=attempt, name="sftp-client", daemon=True)
        helper.start()
        try:
            while not wait([outcome], TICK_SECONDS).done:
                fresh = self._done_bytes - reported
                reported += fresh
                progress(fresh)
                if time.monotonic() - self._last_moved > seconds:
                    raise Retryable(silence)
        except BaseException:
            self.close()
            raise
        finally:
            helper.join(UNWIND_SECONDS)  # a name look-up or a TCP connect cannot be woken; it ends by itself
        try:
            result = outcome.result()
        except ssh.NETWORK_ERRORS as error:
            self.close()
            cause = printable(str(error), 300) or "closed by the other side"
            raise Retryable(
                f"the connection to {self.label} failed: {cause}; check the network and the server"
            ) from error
        progress(self._done_bytes - reported)
        return result

    def _moved(self) -> None:
        self._last_moved = time.monotonic()

    def _log_in(self) -> Requests:
        settings = self._settings
        try:
            sock = socket.create_connection(self._address, settings.connect_seconds)
        except UnicodeError as error:
            raise OSError("that is not a valid host name") from error
        with self._lock:
            if self._closed:
                sock.close()
                raise EOFError
            transport = ssh.new_transport(sock, settings.connect_seconds, settings.stall_seconds)
            self._link = transport, sock
        self._prefer_pinned_types(transport)
        try:
            transport.start_client()
        except (ValueError, IndexError) as error:  # paramiko passes on whatever a garbled handshake raised
            raise paramiko.SSHException("the SSH handshake was garbled") from error
        self._check_host_key(transport.get_remote_server_key())
        self._authenticate(transport)
        channel = transport.open_session()
        try:
            channel.invoke_subsystem("sftp")
        except paramiko.SSHException as error:
            raise Retryable(f"{self.label} let {self._user} in, but did not start SFTP") from error
        return Requests(PacketStream(channel, self._moved))

    def _prefer_pinned_types(self, transport: paramiko.Transport) -> None:
        """Ask first for the types of the pinned keys: a server shows the first type it has."""
        pinned = {key.get_name() for key in self._pinned}
        options = transport.get_security_options()
        options.key_types = sorted(
            options.key_types, key=lambda name: ("ssh-rsa" if name.startswith("rsa-") else name) not in pinned
        )

    def _check_host_key(self, key: paramiko.PKey) -> None:
        if key.asbytes() not in [pinned.asbytes() for pinned in self._pinned]:
            raise Retryable(
                f"the host key of {self.label} {'has changed' if self._pinned else 'is unknown'}: it showed "
                f"{key.get_name()} {key.fingerprint}. Confirm that with its operator by another route, "
                f"and only then add it to {self._settings.known_hosts}"
            )

    def _authenticate(self, transport: paramiko.Transport) -> None:
        """Log in with the key, then the password: a server may want either or both."""
        logins: dict[str, Callable[[], object]] = {}
        if key := self._key:
            logins[f"the key {key.fingerprint}"] = lambda: transport.auth_publickey(self._user, key)
        if (password := self._password) is not None:
            logins["the password"] = lambda: transport.auth_password(self._user, password)
        for login in logins.values():
            try:
                login()
            except paramiko.AuthenticationException:
                if not transport.is_active():
                    raise EOFError("closed by the other side during the login") from None
            if transport.is_authenticated():
                return
        raise Retryable(
            f"{self.label} refused the login of {self._user} with {' and '.join(logins)}; "
            "check user and the credentials with the server's operator"
        )
