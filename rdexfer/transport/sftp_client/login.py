"""The client's side of SSH user authentication (RFC 4252 and RFC 4256), in one step or several."""

import queue
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import paramiko
from paramiko import Message

from rdexfer.text import printable
from rdexfer.transport.handshake import listed
from rdexfer.transport.packets import string, uint32

# Message numbers (RFC 4250, section 4.1.2). The meaning of 60 depends on the method.
SERVICE_REQUEST, SERVICE_ACCEPT = 5, 6
REQUEST, FAILURE, SUCCESS, BANNER = 50, 51, 52, 53
INFO_REQUEST = PASSWORD_CHANGE_REQUEST = 60
INFO_RESPONSE = 61

FALSE, TRUE = b"\0", b"\1"
RSA_SIGNATURES = ("rsa-sha2-512", "rsa-sha2-256")  # RFC 8332; "ssh-rsa" uses SHA-1
POLL_SECONDS = 0.1

Answer = tuple[int, Message]


class LoginRefused(Exception):
    """The server cannot be satisfied with the configured key and password."""


@dataclass(frozen=True)
class _Attempt:
    """One way to use a credential."""

    method: str
    label: str
    send: Callable[[], Answer]


class Login:
    """Logs in as OpenSSH does: asks which methods may come next, and tries those that it has credentials for.

    It takes the place of paramiko's authentication handler, which requests the service again for each
    method. Servers other than OpenSSH answer that by closing the connection or by forgetting the first step.
    """

    def __init__(self, user: str, key: paramiko.PKey | None, password: str | None) -> None:
        self._user = user
        self._key = key
        self._password = password
        self._transport: Any = None  # paramiko's type stubs leave out its private names
        self._answers: queue.SimpleQueue[Answer] = queue.SimpleQueue()
        self._history: list[str] = []
        self._succeeded = False
        # paramiko's thread passes each message to the function that this table gives for its number.
        self._handler_table: dict[int, Callable[[Message], None]] = {BANNER: lambda _message: None}
        for number in (SERVICE_ACCEPT, FAILURE, SUCCESS, INFO_REQUEST):
            self._handler_table[number] = partial(self._deliver, number)

    @property
    def history(self) -> str:
        """Return what the server offered and what was tried so far, as one printable line."""
        return "; ".join(self._history)

    def run(self, transport: paramiko.Transport) -> None:
        """Log in, or raise `LoginRefused`. The caller limits the time, by ending the connection."""
        self._transport = transport
        self._transport.auth_handler = self
        self._exchange(SERVICE_REQUEST, string("ssh-userauth"))
        number, message = self._request("none")
        if number == FAILURE:
            offered = _names(message.get_binary())
            self._history.append(f"the server offers {listed(offered)}")
            number = self._try_methods(offered)
        if number != SUCCESS:
            raise paramiko.SSHException(f"the server sent the unexpected message {number}")
        self._succeeded = True

    def is_authenticated(self) -> bool:
        """Tell paramiko whether the login has succeeded."""
        return self._succeeded

    def abort(self) -> None:
        """Do nothing. paramiko calls this when the connection ends, which `_exchange` notices by itself."""

    def _try_methods(self, offered: list[str]) -> int:
        """Return the number of the first answer that is not a failure."""
        attempts = self._attempts()
        untried = list(attempts)
        while attempt := next((each for each in untried if each.method in offered), None):
            untried.remove(attempt)
            self._history.append(f"rdexfer tried {attempt.label}")
            number, message = attempt.send()
            if number != FAILURE:
                return number
            offered = _names(message.get_binary())
            if message.get_boolean():  # partial success
                self._history[-1] += f", which was accepted; the server then wants {listed(offered)}"
                # The server may accept as the second step a method that it refused as the first.
                attempts = [each for each in attempts if each.method != attempt.method]
                untried = list(attempts)
            else:
                self._history[-1] += ", which was refused"
        if not self._key and "publickey" in offered:
            self._history.append("no identity_file is set")
        if self._password is None and {"password", "keyboard-interactive"}.intersection(offered):
            self._history.append("no password_file is set")
        raise LoginRefused

    def _attempts(self) -> list[_Attempt]:
        """Return every way to use the credentials, in the order in which to try them."""
        with_key, with_password = [], []
        if key := self._key:
            for algorithm in self._signature_algorithms(key):
                label = f"publickey with the key {key.fingerprint} ({algorithm})"
                with_key.append(_Attempt("publickey", label, partial(self._send_key, key, algorithm)))
        if (password := self._password) is not None:
            with_password = [
                _Attempt("password", "password", partial(self._send_password, password)),
                _Attempt("keyboard-interactive", "keyboard-interactive", partial(self._converse, password)),
            ]
        # A server allows few failures, so an RSA key's second algorithm comes last.
        return with_key[:1] + with_password + with_key[1:]

    def _signature_algorithms(self, key: paramiko.PKey) -> list[str]:
        if not isinstance(key, paramiko.RSAKey):
            return [key.get_name()]
        announced = _names(self._transport.server_extensions.get("server-sig-algs", b""))  # RFC 8308
        common = [name for name in RSA_SIGNATURES if name in announced]
        if announced and not common:
            self._history.append(f"the server verifies only {listed(announced)}")
        return common or list(RSA_SIGNATURES)

    def _send_key(self, key: paramiko.PKey, algorithm: str) -> Answer:
        name, blob = algorithm, key.asbytes()
        if key.public_blob:  # a certificate was loaded with the key
            name, blob = f"{algorithm}-cert-v01@openssh.com", key.public_blob.key_blob
        request = self._header("publickey") + TRUE + string(name) + string(blob)
        signed = string(self._transport.session_id) + bytes([REQUEST]) + request
        return self._exchange(REQUEST, request + string(key.sign_ssh_data(signed, algorithm).asbytes()))

    def _send_password(self, password: str) -> Answer:
        number, message = self._request("password", FALSE + string(password))
        if number == PASSWORD_CHANGE_REQUEST:
            self._history.append(f"the server wants the password changed: {_quoted(message.get_binary())}")
            raise LoginRefused
        return number, message

    def _converse(self, password: str) -> Answer:
        """Give the password to the first prompt. A further one wants a one-time code or a new password."""
        unused = [password]
        number, message = self._request("keyboard-interactive", string("") + string(""))
        while number == INFO_REQUEST:
            _name, _instruction, _language = message.get_binary(), message.get_binary(), message.get_binary()
            prompts = message.get_int()
            if prompts > len(unused):
                if unused:  # name the prompt after the one that the password would answer
                    _prompt, _echo = message.get_binary(), message.get_boolean()
                self._history.append(f"the server also asks {_quoted(message.get_binary())}")
                raise LoginRefused
            response = string(unused.pop()) if prompts else b""
            number, message = self._exchange(INFO_RESPONSE, uint32(prompts) + response)
        return number, message

    def _header(self, method: str) -> bytes:
        return string(self._user) + string("ssh-connection") + string(method)

    def _request(self, method: str, fields: bytes = b"") -> Answer:
        return self._exchange(REQUEST, self._header(method) + fields)

    def _exchange(self, number: int, fields: bytes) -> Answer:
        """Send one message, and wait for the server's answer."""
        self._transport._send_user_message(Message(bytes([number]) + fields))
        while self._transport.is_active() or not self._answers.empty():
            with suppress(queue.Empty):
                return self._answers.get(timeout=POLL_SECONDS)
        raise self._transport.get_exception() or EOFError

    def _deliver(self, number: int, message: Message) -> None:
        if not self._succeeded:  # nobody reads the queue after that
            self._answers.put((number, message))


def _names(name_list: bytes) -> list[str]:
    return [name for name in name_list.decode(errors="replace").split(",") if name]


def _quoted(text: bytes) -> str:
    return '"' + printable(text.decode(errors="replace").strip(), 200) + '"'
