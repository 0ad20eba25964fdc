"""The agent's built-in SFTP server: accepts connections, up to its limits, and gives each a thread."""

import logging
import selectors
import socket
import threading
from collections.abc import Mapping

import paramiko

from rdexfer.config import Depositor, Listener
from rdexfer.errors import Retryable
from rdexfer.transport.keys import describe_keys, load_host_keys
from rdexfer.transport.keys import log as keys_log
from rdexfer.transport.sftp_server.connection import TICK_SECONDS, Account, Connection
from rdexfer.transport.sftp_server.failure_log import FailureLog
from rdexfer.transport.sftp_server.inbox import Inbox
from rdexfer.transport.sftp_server.repeat_filter import RepeatFilter

log = logging.getLogger(__name__)


class SftpListener:
    """Accepts SFTP connections from depositors, and serves each in its own thread."""

    def __init__(self, settings: Listener, depositors: Mapping[str, Depositor]) -> None:
        self._settings = settings
        self._host_keys: list[paramiko.PKey] = []
        self._accounts: dict[str, Account] = {}
        self._connections: dict[threading.Thread, Connection] = {}
        self._stopping = threading.Event()
        self._acceptor: threading.Thread | None = None
        self._failure_log = FailureLog()
        self._repeat_filter = RepeatFilter()
        self.update(depositors)

    @property
    def alive(self) -> bool:
        """Tell whether connections are being accepted."""
        return self._acceptor is not None and self._acceptor.is_alive()

    def start(self) -> None:
        """Open the port, and accept connections in the background."""
        address, port = self._settings.address, self._settings.port
        self._host_keys = load_host_keys(self._settings.host_key_files)
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        try:
            server = socket.create_server((address, port), family=family, dualstack_ipv6=address == "::")
        except (OSError, ValueError) as error:
            raise Retryable(f"cannot listen for SFTP on {address} port {port}: {error}") from error
        self._stopping.clear()
        # authorized_keys is read for each key that a client offers, with a warning for each unusable line.
        keys_log.addFilter(self._repeat_filter)
        self._acceptor = threading.Thread(
            target=self._accept, args=(server,), name="sftp-listener", daemon=True
        )
        self._acceptor.start()
        log.info(
            "listening for SFTP on %s port %d with host keys %s",
            address,
            port,
            describe_keys(self._host_keys),
        )

    def stop(self) -> None:
        """Close the port and every connection. Senders resume their uploads later."""
        self._stopping.set()
        if self._acceptor:
            self._acceptor.join()
        for connection in self._connections.values():
            connection.close()
        while self._connections:
            self._connections.popitem()[0].join()
        self._failure_log.flush()
        keys_log.removeFilter(self._repeat_filter)

    def update(self, depositors: Mapping[str, Depositor]) -> None:
        """Apply new depositors and quotas at once. One that is gone or has new paths is disconnected."""
        inboxes = {account.inbox.folder: account.inbox for account in self._accounts.values()}
        accounts = {}
        for name, depositor in depositors.items():
            fresh = Inbox(depositor.inbox, depositor.quota_bytes, self._settings.max_inbox_files)
            inbox = inboxes.setdefault(depositor.inbox, fresh)
            inbox.quota_bytes = depositor.quota_bytes
            accounts[name] = Account(depositor, inbox)
        self._accounts = accounts

    def _accept(self, server: socket.socket) -> None:
        server.setblocking(False)
        with server, selectors.DefaultSelector() as selector:
            selector.register(server, selectors.EVENT_READ)
            while not self._stopping.is_set():
                waiting = selector.select(TICK_SECONDS)
                self._failure_log.tick()
                self._connections = {t: c for t, c in self._connections.items() if t.is_alive()}
                try:
                    if waiting:
                        sock, peer = server.accept()
                        self._admit(sock, peer[0])
                except (OSError, RuntimeError) as error:  # out of descriptors or threads, for now
                    self._failure_log.write("", f"cannot accept an SFTP connection: {error}")
                    self._stopping.wait(TICK_SECONDS)

    def _admit(self, sock: socket.socket, address: str) -> None:
        if limit := self._limit_reached(address):
            self._failure_log.write(address, f"refused an SFTP connection from {address}: {limit} is reached")
            sock.close()
            return
        connection = Connection(
            sock, address, self._settings, lambda name: self._accounts.get(name), self._failure_log
        )
        thread = threading.Thread(target=self._serve, args=(connection,), name="sftp-connection", daemon=True)
        thread.start()
        self._connections[thread] = connection

    def _serve(self, connection: Connection) -> None:
        try:
            connection.serve(self._host_keys)
        except (OSError, RuntimeError) as error:
            address = connection.address
            self._failure_log.write(address, f"cannot serve the SFTP connection from {address}: {error}")

    def _limit_reached(self, address: str) -> str | None:
        addresses = [connection.address for connection in self._connections.values()]
        if len(addresses) >= self._settings.max_connections:
            return "max_connections"
        if addresses.count(address) >= self._settings.max_connections_per_address:
            return "max_connections_per_address"
        return None
