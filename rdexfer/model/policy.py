"""The policy object (RFC 9022 section 5.8): an optional element that a registry makes required."""

import re
from dataclasses import dataclass

from lxml import etree

from rdexfer.model.namespaces import URIS, token

# Real senders use these prefixes in policies without declaring them.
_CONVENTIONAL = URIS | {"rdeDom": URIS["rdeDomain"]}
_PREFIX = re.compile(r"(?<![\w.-])([\w.-]++):(?!:)")


@dataclass(frozen=True)
class Policy:
    """A policy object: each element that the XPath `scope` selects must have `element`."""

    scope: str
    element: str
    namespaces: tuple[tuple[str, str], ...]  # the known prefixes among those that the two paths use
    assumed: bool  # some of them are not declared

    @property
    def identity(self) -> str:
        """Return a text that is the same for equal policies, whatever their prefixes."""
        uris = {prefix: f"{{{uri}}}" for prefix, uri in self.namespaces}
        return _PREFIX.sub(lambda found: uris.get(found[1], found[0]), f"{self.element} in {self.scope}")


def read_policy(policy: etree._Element) -> Policy:
    """Read a policy element, with the namespaces that its paths need."""
    scope, element = token(policy.get("scope")), token(policy.get("element"))
    declared = {prefix: uri for prefix, uri in policy.nsmap.items() if prefix}
    known = _CONVENTIONAL | declared
    used = set(re.findall(r"(?<![\w.-])([\w.-]++):", f"{scope} {element}"))
    namespaces = tuple((prefix, known[prefix]) for prefix in sorted(used & known.keys()))
    return Policy(scope, element, namespaces, assumed=not used <= declared.keys())
