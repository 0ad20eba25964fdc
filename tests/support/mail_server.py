"""A real SMTP server on loopback, with TLS and a login."""

import email
import email.policy
import logging
import socket
import ssl

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from tests.support.icann_server import write_certificate

# The server logs a traceback when a client refuses its certificate, which would pass for the client's own.
logging.getLogger("mail.log").disabled = True


class MailServer:
    """`received` has the recipients and the message of each mail. `refusals` maps addresses to replies."""

    def __init__(self, folder, tls="starttls", password="mail secret", certified_address="127.0.0.1"):
        folder.mkdir()
        write_certificate(folder, certified_address)
        self.password_file = folder / "password"
        self.password_file.write_text(password + "\n")
        self.password_file.chmod(0o600)
        self.received, self.refusals, self._taken = [], {}, 0
        with socket.create_server(("127.0.0.1", 0)) as unused:
            port = unused.getsockname()[1]
        self.settings = {"host": "127.0.0.1", "port": port, "from": "escrow@agent.example", "tls": tls}
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(folder / "ca.pem", folder / "key.pem")
        self._options = {"hostname": "127.0.0.1", "port": port, "server_hostname": "mail.example"}
        if tls == "starttls":
            self._options |= {"tls_context": context, "require_starttls": True, "auth_required": True}
        elif tls == "implicit":
            self._options |= {"ssl_context": context, "auth_require_tls": False}
        if tls != "none":
            self.settings |= {
                "user": "escrow",
                "password_file": self.password_file,
                "ca_file": folder / "ca.pem",
            }
            self._options["authenticator"] = lambda *arguments: AuthResult(
                success=tuple(arguments[-1]) == (b"escrow", password.encode()), handled=False
            )
        self._controller = None

    def start(self):
        self._controller = Controller(self, ready_timeout=30, **self._options)
        self._controller.start()

    def stop(self):
        if self._controller:
            self._controller.stop()
            self._controller = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    async def handle_RCPT(self, _server, _session, envelope, address, _options):
        if address not in self.refusals:
            envelope.rcpt_tos.append(address)
        return self.refusals.get(address, "250 OK")

    async def handle_DATA(self, _server, _session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.received.append((envelope.rcpt_tos, message))
        return "250 OK"

    def new(self):
        """The messages that have come since the last call."""
        found, self._taken = self.received[self._taken :], len(self.received)
        return [message for _, message in found]
