"""XML names, written in code with the prefixes that the RFCs use."""

import re

_VERSION_1_0 = (
    *("rde", "rdeCsv", "rdeHeader", "rdePolicy", "rdeEppParams", "rdeDnrdCommon"),
    *("rdeDomain", "rdeHost", "rdeContact", "rdeRegistrar", "rdeIDN", "rdeNNDN"),
    *("csvDomain", "csvHost", "csvContact", "csvRegistrar", "csvIDN", "csvNNDN"),
    *("epp", "eppcom", "domain", "host", "contact", "rgp"),
)
URIS = {prefix: f"urn:ietf:params:xml:ns:{prefix}-1.0" for prefix in _VERSION_1_0} | {
    "secDNS": "urn:ietf:params:xml:ns:secDNS-1.1",
    "xs": "http://www.w3.org/2001/XMLSchema",
}
_PREFIXES = {uri: prefix for prefix, uri in URIS.items()}
_WHITESPACE = re.compile(r"[ \t\r\n]+")


def tag(name: str) -> str:
    """Return a name such as `rde:deposit` in lxml's form, `{namespace}deposit`."""
    prefix, _, local = name.partition(":")
    return f"{{{URIS[prefix]}}}{local}"


def uri_of(element_tag: str) -> str:
    """Return the namespace of a tag in lxml's form."""
    return element_tag[1:].rpartition("}")[0]


def local_name(element_tag: str) -> str:
    """Return a tag in lxml's form without its namespace."""
    return element_tag.rpartition("}")[2]


def with_prefixes(text: str) -> str:
    """Return `text` with each well-known `{namespace}` shown as its conventional prefix."""
    return re.sub(r"\{([^{}]*)\}", lambda m: _PREFIXES[m[1]] + ":" if m[1] in _PREFIXES else m[0], text)


def token(text: str | None) -> str:
    """Return `text` as an `xs:token`, with XML's whitespace collapsed and trimmed."""
    return _WHITESPACE.sub(" ", text or "").strip(" ")
