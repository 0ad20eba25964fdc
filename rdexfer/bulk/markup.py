"""Writes an object of the XML model from its values, at the paths that the object table gives."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from rdexfer.model.namespaces import with_prefixes
from rdexfer.model.objects import ObjectType, Property
from rdexfer.model.objects.paths import PathStep, parse_paths

_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"})


def escape(text: str) -> str:
    """Return `text` as it is written in an element, or in an attribute with double quotes."""
    if "&" in text or "<" in text or ">" in text or '"' in text:
        return text.translate(_ESCAPES)
    return text


@dataclass(frozen=True)
class _Slot:
    """The markup around each value of one property."""

    name: str
    container: tuple[PathStep, ...]  # the elements that are written once around all its values
    before: str
    after: str


class ObjectMarkup:
    """Writes some properties of one object type. No two of them may be in the same innermost element."""

    def __init__(self, kind: ObjectType, properties: Sequence[Property]) -> None:
        self._start, self._end = _tags([PathStep(kind.xml_tag)])
        groups = groupby(map(_slot, properties), lambda slot: slot.container)
        self._groups = [(*_tags(container), list(slots)) for container, slots in groups]

    def of(self, values: Mapping[str, Iterable[str]]) -> str:
        """Return the object's element on one line. `values` has each property's values under its name."""
        parts = [self._start]
        for start, end, slots in self._groups:
            inner = [
                slot.before + escape(value) + slot.after for slot in slots for value in values[slot.name]
            ]
            if inner:
                parts += start, *inner, end
        parts += self._end, "\n"
        return "".join(parts)


def _slot(property: Property) -> _Slot:
    [path] = parse_paths(property.xml)
    # The outermost row element is repeated for each value.
    rows = [len(row.steps) for row in parse_paths(property.xml_rows)]
    depth = min(rows, default=len(path.steps)) - 1
    container, own = path.steps[:depth], path.steps[depth:]
    if path.attribute is None:
        return _Slot(property.name, container, *_tags(own))
    start, end = _tags(own[:-1])
    before = f'{start}<{with_prefixes(own[-1].tag)} {path.attribute}="'
    return _Slot(property.name, container, before, f'"/>{end}')


def _tags(steps: Sequence[PathStep]) -> tuple[str, str]:
    """Return the start tags and the end tags of nested elements."""
    names = [with_prefixes(step.tag) for step in steps]
    return "".join(f"<{name}>" for name in names), "".join(f"</{name}>" for name in reversed(names))
