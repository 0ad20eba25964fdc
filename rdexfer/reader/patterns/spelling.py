"""The ways in which one document writes its start tags: their prefixes and namespace declarations."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from lxml import etree

from rdexfer.model.namespaces import local_name, uri_of

Scope = Mapping[str | None, str]  # the namespaces in force, by prefix; None is the default namespace

MAX_SPELLINGS = 500
MAX_WAYS = 3  # for one element in one place. Each repeats the expression for its contents.
SAMPLE_CHARACTERS = 256 * 1024

_NAME = r"[A-Za-z_][A-Za-z0-9_.-]{0,63}+"
_DECLARATION = rf"""[ \t\r\n]++xmlns(?::{_NAME}|)=(?:"[!#-%'-;=?-~]++"|'[!-%(-;=?-~]++')"""
_ATTRIBUTE = rf"""[ \t\r\n]++(?!xmlns){_NAME}=(?:"[^<"]*+"|'[^<']*+')"""
_START_TAG = re.compile(
    rf"<({_NAME}(?::{_NAME}|))(?>(?:{_ATTRIBUTE}){{0,8}})((?>(?:{_DECLARATION}){{0,64}}))"
)


@dataclass(frozen=True)
class WrittenTag:
    """One way to write an element's start tag, apart from its attributes."""

    name: str
    declarations: str  # exactly as written, with the space before each
    scope: Scope  # inside the element


class Spelling:
    """The start tags that a document has shown so far."""

    def __init__(self) -> None:
        self._seen: set[tuple[str, str]] = set()
        self._by_local_name: dict[str, list[tuple[str, str, Scope]]] = {}

    def learn(self, text: str) -> bool:
        """Note the start tags in `text`, and return whether any is new."""
        if len(self._seen) >= MAX_SPELLINGS:
            return False
        found = dict.fromkeys(_START_TAG.findall(text, 0, SAMPLE_CHARACTERS))
        new = [each for each in found if each not in self._seen][: MAX_SPELLINGS - len(self._seen)]
        self._seen.update(new)
        for name, declarations in new:
            if (declared := _declared(declarations)) is not None:
                ways = self._by_local_name.setdefault(name.rpartition(":")[2], [])
                ways.append((name, declarations, declared))
        return bool(new)

    def ways(self, tag: str, scope: Scope) -> list[WrittenTag]:
        """Return the ways seen to write `tag` inside `scope`, or else the likeliest if there is one."""
        uri, local = uri_of(tag), local_name(tag)
        found = []
        for name, declarations, declared in self._by_local_name.get(local, ()):
            inner = {**scope, **declared}
            if inner.get(name.rpartition(":")[0] or None) == uri:
                found.append(WrittenTag(name, declarations, inner))
        if found:
            return found[:MAX_WAYS]
        prefixes = sorted(prefix or "" for prefix, its_uri in scope.items() if its_uri == uri)
        return [WrittenTag(f"{prefix}:{local}" if prefix else local, "", scope) for prefix in prefixes[:1]]


def _declared(declarations: str) -> Scope | None:
    """Return the namespaces that are declared, or None if libxml2 does not accept the declarations."""
    if not declarations:
        return {}
    if re.search("xmlns:[Xx][Mm][Ll]", declarations):
        return None
    parser = etree.XMLParser()
    try:
        element = etree.fromstring(f"<x{declarations}/>", parser)
    except etree.XMLSyntaxError:
        return None
    return None if len(parser.error_log) else element.nsmap
