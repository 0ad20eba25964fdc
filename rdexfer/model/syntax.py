"""Checks the syntax of single values, such as names, ROIDs and addresses."""

import ipaddress
import re
import unicodedata
from functools import cache, lru_cache
from importlib import resources
from urllib.parse import urlsplit

from rdexfer.model.names import is_tld

MAX_NAME_CHARACTERS = 253
MAX_LABEL_CHARACTERS = 63

# A month and a day that every year has
COMMON_DAY = "(?:0[1-9]|1[0-2])-(?:0[1-9]|1[0-9]|2[0-8])|(?:0[13-9]|1[0-2])-(?:29|30)|(?:0[13578]|1[02])-31"

# RFC 5322 section 3.4.1, without comments and the obsolete forms
_ATOM = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~-]++"
DOT_ATOM = rf"{_ATOM}(?:\.{_ATOM})*+"
_ADDR_SPEC = re.compile(rf'(?:{DOT_ATOM}|"(?:[ !#-\[\]-~]|\\[ -~])*+")@(?:{DOT_ATOM}|\[[ -Z^-~]*+\])')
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


def has_valid_a_labels(name: str) -> bool:
    """Return whether each label of a host name that starts with "xn--" is an A-label (RFC 5891)."""
    return all(_is_a_label(label) for label in name.lower().split(".") if label.startswith("xn--"))


def is_unicode_form(unicode_name: str, name: str) -> bool:
    """Return whether `unicode_name` is `name` with some or all of its A-labels as U-labels."""
    ours, theirs = name.lower().split("."), unicode_name.split(".")
    if len(ours) != len(theirs):
        return False
    return all(
        other.lower() == label or _decoded(label) in (other, other.lower())
        for label, other in zip(ours, theirs, strict=True)
    )


@lru_cache(maxsize=4096)
def _decoded(label: str) -> str | None:
    """Return what a label in lower case stands for, or None unless it is "xn--" and Punycode."""
    if not label.startswith("xn--") or len(label) > MAX_LABEL_CHARACTERS or label.rfind("-") == 4:
        return None
    try:
        return label[4:].encode("ascii").decode("punycode")
    except UnicodeError:
        return None


def _is_a_label(label: str) -> bool:
    decoded = _decoded(label.lower())
    if not decoded or decoded.isascii():
        return False
    # Most labels have only characters that are allowed anywhere, and need none of the slower rules.
    is_plain = all(map(_is_allowed_anywhere, decoded.replace("-", ""))) and decoded[2:4] != "--"
    if is_plain and decoded.strip("-") == decoded and unicodedata.is_normalized("NFC", decoded):
        return True
    return _is_u_label(decoded)


@lru_cache(maxsize=65536)
def _is_allowed_anywhere(character: str) -> bool:
    """Return whether a character is a U-label by itself, and is not of a script written right to left."""
    return unicodedata.bidirectional(character) in ("L", "EN") and _is_u_label(character)


def _is_u_label(label: str) -> bool:
    import idna  # its tables take time to load, and many deposits have no IDN

    try:
        idna.check_label(label)
    except (UnicodeError, ValueError):
        return False
    return True


@cache
def country_codes() -> frozenset[str]:
    """Return the ISO 3166-1 alpha-2 codes, as the time zone database has them."""
    table = resources.files("tzdata.zoneinfo").joinpath("iso3166.tab").read_text("utf-8")
    return frozenset(re.findall(r"(?m)^([A-Z]{2})\t", table))


def repository_id(roid: str) -> str | None:
    """Return the repository id at the end of a ROID, or None if `roid` is not one (RFC 5730 section 2.8)."""
    local, _, repository = roid.partition("-")
    word = local.replace("_", "") + repository
    # XML Schema's \w is all but punctuation, separators and the "other" characters.
    is_word = word.isalnum() or all(unicodedata.category(c)[0] not in "PZC" for c in word)
    return repository if is_word and 1 <= len(local) <= 80 and 1 <= len(repository) <= 8 else None


def is_client_id(text: str) -> bool:
    """Return whether `text` can be an EPP client identifier (RFC 5730's clIDType)."""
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


def is_canonical_ipv6(address: str) -> bool:
    """Return whether an IPv6 address is written as RFC 5952 says. It may end in an IPv4 address."""
    if "." in address:
        return re.search("[A-F]|(?:^|:)0[0-9a-f]", address) is None
    return address == ipaddress.IPv6Address(address).compressed


def is_url(text: str) -> bool:
    """Return whether `text` is a URI (RFC 3986) with a scheme and a host."""
    try:
        parts = urlsplit(text)
        return bool(_URI_CHARACTERS.fullmatch(text) and parts.scheme and parts.hostname and parts.port != 0)
    except ValueError:
        return False
