"""The read-only HTTP server: metrics, health, the status page and the manual."""

import ipaddress
import logging
import re
import socket
import socketserver
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from rdexfer.config import Config
from rdexfer.config.sections import Metrics
from rdexfer.context import Context
from rdexfer.errors import RdexferError, Retryable, explain
from rdexfer.ledger import events
from rdexfer.service import manual, metrics, page
from rdexfer.service.keys_and_disks import KeyListing, read_machine
from rdexfer.service.precedence import Precedence

log = logging.getLogger(__name__)

IDLE_SECONDS = 10
MAX_CONNECTIONS = 32
_HTML = "text/html; charset=utf-8"
_MANUAL = "/docs/"  # so that an alert's "runbook" annotation is a path on this server
# Prometheus reaches these by the name of its target, and the links in its alerts use that name too.
_FOR_MONITORS = ("/metrics", "/healthz", "/readyz", "/style.css")
_HOST = re.compile(r"(?:\[(?P<literal>[^\]]+)\]|(?P<name>[^:\[\]]+))(?::\d*)?")
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src 'self'; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Answer(NamedTuple):
    """An HTTP response."""

    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


def _failure(status: HTTPStatus, reason: str) -> Answer:
    return Answer(f"{reason}\n".encode(errors="replace"), status=status)


def _place(settings: Metrics) -> tuple[str, int]:
    return settings.address, settings.port


def is_our_host(header: str | None, settings: Metrics) -> bool:
    """Tell whether a Host header names this server.

    A web site can point a name of its own at our address, and then read the page in a visitor's browser
    (DNS rebinding). It cannot do that with an IP address, or with a name that it does not control.
    """
    if header is None:  # a browser always sends one
        return True
    if not (match := _HOST.fullmatch(header.strip())):
        return False
    name = (match["literal"] or match["name"]).lower().removesuffix(".")
    with suppress(ValueError):
        ipaddress.ip_address(name)
        return True
    if name in ("localhost", settings.address.lower(), *settings.hosts) or name.endswith(".localhost"):
        return True
    machine = socket.gethostname().lower()
    return name in (machine, machine.partition(".")[0]) or name == _full_name()


@cache
def _full_name() -> str:
    """Return this machine's fully qualified name. It may need the DNS, so it is asked last, and once."""
    return socket.getfqdn().lower()


class Web:
    """Serves the metrics, the health checks, the status page and the manual.

    `context` returns the current context. `hung` returns the name of what is hung, or None.
    `precedence` pauses the daemon's work during an answer.
    """

    def __init__(
        self,
        context: Callable[[], Context[Config]],
        hung: Callable[[], str | None],
        precedence: Precedence | None = None,
    ) -> None:
        self._precedence = precedence or Precedence()
        self._context = context
        self._hung = hung
        self._keys = KeyListing()
        self._settings: Metrics | None = None
        self._server: _Server | None = None

    def configure(self, settings: Metrics | None) -> None:
        """Listen where `settings` say, or stop listening."""
        if settings and self._settings and _place(settings) == _place(self._settings):
            self._settings = settings
            return
        self.close()
        if settings is not None:
            try:
                self._server = _Server(settings, self.answer)
            except (OSError, ValueError) as error:
                raise Retryable(
                    f"cannot serve metrics on {settings.address} port {settings.port}: {explain(error)}; "
                    "free the port, or change [metrics]"
                ) from error
            self._settings = settings
            threading.Thread(target=self._server.serve_forever, args=(0.1,), name="web", daemon=True).start()
            log.info("serving metrics and the status page on %s port %d", settings.address, settings.port)

    def close(self) -> None:
        """Stop listening."""
        if self._server is not None:
            self._server.shutdown()
            self._server.server_close()
        self._settings = self._server = None

    def answer(self, target: str, host: str | None) -> Answer:
        """Answer a request for `target` whose Host header is `host`."""
        path, _, query = target.partition("?")
        settings = self._settings
        is_for_monitors = path in _FOR_MONITORS or path.startswith(_MANUAL)
        is_guarded = not is_for_monitors or bool(settings and settings.hosts)
        if is_guarded and not (settings and is_our_host(host, settings)):
            reason = "this server does not answer for that host name; add it to hosts in [metrics]"
            return _failure(HTTPStatus.MISDIRECTED_REQUEST, reason)
        try:
            with self._precedence.first():
                return self._route(path, dict(parse_qsl(query)))
        except page.NoSuchPage as error:
            return _failure(HTTPStatus.NOT_FOUND, str(error))
        except (RdexferError, OSError) as error:
            return _failure(HTTPStatus.SERVICE_UNAVAILABLE, explain(error))
        except Exception:
            log.exception("cannot answer for %s", path)
            return _failure(HTTPStatus.INTERNAL_SERVER_ERROR, "this failed; the daemon's log has the cause")

    def _route(self, path: str, query: dict[str, str]) -> Answer:
        context = self._context()
        if path.startswith(_MANUAL):  # it needs no ledger, so it can be read while that is down
            file = manual.find(path.removeprefix(_MANUAL))
            if file.suffix in manual.IMAGE_TYPES:
                return Answer(file.read_bytes(), manual.IMAGE_TYPES[file.suffix])
            return Answer(manual.manual_page(file, context.config.side).encode(), _HTML)
        match path:
            case "/":
                machine = read_machine(context.config, self._keys)
                return Answer(page.calendar_page(context, machine, query).encode(errors="replace"), _HTML)
            case "/day":
                return Answer(page.day_page(context, query).encode(errors="replace"), _HTML)
            case "/style.css":
                return Answer((page.TEMPLATES / "style.css").read_bytes(), "text/css; charset=utf-8")
            case "/metrics":
                machine = read_machine(context.config, self._keys)
                return Answer(metrics.Scrape(context, machine, not self._hung()).text(), metrics.CONTENT_TYPE)
            case "/healthz" | "/readyz":
                if hung := self._hung():
                    raise Retryable(f"hung: {hung}")
                if path == "/readyz":
                    with context.ledger.read() as db:
                        events.head(db)
                return Answer(b"ok\n")
        raise page.NoSuchPage("there is no such page; try /, /docs/runbook.md, /metrics, /healthz or /readyz")


class _Server(socketserver.ThreadingTCPServer):
    """A TCP server with a connection limit. http.server's own would look its name up in the DNS."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, settings: Metrics, answer: Callable[[str, str | None], Answer]) -> None:
        self.address_family = socket.AF_INET6 if ":" in settings.address else socket.AF_INET
        self.answer = answer
        self._open: set[object] = set()
        super().__init__((settings.address, settings.port), _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        self._open.add(request)
        return len(self._open) <= MAX_CONNECTIONS

    def close_request(self, request: Any) -> None:
        self._open.discard(request)
        super().close_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("lost a connection from %s", client_address[0], exc_info=True)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = IDLE_SECONDS

    def do_GET(self) -> None:
        answer = self.server.answer(self.path, self.headers.get("Host"))
        self.send_response(answer.status)
        about_body = {"Content-Type": answer.content_type, "Content-Length": str(len(answer.body))}
        for name, value in (_HEADERS | about_body).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(answer.body)

    do_HEAD = do_GET

    def version_string(self) -> str:
        return "rdexfer"

    def log_message(self, format: str, *arguments: Any) -> None:
        log.debug(format, *arguments)
