"""ICANN's reporting interface on loopback, over TLS, as its public clients describe it."""

import base64
import ipaddress
import re
import ssl
import threading
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from lxml import etree

from rdexfer.config import Icann
from tests.support import ROOT

REPORTING_SCHEMAS = ROOT / "tests/icann/schemas"
ROUTES = {
    "PUT": ("report", r"/report/registry-escrow-report/([^/]+)/([^/]+)"),
    "POST": ("notification", r"/report/escrow-agent-notification/([^/]+)()"),
}


def reporting_schema():
    """Return the schema of notifications, which imports those of reports and of ICANN's answers."""
    return etree.XMLSchema(file=REPORTING_SCHEMAS / "rdeNotification-1.0.xsd")


def result(code, message="result"):
    return (
        f'<response xmlns="urn:ietf:params:xml:ns:iirdea-1.0"><result code="{code}">'
        f"<msg>{message}</msg></result></response>"
    ).encode()


def write_certificate(folder, address):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=reporting test server")
    validity = now - timedelta(days=1), now + timedelta(days=30)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), *validity)
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(address))]), False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / "ca.pem").write_bytes(certificate.public_bytes(pem))
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / "key.pem").write_bytes(private)


@dataclass
class Request:
    method: str
    path: str
    user: str
    body: bytes
    client_port: int
    kind: str | None = None  # "report" or "notification"
    tld: str | None = None
    code: int | None = None  # the result code, if the document was judged

    def text(self, name):
        """The first element of that local name, such as "status" or "resend"."""
        return etree.fromstring(self.body).findtext(f".//{{*}}{name}")


class IcannServer:
    """Takes any user with `password`. `requests` has all that came, and `accepted` those that got 1000."""

    password = "reporting secret"

    def __init__(self, folder, *, certified_address="127.0.0.1"):
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        write_certificate(folder, certified_address)
        self.ca_file, self.password_file = folder / "ca.pem", folder / "password"
        self.password_file.write_text(self.password + "\n")
        self.requests = []
        self._failures = []
        self._schema = reporting_schema()
        self._lock = threading.Lock()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.icann = self
        self._server.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._server.tls.load_cert_chain(self.ca_file, folder / "key.pem")
        self.url = f"https://127.0.0.1:{self._server.server_port}"

    @property
    def accepted(self):
        return [request for request in self.requests if request.code == 1000]

    def settings(self, **changes):
        return Icann(
            **{"url": self.url, "ca_file": self.ca_file, "password_file": self.password_file} | changes
        )

    def fail(self, status=500, *, code=None, body=b"", times=1):
        """Answer the next requests so. A status of "drop" hangs up, and "stall" says nothing."""
        self._failures += [(status, result(code) if code else body)] * times

    def recover(self):
        self._failures.clear()

    def start(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def stop(self):
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def answer(self, request, password, content_type):
        kind, pattern = ROUTES[request.method]
        if route := re.fullmatch(pattern, request.path):
            request.kind, request.tld = kind, unquote(route[1])
        with self._lock:
            self.requests.append(request)
            if self._failures:
                return self._failures.pop(0)
            if password != self.password:
                return 401, b""
            if not route or not content_type.startswith("text/xml"):
                return 405, b""
            request.code = self._judge(request, unquote(route[2]))
        return 200 if request.code == 1000 else 400, result(request.code)

    def _judge(self, request, deposit_id):
        try:
            root = etree.fromstring(request.body)
        except etree.XMLSyntaxError:
            return 2001
        if etree.QName(root).localname != request.kind or not self._schema.validate(root):
            return 2001
        status, has_report = request.text("status"), request.text("watermark") is not None
        counts = [(c.get("uri"), c.get("rcdn"), c.get("registrarId")) for c in root.iter("{*}count")]
        models = {uri for uri, *_ in counts if uri.endswith("Domain-1.0")}
        faults = {
            2005: request.text("version") != "1",
            2006: request.kind == "report" and request.text("id") != deposit_id,
            2202: has_report and request.text("tld") != request.tld,
            2203: status == "DVPN" and has_report and not models,
            2206: len(models) > 1,
            2207: status in ("DVPN", "DVFN") and not has_report,
            2208: status == "DRFN" and has_report,
            2211: len(set(counts)) < len(counts),
        }
        return next((code for code, found in faults.items() if found), 1000)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(OSError), self.server.tls.wrap_socket(self.request, server_side=True) as self.request:
            self.setup()
            super().handle()

    def do_PUT(self):
        login = base64.b64decode(self.headers.get("Authorization", "").removeprefix("Basic ")).decode()
        user, _, password = login.partition(":")
        body = self.rfile.read(int(self.headers["Content-Length"]))
        request = Request(self.command, self.path, user, body, self.client_address[1])
        status, answer = self.server.icann.answer(request, password, self.headers.get("Content-Type", ""))
        if status == "stall":
            self.rfile.read(1)
        if status in ("drop", "stall"):
            self.close_connection = True
            return
        self.send_response(status)
        if status // 100 == 3:
            self.send_header("Location", self.server.icann.url + self.path)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    do_POST = do_PUT

    def log_message(self, *_):
        pass
