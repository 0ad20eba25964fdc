"""Evaluates policy objects (RFC 9022 section 5.8) on the fragments of a deposit.

A deposit's XPath is never run as written. Only plain paths are taken, which cost little and mean the same
in a fragment as in the whole file.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

from lxml import etree

from rdexfer.model import codes
from rdexfer.model.findings import Code
from rdexfer.model.namespaces import URIS, local_name, uri_of
from rdexfer.model.objects import DEPOSIT, OBJECT_TYPES, Field, ObjectType
from rdexfer.model.policy import Policy
from rdexfer.reader.patterns.content_model import Requirement
from rdexfer.reader.schemas import SchemaSet

MAX_POLICIES = 256
MAX_PATH_CHARACTERS = 1000

_NAME = r"(?:[A-Za-z_][\w.-]*:)?[A-Za-z_][\w.-]*"
_PREDICATE = re.compile(rf"""\[ ?(@?{_NAME}(?:/@?{_NAME})*) ?(= ?(?:'[^']*'|"[^"]*"))? ?\]""", re.ASCII)
_STEP = re.compile(rf"(/{{0,2}})(@?{_NAME})((?:{_PREDICATE.pattern})*)", re.ASCII)
_XS_ELEMENT = f"{{{URIS['xs']}}}element"
_CONTAINERS = ("deposit", "contents", "deletes")
_ATTRIBUTE_IS = re.compile(r"""\[ ?@([A-Za-z]+) ?= ?(['"])([A-Za-z0-9]+)\2 ?\]""")

_Step = tuple[str, str, str]  # its slashes, its name and its predicates


class Unsupported(ValueError):
    """The policy cannot be evaluated."""


@dataclass(frozen=True)
class Rule:
    """A policy, compiled to XPath that is safe to run on each fragment."""

    policy: Policy
    code: Code
    lacking: str  # XPath for the elements in scope that do not have the required one
    having: str | None  # XPath for those that have it, if the scope is a container that spans fragments
    field: tuple[ObjectType, Field] | None  # the dataset's field for the element, if it has one
    # The XPath never sees an object that a pattern has recognised. So the patterns get these requirements,
    # and may not recognise the objects with these tags, for which the policy cannot be put that way.
    requirements: tuple[Requirement, ...]
    needs_tree: frozenset[str]

    @property
    def message(self) -> str:
        return f"a policy requires {self.policy.element} in {self.policy.scope}"

    def find(self, root: etree._Element, path: str) -> list[etree._Element]:
        """Return the elements that `path` selects, with the policy's namespaces."""
        return root.xpath(path, namespaces=dict(self.policy.namespaces))  # type: ignore[return-value]


def compile_policy(policy: Policy, profile: SchemaSet, *, thin: bool) -> Rule:
    """Compile a policy, or raise `Unsupported`. `thin` says that the registry has no contacts."""
    namespaces = dict(policy.namespaces)
    scope, element = _steps(policy.scope), _steps(policy.element)
    if element[0][0] or scope[-1][1].startswith("@"):
        raise Unsupported("its scope must name an element, and its element must be relative to that")
    if any(slashes == "//" for slashes, _, _ in scope[2:] + element):
        raise Unsupported('it has "//" after the second step of its scope')
    if any(predicates and _local(name) in _CONTAINERS for _, name, predicates in scope):
        raise Unsupported("it has a predicate on a container")

    def tag_of(name: str) -> str:
        prefix, _, local = name.lstrip("@").rpartition(":")
        if prefix and prefix not in namespaces:
            raise Unsupported(f"the prefix {prefix} is not declared")
        return f"{{{namespaces[prefix]}}}{local}" if prefix else local

    def node_test(name: str) -> str:
        written = tag_of(name)
        if name.startswith("@"):
            return name
        if ":" not in name:
            return f"*[local-name() = '{name}']"
        kind = next((kind for kind in OBJECT_TYPES if kind.xml_tag == written), None)
        others = [other for other, its in profile.kinds.items() if its is kind and other != written]
        # What substitutes for an object is bound by that object's policies.
        tests = "".join(
            f" or concat('{{', namespace-uri(), '}}', local-name()) = '{other}'" for other in others
        )
        return f"*[self::{name}{tests}]" if others else name

    def path(steps: list[_Step]) -> str:
        def predicate(found: re.Match[str]) -> str:
            return f"[{'/'.join(map(node_test, found[1].split('/')))}{found[2] or ''}]"

        return "".join(
            slashes + node_test(name) + _PREDICATE.sub(predicate, rest) for slashes, name, rest in steps
        )

    # "//" would visit every element to find the root.
    start = "/" if _local(scope[0][1]) == "deposit" else scope[0][0] or "//"
    in_scope, required = path([(start, *scope[0][1:]), *scope[1:]]), path(element)
    having = f"{in_scope}[{required}]" if _local(scope[-1][1]) in _CONTAINERS else None
    plain = len(element) == 1 and not any(predicates for _, _, predicates in scope + element)
    field = _field(tag_of(scope[-1][1]), tag_of(element[0][1])) if plain else None
    # Nomulus's thin samples keep the RFC's example policy, whose prefix they do not declare. That is only
    # a warning, since the path has a meaning only because we guess the prefix.
    leftover = thin and policy.assumed and field is not None and field[1].name in ("registrant", "contact")
    code = codes.POLICY_ASKS_FOR_CONTACTS if leftover else codes.POLICY_ELEMENT_MISSING
    for_patterns = _for_patterns(scope, element, tag_of, profile)
    return Rule(policy, code, f"{in_scope}[not({required})]", having, field, *for_patterns)


def why_scope_is_empty(policy: Policy, profile: SchemaSet) -> str | None:
    """Return why no valid deposit can have an element in the scope of a policy that compiles, if so."""
    namespaces, parent = dict(policy.namespaces), None
    for slashes, name, _ in _steps(policy.scope):
        prefix, _, local = name.rpartition(":")
        if prefix:
            element = f"{{{namespaces[prefix]}}}{local}"
            if not _may_be_declared(element, profile):
                return f"no schema has an element {name} in {namespaces[prefix][:200]}"
            if slashes == "/" and element in profile.kinds and parent != "contents":
                return f"{name} is a child of contents"
        parent = local
    return None


def _may_be_declared(element: str, profile: SchemaSet) -> bool:
    """Return False if the element's namespace has no schema, or is an object type's and does not have it."""
    for known in (DEPOSIT, *(kind.xml_tag for kind in profile.format.kinds)):
        if uri_of(known) == uri_of(element) and (declaration := profile.declaration(known)) is not None:
            declared = declaration.getroottree().iter(_XS_ELEMENT)
            return any(each.get("name") == local_name(element) for each in declared)
    return uri_of(element) in profile.namespaces


def _for_patterns(
    scope: list[_Step], element: list[_Step], tag_of: Callable[[str], str], profile: SchemaSet
) -> tuple[tuple[Requirement, ...], frozenset[str]]:
    """Return a policy's `Rule.requirements` and `Rule.needs_tree`."""
    containers = next((n for n, step in enumerate(scope) if _local(step[1]) not in _CONTAINERS), len(scope))
    below = scope[containers:]
    if not below:  # it asks for an object in a container, in a step or in a predicate
        asked = {_local(each) for _, name, rest in element for each in re.findall(_NAME, name + rest)}
        kinds = profile.kinds.items()
        return (), frozenset(
            tag for tag, kind in kinds if asked & {local_name(tag), local_name(kind.xml_tag)}
        )
    if ":" not in below[0][1]:
        return (), frozenset(profile.kinds)
    first, is_member = tag_of(below[0][1]), containers > 0 and below[0][0] == "/"
    if first not in profile.kinds:
        return (), frozenset() if is_member else frozenset(profile.kinds)
    # A profile's object could have another object inside it, which "//" would find.
    others = frozenset(tag for tag, kind in profile.kinds.items() if tag != kind.xml_tag and not is_member)
    steps, where = below + element, _ATTRIBUTE_IS.fullmatch(element[-1][2])
    is_plain = (
        first == profile.kinds[first].xml_tag
        and all(slashes != "//" for slashes, _, _ in below[1:])  # a requirement names every step
        and all(":" in name and not name.startswith("@") for _, name, _ in steps)
        and not any(predicates for _, _, predicates in steps[: -1 if where else None])
    )
    if not is_plain:
        return (), others | {tag for tag, kind in profile.kinds.items() if kind is profile.kinds[first]}
    path = tuple(tag_of(name) for _, name, _ in steps)
    parents = (Requirement(path[:end]) for end in range(len(below) + 1, len(path)))
    return (*parents, Requirement(path, (where[1], where[3]) if where else None)), others


def _steps(path: str) -> list[_Step]:
    """Return the slashes, name and predicates of each step of `path`."""
    found = list(_STEP.finditer(path[:MAX_PATH_CHARACTERS]))
    if not found or "".join(step[0] for step in found) != path or not all(step[1] for step in found[1:]):
        raise Unsupported("it is not a plain path of names, with predicates such as [@type='admin']")
    return [(step[1], step[2], step[3]) for step in found]


def _local(name: str) -> str:
    return name.rpartition(":")[2]


def _field(object_tag: str, element_tag: str) -> tuple[ObjectType, Field] | None:
    """Return the dataset's field that holds this element of this object, if there is one."""
    for kind in OBJECT_TYPES:
        for field in kind.fields:
            is_child = field.table is None or local_name(element_tag) == "contact"
            if (kind.xml_tag, field.xml) == (object_tag, element_tag) and is_child:
                return kind, field
    return None
