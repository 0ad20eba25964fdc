"""The sd_notify(3) protocol."""

import logging
import os
import socket

log = logging.getLogger(__name__)


class Notifier:
    """Sends state changes and watchdog pings to systemd, if systemd asked for them."""

    def __init__(self) -> None:
        # Taken out of the environment, so that gpg and other children do not speak for us.
        self._address = os.environ.pop("NOTIFY_SOCKET", "")
        microseconds = os.environ.pop("WATCHDOG_USEC", "")
        for_us = os.environ.pop("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self.watchdog_seconds = int(microseconds) / 1e6 if for_us and microseconds.isdigit() else 0

    def send(self, *assignments: str) -> None:
        if not self._address:
            return
        address = "\0" + self._address[1:] if self._address.startswith("@") else self._address
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.settimeout(5)
                channel.sendto("\n".join(assignments).encode(), address)
        except OSError as error:
            log.warning("cannot notify systemd: %s", error)
