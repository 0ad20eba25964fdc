"""The client's SSH connection: a pinned host key, the login, and a time limit on every wait."""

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
from rdexfer.transport import ssh
from rdexfer.transport.handshake import Handshake, listed
from rdexfer.transport.keys import load_private_key, pinned_host_keys
from rdexfer.transport.packets import PacketStream, ProtocolError
from rdexfer.transport.sftp_client.login import Login, LoginRefused
from rdexfer.transport.sftp_client.requests import Requests

T = TypeVar("T")

TICK_SECONDS = 0.25
UNWIND_SECONDS = 2
SERVER = "the server"
LOGIN = "the login"
LOGIN_REMEDY = "check user and the credentials with the server's operator"


class ConnectionLost(Retryable):
    """The connection failed or fell silent, and its session is closed."""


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
        key = None
        if destination.identity_file:
            key = load_private_key(destination.identity_file, destination.identity_passphrase_file)
        password = read_secret(destination.password_file) if destination.password_file else None
        self._login = Login(self._user, key, password)
        self._handshake = Handshake()
        self._step = "the TCP connection"
        self._lock = threading.Lock()
        self._link: tuple[paramiko.Transport, socket.socket] | None = None
        self._closed = False
        self._last_moved = 0.0
        self._done_bytes = 0

    def open(self, progress: Progress) -> Requests:
        """Connect, log in and start SFTP, within `connect_seconds`."""
        seconds = self._settings.connect_seconds

        def silence() -> str:
            return (
                f"no SFTP session with {self._server} after {seconds:g} s: {self._step} did not finish"
                f"{self._login_so_far}; check host, port and firewalls, or raise connect_seconds"
            )

        try:
            return self._watch(self._start, progress, seconds, silence)
        except BaseException:
            self.close()
            raise

    def run(self, work: Callable[[], T], progress: Progress, step: str) -> T:
        """Run `work`, which failures name as `step`, and give up if nothing moves for `stall_seconds`."""
        self._step = step
        seconds = self._settings.stall_seconds

        def silence() -> str:
            return (
                f"the connection to {self._server} stalled during {step}: nothing moved for {seconds:g} s; "
                "check the network, or raise stall_seconds"
            )

        return self._watch(work, progress, seconds, silence)

    def count(self, done_bytes: int) -> None:
        """Record bytes that the work has done, for the caller's thread to pass to `progress`."""
        self._done_bytes += done_bytes

    def close(self) -> None:
        with self._lock:
            link, self._link, self._closed = self._link, None, True
        if link:
            ssh.dispose(*link)

    @property
    def _server(self) -> str:
        """Return the server's address, with its version once it has sent one."""
        return f"{self.label} ({self._handshake.version})" if self._handshake.peer_version else self.label

    @property
    def _login_so_far(self) -> str:
        return f" ({self._login.history})" if self._step == LOGIN and self._login.history else ""

    def _failure(self, error: BaseException) -> str:
        """Return the message for a connection that ended with `error`."""
        remedy = "check the network and the server"
        if self._handshake.mismatch(SERVER):
            remedy = "ask the server's operator to enable one that rdexfer offers"
        elif self._step == LOGIN:
            remedy = LOGIN_REMEDY
        elif isinstance(error, ProtocolError):  # SSH has already verified what the network carried
            remedy = "tell the server's operator"
        cause = self._handshake.cause(SERVER, error) + self._login_so_far
        return f"the connection to {self._server} failed during {self._step}: {cause}; {remedy}"

    def _watch(
        self, work: Callable[[], T], progress: Progress, seconds: float, silence: Callable[[], str]
    ) -> T:
        """Run `work` in a thread. After `seconds` without traffic, close and raise with `silence()`."""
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
                    raise ConnectionLost(silence())
        except BaseException:
            self.close()
            raise
        finally:
            helper.join(UNWIND_SECONDS)  # a name look-up or a TCP connect cannot be woken; it ends by itself
        try:
            result = outcome.result()
        except ssh.NETWORK_ERRORS as error:
            self.close()
            raise ConnectionLost(self._failure(error)) from error
        progress(self._done_bytes - reported)
        return result

    def _moved(self) -> None:
        self._last_moved = time.monotonic()

    def _start(self) -> Requests:
        transport = self._connect()
        try:
            self._exchange_keys(transport)
            self._log_in(transport)
            return self._start_sftp(transport)
        except (ValueError, LookupError) as error:  # paramiko passes on whatever a garbled message raised
            raise paramiko.SSHException("the server's message was garbled") from error

    def _connect(self) -> ssh.SshTransport:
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
        self._handshake = transport.handshake
        return transport

    def _exchange_keys(self, transport: paramiko.Transport) -> None:
        self._step = "the SSH handshake"
        self._prefer_pinned_types(transport)
        transport.start_client()
        self._check_host_key(transport.get_remote_server_key())

    def _log_in(self, transport: paramiko.Transport) -> None:
        self._step = LOGIN
        try:
            self._login.run(transport)
        except LoginRefused:
            raise Retryable(
                f"{self._server} refused the login of {self._user}: {self._login.history}; {LOGIN_REMEDY}"
            ) from None

    def _start_sftp(self, transport: paramiko.Transport) -> Requests:
        self._step = "the start of SFTP"
        channel = transport.open_session()
        try:
            channel.invoke_subsystem("sftp")
        except paramiko.SSHException as error:
            if not transport.is_active():
                raise
            raise Retryable(f"{self._server} let {self._user} in, but did not start SFTP") from error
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
            offered = listed(self._handshake.theirs["server_key_algo_list"])
            verdict = "has changed" if self._pinned else "is unknown"
            raise Retryable(
                f"the host key of {self._server} {verdict}: it showed {key.get_name()} {key.fingerprint}, "
                f"and offers {offered}. Confirm the key with its operator by another route, "
                f"and only then add it to {self._settings.known_hosts}"
            )
