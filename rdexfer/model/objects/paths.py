"""Parses the part of XPath 1.0 in which the table says where a value is in the XML model.

A path goes down from the object's element, and may end in an attribute. A step may have one predicate: a
position, as in `contact:street[2]`, or an attribute's value, as in `contact:name[@type='loc']`.
"""

import re
from dataclasses import dataclass
from functools import cache

from rdexfer.model.namespaces import tag

_STEP = re.compile(
    r"(?P<name>\w+:\w+)(?:\[(?P<position>[1-9]\d*)\]|\[@(?P<attribute>\w+)='(?P<value>\w+)'\])?"
)


@dataclass(frozen=True)
class PathStep:
    """One step of a path, from an element to some of its children."""

    tag: str
    position: int | None = None  # among the children with this tag, from 1
    where: tuple[str, str] | None = None  # an attribute and the value that it must have


@dataclass(frozen=True)
class XmlPath:
    """A path from an object's element to an element or an attribute."""

    steps: tuple[PathStep, ...]
    attribute: str | None = None


@cache
def parse_paths(union: str | None) -> tuple[XmlPath, ...]:
    """Parse paths that are joined by `|`. Raises `ValueError` for any other XPath."""
    if union is None:
        return ()
    return tuple(_parse_path(path.strip()) for path in union.split("|"))


def _parse_path(path: str) -> XmlPath:
    steps = path.split("/")
    attribute = steps.pop()[1:] if steps[-1].startswith("@") else None
    return XmlPath(tuple(map(_parse_step, steps)), attribute)


def _parse_step(step: str) -> PathStep:
    match = _STEP.fullmatch(step)
    if match is None:
        raise ValueError(f"{step!r} is not a step such as a:name, a:name[1] or a:name[@type='int']")
    position = int(match["position"]) if match["position"] else None
    where = (match["attribute"], match["value"]) if match["attribute"] else None
    return PathStep(tag(match["name"]), position, where)
