"""Checks the syntax of single values, such as names, ROIDs and addresses."""

import ipaddress
import re
import unicodedata
from urllib.parse import urlsplit

import idna

from rdexfer.model.names import is_tld

MAX_NAME_CHARACTERS = 253

# RFC 5322 section 3.4.1, without comments and the obsolete forms
_ATOM = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~-]++"
_DOT_ATOM = rf"{_ATOM}(?:\.{_ATOM})*+"
_ADDR_SPEC = re.compile(rf'(?:{_DOT_ATOM}|"(?:[ !#-\[\]-~]|\\[ -~])*+")@(?:{_DOT_ATOM}|\[[ -Z^-~]*+\])')
_URI_CHARACTERS = re.compile(r"(?:[A-Za-z0-9._~:/?#\[\]@!$&'()*+,;=-]|%[0-9A-Fa-f]{2})++")
_POSITIVE_INTEGER = re.compile(r"\+?0*+([1-9][0-9]*)")


def is_host_name(name: str) -> bool:
    """Return whether `name` is a host name (RFC 1123 section 2.1) with two labels at least."""
    if not name.isascii() or len(name) > MAX_NAME_CHARACTERS or not is_tld(name.lower()):
        return False
    return "." in name and not name.rpartition(".")[2].isdigit()


def is_domain_name(name: str) -> bool:
    """Return whether `name` is a host name in which only A-labels have "--" in third place (RFC 5890)."""
    if not is_host_name(name):
        return False
    return "--" not in name or all(_is_a_label(label) for label in name.split(".") if label[2:4] == "--")


def _is_a_label(label: str) -> bool:
    try:
        return idna.alabel(idna.ulabel(label)).decode() == label.lower()
    except UnicodeError:
        return False


def repository_id(roid: str) -> str | None:
    """Return the repository id at the end of a ROID, or None if `roid` is not one (RFC 5730 section 2.8)."""
    local, _, repository = roid.partition("-")
    word = local.replace("_", "") + repository
    # XML Schema's \w is all but punctuation, separators and the "other" characters.
    is_word = word.isalnum() or all(unicodedata.category(c)[0] not in "PZC" for c in word)
    return repository if is_word and 1 <= len(local) <= 80 and 1 <= len(repository) <= 8 else None


def is_client_id(text: str) -> bool:
    return 3 <= len(text) <= 16 and text.isprintable()


def positive_integer(text: str) -> str | None:
    """Return `text` without its sign and leading zeros, or None if it is not a positive integer."""
    match = _POSITIVE_INTEGER.fullmatch(text)
    return match[1] if match else None


def is_email(text: str) -> bool:
    return _ADDR_SPEC.fullmatch(text) is not None


def ip_version(text: str) -> str | None:
    """Return "v4" or "v6", or None if `text` is not an IP address."""
    try:
        return None if "%" in text else f"v{ipaddress.ip_address(text).version}"
    except ValueError:
        return None


def is_url(text: str) -> bool:
    """Return whether `text` is a URI (RFC 3986) with a scheme and a host."""
    try:
        parts = urlsplit(text)
        return bool(_URI_CHARACTERS.fullmatch(text) and parts.scheme and parts.hostname and parts.port != 0)
    except ValueError:
        return False
