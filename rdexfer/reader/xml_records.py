"""Reads objects of the XML model as records.

The paths of an object type's properties are merged into one tree, so that each object is walked once.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from lxml import etree

from rdexfer.model.objects import ObjectType, Property, XmlValue
from rdexfer.model.objects.paths import PathStep, XmlPath, parse_paths
from rdexfer.reader.records import Record, RecordRow, Selection, tidy


@dataclass(slots=True)
class PathNode:
    """What to read from the elements at the end of one path."""

    text: str | None = None  # the name of the property that is the element's text
    whole: Property | None = None  # a property that is the element's presence or markup
    attributes: list[tuple[str, str, str | None]] = field(default_factory=list)  # with property and default
    children: dict[str, "PathNode"] = field(default_factory=dict)  # by tag
    selected: dict[PathStep, "PathNode"] = field(default_factory=dict)  # by a step that has a predicate
    table: str | None = None  # the element is a row of this table
    is_inner_row: bool = False  # it is in another row of that table, and starts with that row's values
    is_plain: bool = True  # there is nothing to read but `text`


class XmlRecordReader:
    """Reads the properties in `selection`, and passes each value through `normalize`."""

    def __init__(self, selection: Selection, normalize: Callable[[str | None], str] = tidy) -> None:
        self._trees = {kind: _merge_paths(properties) for kind, properties in selection.items()}
        self._normalize = normalize

    def paths(self, kind: ObjectType) -> PathNode:
        """Return what is read from an object of this type."""
        return self._trees.get(kind.name) or PathNode()

    def read(self, kind: ObjectType, element: etree._Element, file: str = "", line: int = 0) -> Record:
        """Return the record of the object `element`, which is of the type `kind` or substitutes for it."""
        record = Record(kind, "xml", {}, {}, file, line)
        if tree := self._trees.get(kind.name):
            self._walk(element, tree, record.values, record.rows)
        return record

    def _walk(
        self, element: etree._Element, node: PathNode, values: RecordRow, rows: dict[str, list[RecordRow]]
    ) -> None:
        """Add what is in `element` to `values`, or to a new row if the element is one."""
        normalize = self._normalize
        table = None
        if node.table:
            values = values.copy() if node.is_inner_row else {}
            table = rows.setdefault(node.table, [])
            rows_before = len(table)
        if node.text:
            values.setdefault(node.text, normalize(element.text))
        if node.whole:
            values[node.whole.name] = _whole_value(node.whole, element)
        for attribute, name, default in node.attributes:
            if (value := element.get(attribute, default)) is not None:
                values.setdefault(name, normalize(value))
        if children := node.children:
            for child in element:
                below = children.get(child.tag)
                if below is None:
                    continue
                # Most elements are plain, so this saves a call for each.
                if below.is_plain and below.text:
                    values.setdefault(below.text, normalize(child.text))
                else:
                    self._walk(child, below, values, rows)
        if node.selected:
            for step, below in node.selected.items():
                for child in _select(element, step):
                    self._walk(child, below, values, rows)
        if table is not None and len(table) == rows_before:
            table.append(values)


def _select(element: etree._Element, step: PathStep) -> Iterator[etree._Element]:
    """Return the children of `element` that have the step's tag and meet its predicate."""
    children = element.iterchildren(step.tag)
    if step.where:
        attribute, value = step.where
        return (child for child in children if tidy(child.get(attribute)) == value)
    assert step.position
    return islice(children, step.position - 1, step.position)


def _whole_value(property: Property, element: etree._Element) -> str:
    """Return "1" for an element that only has to be there, or its markup whatever its prefixes."""
    if property.xml_value is XmlValue.PRESENCE:
        return "1"
    markup = etree.tostring(element, encoding="unicode", with_tail=False)
    return str(etree.canonicalize(markup, strip_text=True, rewrite_prefixes=True))


def _merge_paths(properties: Iterable[Property]) -> PathNode:
    """Return the root of a tree that has a node for each step of the properties' paths."""
    root = PathNode()
    for property in properties:
        for path in parse_paths(property.xml):
            node = _add_path(root, property, path)
            if path.attribute:
                node.attributes.append((path.attribute, property.name, property.xml_default))
                node.is_plain = False
            elif property.xml_value is XmlValue.TEXT:
                node.text = property.name
            else:
                node.whole, node.is_plain = property, False
    return root


def _add_path(root: PathNode, property: Property, path: XmlPath) -> PathNode:
    """Add the nodes of `path`, mark those that are rows of the property's table, and return the last."""
    row_paths = parse_paths(property.xml_rows or (property.xml if property.many else None))
    rows = {row.steps for row in row_paths}
    node, is_in_row = root, False
    for depth, step in enumerate(path.steps, 1):
        node.is_plain = False
        if step.position or step.where:
            node = node.selected.setdefault(step, PathNode())
        else:
            node = node.children.setdefault(step.tag, PathNode())
        if path.steps[:depth] in rows:
            node.table, node.is_inner_row, node.is_plain = property.table or property.name, is_in_row, False
            is_in_row = True
    return node
