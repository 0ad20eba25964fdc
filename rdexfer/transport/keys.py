"""SSH keys and the files that list them."""

import base64
import logging
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import paramiko
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from paramiko.pkey import UnknownKeyType

from rdexfer.config import read_secret
from rdexfer.durable import write_bytes
from rdexfer.errors import ConfigError
from rdexfer.text import decode_saved, printable

log = logging.getLogger(__name__)

# The names and sizes are those of ssh-keygen.
KEY_TYPES: dict[str, Callable[[], serialization.SSHPrivateKeyTypes]] = {
    "ed25519": ed25519.Ed25519PrivateKey.generate,
    "ecdsa": lambda: ec.generate_private_key(ec.SECP256R1()),
    "rsa": lambda: rsa.generate_private_key(public_exponent=65537, key_size=3072),
}

# How a private key starts in PEM, OpenPGP armor, and the formats of OpenSSH, ssh.com and PuTTY.
_PRIVATE_KEY = re.compile(r"---- ?BEGIN [A-Z0-9 ]*PRIVATE KEY|PuTTY-User-Key-File-[0-9]")
_RFC4716_KEY = re.compile(r"(?s)---- BEGIN SSH2 PUBLIC KEY ----(.*?)---- END SSH2 PUBLIC KEY ----")


def generate_ssh_key(path: Path, comment: str, key_type: str = "ed25519") -> str:
    """Write a new key to `path` and `path`.pub, and return the public line."""
    key = KEY_TYPES[key_type]()
    # paramiko reads OpenSSH's own format, and not PKCS#8.
    private = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.OpenSSH, serialization.NoEncryption()
    )
    public = key.public_key().public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
    line = f"{public.decode()} {printable(comment)}".strip()
    write_bytes(path, private, 0o600)
    write_bytes(path.with_name(path.name + ".pub"), f"{line}\n".encode())
    return line


def has_private_key(text: str) -> bool:
    """Tell whether `text` holds a private key in one of the usual text formats."""
    return _PRIVATE_KEY.search(text) is not None


def read_public_key(path: Path) -> str:
    """Return, as one line, the first public key in a .pub file, PuTTY's file or ssh-keyscan's output."""
    lines = key_lines(path, "SSH key")
    if any(map(has_private_key, lines)):
        raise _private_key_error(path)
    words = lines[0].split() if lines else []
    starts_with_host = len(words) > 1 and words[1].startswith(("ssh-", "ecdsa-"))
    line = " ".join(words[1:] if starts_with_host else words)
    try:
        _public_key(line)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from error
    return line


def _private_key_error(path: Path) -> ConfigError:
    return ConfigError(
        f"{path} holds a private key, which should never leave its owner; use the public key, which is the "
        ".pub file, or what PuTTYgen writes with 'Save public key'"
    )


def ssh_fingerprint(public_line: str) -> str:
    """Return a public key's fingerprint in the `SHA256:...` form that `ssh-keygen -l` prints."""
    return _public_key(public_line).fingerprint


def known_hosts_line(host: str, port: int, public_line: str) -> str:
    """Return the line of a known_hosts file that pins a public key for a server."""
    key = _public_key(public_line)
    return f"{_host_pattern(host, port)} {key.get_name()} {key.get_base64()}"


def load_private_key(path: Path, passphrase_file: Path | None = None) -> paramiko.PKey:
    """Read a private key. Raises `ConfigError` if it is missing or cannot be used."""
    passphrase = read_secret(passphrase_file).encode() if passphrase_file else None
    try:
        return paramiko.PKey.from_path(path, passphrase or None)  # type: ignore[arg-type]  # it needs bytes
    except OSError as error:
        raise ConfigError(f"cannot read the SSH key {path}: {error.strerror}") from error
    except (
        ValueError,
        TypeError,
        UnsupportedAlgorithm,
        paramiko.SSHException,
        UnknownKeyType,
    ) as error:
        raise ConfigError(
            f"cannot use the SSH key {path}: it must be a private Ed25519, ECDSA or RSA key in OpenSSH "
            "format, not the .pub file. A host key has no passphrase; a login key that has one needs it in "
            "identity_passphrase_file"
        ) from error


def load_host_keys(paths: Iterable[Path]) -> list[paramiko.PKey]:
    """Read a server's private keys. SSH lets a server show only one key of each type."""
    keys = []
    path_of_type: dict[str, Path] = {}
    for path in paths:
        key = load_private_key(path)
        if other := path_of_type.get(key.get_name()):
            raise ConfigError(
                f"the host keys {other} and {path} are both of type {key.get_name()}, "
                "and the listener can show only one key of each type; remove one"
            )
        path_of_type[key.get_name()] = path
        keys.append(key)
    return keys


def describe_keys(keys: Iterable[paramiko.PKey]) -> str:
    """Return the type and fingerprint of each key, on one line."""
    return ", ".join(f"{key.get_name()} {key.fingerprint}" for key in keys)


def pinned_host_keys(known_hosts: Path, host: str, port: int) -> list[paramiko.PKey]:
    """Return the keys listed for a host, by plain or hashed name, except those marked @revoked.

    paramiko's own reader keeps one key of a type, which would break a key change, and fails on markers.
    """
    wanted = _host_pattern(host, port)
    pinned, revoked = [], []
    for line in key_lines(known_hosts, "known_hosts"):
        names, *rest = line.split()
        try:
            if names == "@revoked":
                revoked.append(_public_key(" ".join(rest[1:])))
            elif any(_names_host(name, wanted) for name in names.split(",")):
                pinned.append(_public_key(" ".join(rest)))
        except ConfigError:
            log.warning("%s: ignoring a line for %s that has no usable key", known_hosts, printable(names))
    return [key for key in pinned if key not in revoked]


def authorized_keys(path: Path) -> list[paramiko.PKey]:
    """Return the keys of an authorized_keys file, except those with options that cannot be enforced."""
    keys = []
    lines = key_lines(path, "authorized_keys")
    is_secret = any(map(has_private_key, lines))  # then no line may be quoted in the log
    for line in lines:
        first, _, rest = line.partition(" ")
        always_in_force = all(o == "restrict" or o.startswith("no-") for o in first.split(","))
        try:
            keys.append(_public_key(rest if always_in_force else line))
        except ConfigError:
            if not is_secret:
                log.warning(
                    "%s: ignoring a line with options or no usable key: %s", path, printable(line, 40)
                )
    if is_secret:
        if not keys:
            raise _private_key_error(path)
        log.warning("%s", _private_key_error(path))
    return keys


def key_lines(path: Path, what: str) -> list[str]:
    """Return the lines of a file of keys, without comments, and with each RFC 4716 key as one line."""
    try:
        text = decode_saved(path.read_bytes())
    except OSError as error:
        raise ConfigError(f"cannot read the {what} file {path}: {error.strerror}") from error
    text = _RFC4716_KEY.sub(lambda block: _openssh_line(block[1]), text)
    return [line for line in map(str.strip, text.splitlines()) if line and not line.startswith("#")]


def _openssh_line(block: str) -> str:
    """Return the key between the markers of RFC 4716 in OpenSSH's form. `_public_key` checks it."""
    # A header has a colon, and goes on in the next line after a backslash (section 3.3).
    lines = "\n".join(map(str.strip, block.splitlines())).replace("\\\n", "").splitlines()
    encoded = "".join(line for line in lines if ":" not in line)
    try:
        return f"{paramiko.Message(base64.b64decode(encoded)).get_text()} {encoded}"
    except ValueError:
        return "a damaged SSH2 public key"


def _public_key(line: str) -> paramiko.PKey:
    try:
        kind, encoded = line.split()[:2]
        # paramiko pads a truncated key with zeros; cryptography refuses it.
        serialization.load_ssh_public_key(f"{kind} {encoded}".encode())
        return paramiko.PKey.from_type_string(kind, base64.b64decode(encoded, validate=True))
    except (ValueError, UnsupportedAlgorithm, paramiko.SSHException, UnknownKeyType) as error:
        raise ConfigError(
            "expected an Ed25519, ECDSA or RSA public key on one line, such as 'ssh-ed25519 AAAA...'"
        ) from error


def _host_pattern(host: str, port: int) -> str:
    return host.lower() if port == 22 else f"[{host.lower()}]:{port}"


def _names_host(name: str, wanted: str) -> bool:
    """Tell whether a name in known_hosts, plain or hashed, is `wanted`."""
    if not name.startswith("|1|"):
        return name.lower() == wanted
    try:
        return paramiko.HostKeys.hash_host(wanted, name) == name
    except (ValueError, AssertionError):  # how paramiko reports a damaged salt
        return False
