"""An SMTP client that verifies the server's certificate, and never falls back to clear text."""

import base64
import smtplib
import ssl
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from email.message import EmailMessage

from rdexfer.config import MailSettings, read_secret
from rdexfer.errors import ConfigError, Retryable, explain
from rdexfer.progress import Progress
from rdexfer.text import printable

_LOGGED_IN = 235


@dataclass(frozen=True)
class SmtpReply:
    """The server's answer to a command that it refused."""

    code: int
    text: bytes | str

    @property
    def is_temporary(self) -> bool:
        return self.code < 500  # RFC 5321 section 4.2.1

    def __str__(self) -> str:
        text = self.text.decode(errors="replace") if isinstance(self.text, bytes) else self.text
        return printable(f"{self.code} {text}", 300)


class SmtpSession:
    """A connection that is ready for mail."""

    def __init__(self, client: smtplib.SMTP, sender: str) -> None:
        self._client = client
        self._sender = sender

    def send(self, message: EmailMessage, recipients: Sequence[str]) -> dict[str, SmtpReply]:
        """Send the message, and return the recipients who did not get it, each with the reason."""
        try:
            refused = self._client.send_message(message, self._sender, list(recipients))
        except smtplib.SMTPRecipientsRefused as error:
            # After a 421 the later recipients are not tried, and the earlier ones get nothing.
            last = list(error.recipients.values())[-1]
            refused = dict.fromkeys(recipients, last) | error.recipients
        except smtplib.SMTPResponseException as error:
            return dict.fromkeys(recipients, SmtpReply(error.smtp_code, error.smtp_error))
        return {address: SmtpReply(*reply) for address, reply in refused.items()}


@contextmanager
def connect(settings: MailSettings, progress: Progress) -> Iterator[SmtpSession]:
    """Connect, start TLS and log in. A failure of the server, also within the block, raises Retryable."""
    password = read_secret(settings.password_file) if settings.password_file else ""
    try:
        tls = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise ConfigError(f"cannot use mail.ca_file, {settings.ca_file}: {explain(error)}") from error
    host, port, seconds = settings.host, settings.server_port, settings.timeout_seconds
    try:
        client: smtplib.SMTP
        if settings.tls == "implicit":
            client = smtplib.SMTP_SSL(host, port, timeout=seconds, context=tls)
        else:
            client = smtplib.SMTP(host, port, timeout=seconds)
        with closing(client):
            progress(0)
            if settings.tls == "starttls":
                client.starttls(context=tls)
            client.ehlo_or_helo_if_needed()
            progress(0)
            if settings.user is not None:
                _log_in(client, settings.user, password)
            yield SmtpSession(client, settings.sender)
            with suppress(OSError):  # the mail has been taken
                client.quit()
    except OSError as error:  # smtplib's errors are of this class too
        raise Retryable(f"the mail server {host}, port {port}: {_cause(error)}") from error


def _log_in(client: smtplib.SMTP, user: str, password: str) -> None:
    if (user + password).isascii():
        client.login(user, password)
        return
    # smtplib takes only ASCII, but RFC 4616 has UTF-8.
    credentials = base64.b64encode(f"\0{user}\0{password}".encode()).decode()
    code, text = client.docmd("AUTH", f"PLAIN {credentials}")
    if code != _LOGGED_IN:
        raise smtplib.SMTPAuthenticationError(code, text)


def _cause(error: OSError) -> str:
    """Return what went wrong, with the settings to look at."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); check mail.host and mail.ca_file"
    if isinstance(error, smtplib.SMTPAuthenticationError):
        reply = SmtpReply(error.smtp_code, error.smtp_error)
        return f"the login is refused ({reply}); check mail.user and mail.password_file"
    if isinstance(error, smtplib.SMTPResponseException):
        return f"it answered {SmtpReply(error.smtp_code, error.smtp_error)}"
    return f"{printable(error.strerror or str(error), 300).rstrip('.')}; check mail.host, port and tls"
