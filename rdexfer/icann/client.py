"""Sends one report or notification to ICANN, or writes it to a folder. The caller keeps the queue."""

import re
import ssl
import time
from pathlib import Path
from typing import Literal, Self
from urllib.parse import quote

import httpx
from lxml import etree

from rdexfer import config
from rdexfer.durable import make_dirs, write_bytes
from rdexfer.errors import ConfigError, RdexferError, Retryable
from rdexfer.icann.documents import NAMESPACES
from rdexfer.model.namespaces import token
from rdexfer.text import printable

ACCEPTED = 1000
MAX_ANSWER_BYTES = 64 * 1024

_REMEDIES = {
    401: "check the user and password",
    403: "check that ICANN allows this account and this source address",
}


class Rejected(RdexferError):
    """ICANN answered with a result code other than 1000."""

    def __init__(self, code: int, message: str) -> None:
        super().__init__(f"ICANN answered with result code {code}: {message}")
        self.code = code
        self.message = message


class Client:
    """Sends documents to ICANN, one at a time. Reuse it, since ICANN limits the rate of logins."""

    def __init__(self, settings: config.Icann) -> None:
        self._settings = settings
        self._http: httpx.Client | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._http:
            self._http.close()
        self._http = None

    def send(
        self,
        kind: Literal["report", "notification"],
        tld: str,
        deposit_id: str,
        name: str,
        document: bytes,
        *,
        user: str | None = None,
        password_file: Path | None = None,
    ) -> None:
        """Send a document, and return only on result code 1000, or once the file `name` is on disk."""
        settings = self._settings
        if settings.folder is not None:
            _write(settings.folder, name, document)
            return
        if not (password_file := password_file or settings.password_file):
            raise ConfigError(f"no ICANN password for {tld}: set password_file, or its icann_password_file")
        login = (user or settings.user).replace("{tld}", tld), config.read_secret(password_file)
        if kind == "report":
            method, path = "PUT", f"registry-escrow-report/{_segment(tld)}/{_segment(deposit_id)}"
        else:
            method, path = "POST", f"escrow-agent-notification/{_segment(tld)}"
        url = f"{str(settings.url).rstrip('/')}/report/{path}"
        _require_accepted(*self._request(method, url, login, document))

    def _request(self, method: str, url: str, login: tuple[str, str], document: bytes) -> tuple[int, bytes]:
        seconds = self._settings.timeout_seconds
        deadline = time.monotonic() + seconds  # httpx times each read, which a trickle would outlast
        headers = {"Content-Type": "text/xml", "Accept-Encoding": "identity"}
        try:
            self._http = self._http or httpx.Client(
                verify=self._tls_context(), timeout=seconds, trust_env=False
            )
            with self._http.stream(method, url, content=document, headers=headers, auth=login) as response:
                body = b""
                for chunk in response.iter_raw():
                    body += chunk
                    if len(body) > MAX_ANSWER_BYTES:
                        raise Retryable(f"ICANN's answer is longer than {MAX_ANSWER_BYTES} bytes; check url")
                    if time.monotonic() > deadline:
                        raise httpx.ReadTimeout("the answer timed out")
                return response.status_code, body
        except (httpx.InvalidURL, UnicodeError) as error:
            raise ConfigError(f"the ICANN url is not valid: {error}") from error
        except httpx.HTTPError as error:
            cause = printable(str(error), 300) or type(error).__name__
            raise Retryable(f"no answer from ICANN at {self._settings.url}: {cause}") from error

    def _tls_context(self) -> ssl.SSLContext:
        ca_file = self._settings.ca_file
        try:
            return ssl.create_default_context(cafile=ca_file)
        except OSError as error:
            raise ConfigError(f"cannot read certificates from {ca_file}: {error.strerror}") from error


def _segment(text: str) -> str:
    """Quote `text` as one segment of a URL's path, even if it is "." or ".."."""
    return quote(text, safe="") if text.strip(".") else text.replace(".", "%2E")


def _write(folder: Path, name: str, document: bytes) -> None:
    if "/" in name or not name.strip(".") or not name.isprintable():
        raise RdexferError(f"{name!r} cannot be the name of a file")
    try:
        make_dirs(folder)
        write_bytes(folder / name, document)
    except OSError as error:
        raise Retryable(f"cannot write {name} in {folder}: {error.strerror}") from error


def _require_accepted(status: int, body: bytes) -> None:
    """Raise unless ICANN accepted the document.

    A rejection may come with HTTP 200 or 400. With any other status ICANN has not examined the document.
    """
    result = _result(body)
    if result and result[0] != ACCEPTED and status in (200, 400):
        raise Rejected(*result)
    if not (result and status == 200):
        said = f"result code {result[0]} ({result[1]})" if result else "no result code"
        raise Retryable(
            f"ICANN answered HTTP {status} with {said}; {_REMEDIES.get(status, 'not accepted yet')}"
        )


def _result(body: bytes) -> tuple[int, str] | None:
    """Return the result code and message in ICANN's answer, or None if it has no single valid one."""
    try:
        root = etree.fromstring(body, etree.XMLParser(resolve_entities=False, remove_comments=True))
    except etree.XMLSyntaxError:
        return None
    results = root.findall("iirdea:result", NAMESPACES)
    if root.getroottree().docinfo.doctype or len(results) != 1:  # type: ignore[union-attr]
        return None
    if not re.fullmatch("[1-9][0-9]{3}", code := token(results[0].get("code"))):
        return None
    words = (token(results[0].findtext(f"iirdea:{name}", "", NAMESPACES)) for name in ("msg", "description"))
    return int(code), printable(": ".join(filter(None, words)), 500)
