"""Records the login attempts of one connection, so that a failure can be explained."""

from typing import Any

import paramiko
from paramiko.auth_handler import AuthHandler
from paramiko.common import AUTH_FAILED

from rdexfer.text import printable
from rdexfer.transport.handshake import listed

METHOD = "publickey"  # the only one that the listener offers

_CERTIFICATE_SUFFIX = "-cert-v01@openssh.com"
_SHA1_ALGORITHMS = ("ssh-rsa", "ssh-dss")
_BASE: Any = AuthHandler  # its type stubs leave out the private names


class LoginRecorder(AuthHandler):
    """Notes the user name and each attempt, and then lets paramiko handle it.

    paramiko tells a server neither the method's name nor the key's algorithm. It also hangs up on an
    algorithm that it lacks, where RFC 4252, section 7, lets the client go on to its next key.
    """

    def __init__(self, transport: paramiko.Transport) -> None:
        super().__init__(transport)
        self.user = ""
        self._algorithms = tuple(transport.preferred_pubkeys)
        self._attempts: list[str] = []

    @property
    def attempted(self) -> bool:
        """Tell whether the client has sent any login request."""
        return bool(self._attempts)

    def explain_last(self, outcome: str) -> None:
        """Add what became of the latest attempt."""
        self._attempts[-1] += f" ({outcome})"

    def describe(self) -> str:
        """Return what the client tried and what the listener offers, as one printable line."""
        tried = printable(", ".join(dict.fromkeys(self._attempts)), 1500)
        return f"the client tried {tried}; rdexfer offers {METHOD} with {listed(self._algorithms)}"

    def _parse_userauth_request(self, message: paramiko.Message) -> None:
        if self.authenticated:
            return
        request = paramiko.Message(message.get_remainder())
        self.user, _service, method = _text(request), _text(request), _text(request)
        if method != METHOD:
            self._attempts.append(printable(method, 40))
            _BASE._parse_userauth_request(self, message)
            return
        request.get_boolean()  # whether a signature follows
        algorithm = _text(request)
        self._attempts.append(f"{METHOD} {printable(algorithm, 60)}")
        if algorithm.removesuffix(_CERTIFICATE_SUFFIX) in self._algorithms:
            _BASE._parse_userauth_request(self, message)
            return
        if algorithm in _SHA1_ALGORITHMS:
            self.explain_last("it signs with SHA-1, which is off; use an ECDSA key or a newer client")
        else:
            self.explain_last("an unsupported algorithm")
        _BASE._send_auth_result(self, self.user, METHOD, AUTH_FAILED)


def _text(request: paramiko.Message) -> str:
    return request.get_binary().decode(errors="replace")
