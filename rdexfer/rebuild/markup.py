"""Writes objects of the XML model from their values, at the paths that the object table gives.

Each step makes one element for a whole batch: a list with its markup for every object, or "" for none.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, compress, repeat
from operator import add, eq, sub

from rdexfer.model.namespaces import local_name, with_prefixes
from rdexfer.model.objects import ObjectType, Property, XmlValue
from rdexfer.model.objects.paths import PathStep, parse_paths
from rdexfer.reader.batches import ChildRows, Column, Columns, ObjectBatch
from rdexfer.reader.patterns.content_model import ElementModel, ModelGroup, Particle, element_model
from rdexfer.reader.schemas import load_schemas

# Receives what the schema does not allow, and the positions of the objects that have it.
Misfit = Callable[[str, Iterable[int]], object]

# A parser would change a literal carriage return, and in an attribute also a tab or a line feed.
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}
_TO_ESCAPED = str.maketrans(_ESCAPES)
_BETWEEN = "\0"  # XML cannot hold it


def escape(text: str) -> str:
    """Return `text` as it is written in an element, or in an attribute with double quotes."""
    return text.translate(_TO_ESCAPED)


@dataclass
class _Node:
    """An element, the properties that are in it, and what the schema says of it."""

    step: PathStep
    model: ElementModel
    max: int | None = 1
    text: Property | None = None
    attributes: dict[str, Property] = field(default_factory=dict)
    children: dict[PathStep, "_Node"] = field(default_factory=dict)  # in the order of the schema
    table: str | None = None  # the element is a row of this table
    names: set[str] = field(default_factory=set)  # every property in it or below it

    @property
    def label(self) -> str:
        return local_name(self.step.tag)

    @property
    def start(self) -> str:
        """The start tag, without the attributes that are properties and without its end."""
        where = ' {}="{}"'.format(*self.step.where) if self.step.where else ""
        return f"<{with_prefixes(self.step.tag)}{where}"

    @property
    def end(self) -> str:
        return f"</{with_prefixes(self.step.tag)}>"


@dataclass(frozen=True)
class _Rows:
    """The objects of a batch, or the rows of one of its tables, with escaped values."""

    owners: Sequence[int]  # each row's object
    columns: Columns
    tables: dict[str, ChildRows]
    misfit: Misfit | None


class ObjectMarkup:
    """Writes some properties of one object type."""

    def __init__(self, kind: ObjectType, properties: Sequence[Property]) -> None:
        self._root = _Node(PathStep(kind.xml_tag), element_model(load_schemas(), kind.xml_tag))
        for property in properties:
            self._add(property)

    def of(self, batch: ObjectBatch, misfit: Misfit | None = None) -> list[str]:
        """Return each object's element, on one line.

        With `misfit`, elements that the schema does not allow are reported to it and left out. An object
        that is missing a required element is reported and written as it is.
        """
        tables = {
            name: ChildRows(each.parents, _escaped(each.columns)) for name, each in batch.tables.items()
        }
        rows = _Rows(range(len(batch)), _escaped(batch.columns), tables, misfit)
        return _container(self._root, rows, is_object=True) or []

    def _add(self, property: Property) -> None:
        row_steps = {row.steps for row in parse_paths(property.xml_rows)}
        for path in parse_paths(property.xml):
            node = self._root
            node.names.add(property.name)
            for depth, step in enumerate(path.steps, 1):
                if step not in node.children:
                    node.children[step] = _Node(step, *_declarations(node.model.children)[step.tag])
                node = node.children[step]
                node.names.add(property.name)
                if path.steps[:depth] in row_steps:
                    node.table = property.table
            if path.attribute:
                node.attributes[path.attribute] = property
            else:
                node.text = property


def _declarations(particle: Particle | None) -> dict[str, tuple[ElementModel, int | None]]:
    """Return each element in a content model with its greatest number, by its tag."""
    if particle is None or particle.term is None:
        return {}
    if isinstance(particle.term, ModelGroup):
        return {tag: each for member in particle.term.members for tag, each in _declarations(member).items()}
    return {particle.term.tag: (particle.term, particle.max)}


def _required(particle: Particle | None) -> Iterator[list[str]]:
    """Yield the tags of each choice of which an element must have exactly one. Most have a single tag."""
    if particle is None or not particle.min:
        return
    if isinstance(particle.term, ModelGroup) and not particle.term.is_choice:
        for member in particle.term.members:
            yield from _required(member)
    else:
        yield list(_declarations(particle))


def _escaped(columns: Columns) -> Columns:
    escaped = {}
    for name, column in columns.items():
        together = "".join(filter(None, column))
        if any(character in together for character in _ESCAPES):
            column = [value and value.translate(_TO_ESCAPED) for value in column]
        escaped[name] = column
    return escaped


def _element(node: _Node, rows: _Rows) -> list[str] | None:
    """Return the element for each row, or None if no row has it."""
    if node.children:
        return _container(node, rows)
    if node.names.isdisjoint(rows.columns):
        return None
    start, end = node.start, node.end
    if node.text and node.text.xml_value is XmlValue.PRESENCE:
        return [f"{start}/>" if value in ("1", "true") else "" for value in rows.columns[node.text.name]]
    texts = rows.columns.get(node.text.name) if node.text else None
    attributes = _attributes(node, rows)
    if attributes is None:
        elements = [f"{start}>{text}{end}" if text is not None else "" for text in texts or ()]
    elif texts is None:
        elements = [own and f"{start}{own}/>" for own in attributes]
    else:
        elements = [
            f"{start}{own}>{text}{end}" if text is not None else own and f"{start}{own}/>"
            for own, text in zip(attributes, texts, strict=True)
        ]
    # An element is either a value, or an attribute with an optional description.
    needed = _required_attributes(node)
    if not needed and node.text and not node.text.may_be_empty and attributes is not None:
        needed = [node.text.name]
    for name in needed if elements else ():
        _require(node, rows, elements, name, rows.columns.get(name))
    return elements or None


def _required_attributes(node: _Node) -> list[str]:
    names = (each.name for each in node.model.attributes if each.is_required)
    return [node.attributes[name].name for name in names if name in node.attributes]


def _attributes(node: _Node, rows: _Rows) -> list[str] | None:
    return _joined(
        [f' {name}="{value}"' if value is not None else "" for value in rows.columns[property.name]]
        for name, property in node.attributes.items()
        if property.name in rows.columns
    )


def _joined(parts: Iterable[list[str] | None]) -> list[str] | None:
    present = [part for part in parts if part]
    if len(present) > 1:
        return list(map("".join, zip(*present, strict=True)))
    return present[0] if present else None


def _container(node: _Node, rows: _Rows, is_object: bool = False) -> list[str] | None:
    """Return an element that has child elements, for each row."""
    parts = {
        step: _repeated(child, node, rows) if child.table else _element(child, rows)
        for step, child in node.children.items()
    }
    _keep_positions(node, parts)
    choices = [[PathStep(tag) for tag in tags] for tags in _required(node.model.children) if rows.misfit]
    chosen = [_one_of(node, rows, steps, parts) for steps in choices]
    inner, attributes = _joined(parts.values()), _attributes(node, rows)
    start, end = node.start, node.end
    if attributes is not None:
        elements = [
            f"{start}{own}>{text}{end}" if own or text else ""
            for own, text in zip(attributes, inner or repeat(""), strict=False)
        ]
    elif inner is not None:
        elements = [text and f"{start}>{text}{end}" for text in inner]
    else:
        return None
    checked = elements.copy() if is_object else elements
    for name in _required_attributes(node):
        _require(node, rows, checked, name, rows.columns.get(name))
    for steps, present in zip(choices, chosen, strict=True):
        checked = elements.copy() if is_object else elements
        _require(node, rows, checked, " or ".join(local_name(step.tag) for step in steps), present)
    return elements


def _keep_positions(node: _Node, parts: dict[PathStep, list[str] | None]) -> None:
    """Write an empty element before a later one of its name, such as the first line of a street."""
    for step in reversed(parts):
        if step.position and (later := parts.get(replace(step, position=step.position + 1))):
            empty = f"{node.children[step].start}/>"
            pairs = zip(parts[step] or repeat(""), later, strict=False)
            parts[step] = [own or (following and empty) for own, following in pairs]


def _one_of(
    node: _Node, rows: _Rows, steps: list[PathStep], parts: dict[PathStep, list[str] | None]
) -> list[str] | None:
    """Leave only the first alternative of a choice in `parts`, and return it for each row."""
    chosen = None
    for step in steps:
        part = parts.get(step)
        if chosen and part and rows.misfit:
            both = [bool(first and later) for first, later in zip(chosen, part, strict=True)]
            what = f"{local_name(step.tag)} beside {local_name(steps[0].tag)} in {node.label}"
            rows.misfit(what, compress(rows.owners, both))
            part = parts[step] = ["" if first else later for first, later in zip(chosen, part, strict=True)]
        chosen = _joined([chosen, part])
    return chosen


def _require(
    node: _Node, rows: _Rows, elements: list[str], name: str, values: Sequence[str | None] | None
) -> None:
    """Remove the elements whose row has nothing in `values`, and report those that had other values."""
    if rows.misfit is None or (values is not None and all(values)):
        return
    pairs = enumerate(zip(elements, values or repeat(None), strict=False))
    incomplete = [row for row, (element, value) in pairs if element and not value]
    # An attribute that has a default only describes another value.
    describing = {each.name for each in node.attributes.values() if each.xml_default}
    columns = [rows.columns[each] for each in (node.names - describing) & rows.columns.keys()]
    lost = (rows.owners[row] for row in incomplete if any(column[row] for column in columns))
    is_own_value = node.text and node.text.name == name
    subject = " or ".join(each.name for each in node.attributes.values()) if is_own_value else node.label
    rows.misfit(f"{subject} without {name}", lost)
    for row in incomplete:
        elements[row] = ""


def _repeated(node: _Node, parent: _Node, outer: _Rows) -> list[str] | None:
    """Return for each row of `outer` all its elements that are rows of a child table."""
    table = outer.tables.get(node.table or "")
    if table is None or node.names.isdisjoint(table.columns):
        return None
    siblings = [each for each in parent.children.values() if each.table == node.table]
    parents, columns = table.parents, _own_columns(node, siblings, table)
    inner: dict[str, ChildRows] = {}
    if any(child.table for child in node.children.values()):
        parents, columns, inner = _outer_rows(node, table, outer)
    owners = parents if isinstance(outer.owners, range) else [outer.owners[each] for each in parents]
    elements = _element(node, _Rows(owners, columns, inner, outer.misfit))
    if elements is None:
        return None
    for name in set().union(*(each.names for each in siblings)) - node.names:
        _drop_repeats(elements, parents, table.columns.get(name, []))
    if not all(elements):
        parents, elements = list(compress(parents, elements)), list(filter(None, elements))
    if outer.misfit and node.max and any(extra := list(map(eq, parents, parents[node.max :]))):
        having = (outer.owners[each] for each in compress(parents, extra))
        outer.misfit(f"more than {node.max} of {node.label}", having)
        elements[node.max :] = [
            "" if over else each for each, over in zip(elements[node.max :], extra, strict=True)
        ]
    return _by_parent(elements, parents, len(outer.owners))


def _own_columns(node: _Node, siblings: list[_Node], table: ChildRows) -> Columns:
    """Return the columns for one of the elements that share a table, such as `status` and `rgpStatus`.

    A property that both can have goes to the first, in the rows that have that element.
    """
    first, last = siblings[0], siblings[-1]
    shared = first.names & last.names & table.columns.keys()
    if first is last or not shared:
        return table.columns
    telling = [table.column(name) for name in first.names - last.names]
    is_ours = [any(values) == (node is first) for values in zip(*telling, strict=True)]
    return table.columns | {
        name: [value if ours else None for value, ours in zip(table.columns[name], is_ours, strict=True)]
        for name in shared
    }


def _drop_repeats(elements: list[str], parents: list[int], other: Column) -> None:
    """Remove the elements that the CSV model repeats beside each value in the column `other`."""
    seen = set()
    for row in compress(compress(range(len(other)), other), compress(elements, other)):
        if (parents[row], elements[row]) in seen:
            elements[row] = ""
        seen.add((parents[row], elements[row]))


def _outer_rows(
    node: _Node, table: ChildRows, outer: _Rows
) -> tuple[list[int], Columns, dict[str, ChildRows]]:
    """Group the rows that are in one element, such as the addresses of a host attribute.

    Return each group's parent, the groups' own columns, and the rows within the groups.
    """
    names = sorted(node.names.difference(*(each.names for each in node.children.values() if each.table)))
    telling = [] if node.max == 1 else [table.column(name) for name in names]
    numbers: dict[tuple[object, ...], int] = {}
    groups = [numbers.setdefault(key, len(numbers)) for key in zip(table.parents, *telling, strict=True)]
    parents = list(dict(zip(groups, table.parents, strict=True)).values())
    columns: Columns = {}
    for name in table.columns.keys() & names:
        column = columns[name] = [None] * len(parents)
        differing = []
        for group, value in zip(groups, table.columns[name], strict=True):
            if column[group] is None:
                column[group] = value
            elif value not in (None, column[group]):
                differing.append(outer.owners[parents[group]])
        if outer.misfit:
            outer.misfit(f"more than 1 of {name}", differing)
    inner = ChildRows(groups, table.columns).taken(sorted(range(len(groups)), key=groups.__getitem__))
    return parents, columns, {node.table or "": inner}


def _by_parent(elements: list[str], parents: list[int], count: int) -> list[str] | None:
    """Join the elements of each of `count` parents. `parents` is in ascending order."""
    if not parents:
        return None
    gaps = map(_BETWEEN.__mul__, map(sub, parents, chain([0], parents)))
    return ("".join(map(add, gaps, elements)) + _BETWEEN * (count - 1 - parents[-1])).split(_BETWEEN)
