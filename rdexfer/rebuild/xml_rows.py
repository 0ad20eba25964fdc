"""Spreads an object of the XML model over the rows of the export's tables."""

from collections.abc import Callable, Iterator

from rdexfer.model.namespaces import local_name
from rdexfer.rebuild.layout import ExportTable
from rdexfer.rebuild.xml_objects import Element

Values = dict[str, str]  # by path, as in `Column.xml`; "#2" marks a name's second element


def rows(table: ExportTable, element: Element) -> Iterator[list[str | None]]:
    """The values of `table.columns` in each row that the object `element` has there."""
    spread = _SPREADS.get(table.name, _one_row)
    for node in _nodes(table, element):
        for values in spread(node):
            yield [values.get(column.xml) or None for column in table.columns]


def _nodes(table: ExportTable, element: Element) -> Iterator[Element]:
    if not table.rows:
        yield element
    for path in table.rows:
        first, _, second = path.partition("/")
        for node in element.iterchildren(f"{{{table.kind.xml_uri}}}{first}"):
            yield from _children(node, second) if second else [node]


def _children(node: Element, name: str) -> Iterator[Element]:
    return node.iterchildren("{*}" + name)


def _flatten(node: Element, path: str = "", values: Values | None = None) -> Values:
    values = {} if values is None else values
    values[path or "."] = (node.text or "").strip(" \t\r\n")
    for name, value in node.items():
        values[f"{path}@{name!s}"] = str(value).strip()
    seen: dict[str, int] = {}
    for child in node:
        # A profile's own elements may share a local name with a standard one.
        name = local_name(child.tag) if child.tag.startswith("{urn:ietf:params:xml:ns:") else child.tag
        seen[name] = seen.get(name, 0) + 1
        step = name if seen[name] == 1 else f"{name}#{seen[name]}"
        _flatten(child, f"{path}/{step}" if path else step, values)
    return values


def _one_row(node: Element) -> Iterator[Values]:
    yield _flatten(node)


def _domain_status(node: Element) -> Iterator[Values]:
    values = _flatten(node)
    if local_name(node.tag) == "rgpStatus":
        values["rgpStatus"] = values.pop("@s", "")
    yield values


def _host_address(node: Element) -> Iterator[Values]:
    yield {"@ip": "v4"} | _flatten(node)  # the schema's default


def _host_attribute(node: Element) -> Iterator[Values]:
    host = _flatten(node)
    addresses = [values for address in _children(node, "hostAddr") for values in _host_address(address)]
    for address in addresses:
        yield host | {"addr": address["."], "addrVersion": address["@ip"]}
    if not addresses:
        yield host


def _dnssec(node: Element) -> Iterator[Values]:
    lifetime = {"maxSigLife": _flatten(node).get("maxSigLife", "")}
    for record in _children(node, "dsData"):
        yield lifetime | _flatten(record) | next(map(_key, _children(record, "keyData")), {})
    for record in _children(node, "keyData"):
        yield lifetime | _key(record)


def _key(node: Element) -> Values:
    values = _flatten(node)
    values["keyAlg"] = values.pop("alg", "")
    return values


def _disclose(node: Element) -> Iterator[Values]:
    named = (local_name(child.tag).title() + child.get("type", "").strip().title() for child in node)
    yield _flatten(node) | {f"disclose{name}": "1" for name in named}


_SPREADS: dict[str, Callable[[Element], Iterator[Values]]] = {
    "domainStatuses": _domain_status,
    "domainNameServersAddresses": _host_attribute,
    "dnssec": _dnssec,
    "hostAddresses": _host_address,
    "contactDisclose": _disclose,
}
