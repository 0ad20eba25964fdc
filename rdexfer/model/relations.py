"""Which CSV tables hold objects, and to which object each row of the others belongs (RFC 9022 4.6.1).

Verifying and rebuilding both use these rules:

- A standard child table belongs to its object by the standard key, whichever field is marked `parent`.
- Any other table belongs to the object that its `parent` fields identify: one of its own namespace, or
  else a standard one. In a standard namespace, the object's key serves if no such field is marked.
- In a profile's namespace, a table without a `parent` field holds objects of a type of its own.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches

from rdexfer.model.csv_definitions import CsvField, Definition
from rdexfer.model.findings import FatalFinding
from rdexfer.model.namespaces import URIS, local_name
from rdexfer.model.objects import ObjectType
from rdexfer.model.profile_objects import KeySource, ProfileType, comparison_of, named_key, profile_type

_MIN_LIKENESS = 0.85
_MAX_COMPARED_CHARACTERS = 64


@dataclass(frozen=True)
class ParentLink:
    """How the rows of a child table name their parent."""

    parent: ObjectType | None  # None if the deposit does not define the parent table
    fields: tuple[str, ...]  # one field of a standard parent, or sorted properties of a profile's
    columns: tuple[int, ...]  # the child's column for each
    declared: bool = True  # False if neither the standard nor a `parent` attribute says so


class Relations:
    """The parent and child tables among one deposit's definitions.

    `with_defaults` completes a field from its schema, which may mark it as `parent`.
    """

    def __init__(
        self,
        definitions: Iterable[Definition],
        with_defaults: Callable[[CsvField], CsvField],
        object_keys: Mapping[str, str],
    ) -> None:
        self._with_defaults = with_defaults
        self._object_keys = object_keys
        self._roots: dict[str, list[Definition]] = {}  # a profile's tables of objects, by namespace
        self._children: dict[str, list[Definition]] = {}
        deletes: dict[tuple[str, str], Definition] = {}
        for definition in {replace(each, files=()): None for each in definitions if _is_profiles(each)}:
            if definition.deletes:
                deletes.setdefault((definition.uri, definition.name), definition)
            else:
                tables = self._children if self._marked(definition) else self._roots
                tables.setdefault(definition.uri, []).append(definition)
        self._types: dict[tuple[str, str], ProfileType] = {}
        for root in (each for roots in self._roots.values() for each in roots):
            if (root.uri, root.name) not in self._types:
                self._types[root.uri, root.name] = self._type_of(root, deletes.get((root.uri, root.name)))
        children = {(each.uri, each.name) for tables in self._children.values() for each in tables}
        for table, definition in deletes.items():
            if table not in self._types and table not in children:
                self._types[table] = self._type_of(definition, definition)

    @property
    def profile_types(self) -> list[ProfileType]:
        """Return the types of a profile's tables, with the keys that this deposit alone suggests."""
        return list(self._types.values())

    def object_type(self, definition: Definition) -> ObjectType | None:
        """Return the type of the objects that a table holds or deletes, or None for a child table."""
        if kind := definition.kind:
            return kind if definition.name == kind.tables[0].name else None
        return self._types.get((definition.uri, definition.name))

    def link(self, child: Definition) -> ParentLink | None:
        """Return how a child table names its parent, or None if nothing shows that."""
        own, kinds = child.kind, child.format.kinds
        marked, every = self._marked(child), range(len(child.fields))
        if own and (own.table(child.name) or child.format.loose_children):
            return _standard_link(child, own, own.key, [*marked, *every])
        if child.format.loose_children:
            return _first(_standard_link(child, kind, kind.key, every) for kind in kinds)
        if own:
            if link := _standard_link(child, own, _identifiers(own), marked):
                return link
            if link := _standard_link(child, own, own.key, every):
                return replace(link, declared=False)
            return _link_to_any(child, marked)
        return self._profile_link(child, marked) if marked else None

    def _profile_link(self, child: Definition, marked: list[int]) -> ParentLink | None:
        columns = dict(sorted((property_of(child.fields[column]), column) for column in marked))
        root = self._root_for(child)
        if root is None and (link := _link_to_any(child, marked)):
            return link
        if root is None and self._is_grandchild(child, columns):
            return None
        parent = None if root is None else self._types[root.uri, root.name]
        return ParentLink(parent, tuple(columns), tuple(columns.values()))

    def _root_for(self, child: Definition) -> Definition | None:
        """Return the table of its own namespace that a profile's child table refers to."""
        marked = self._marked(child)
        wanted = {property_of(child.fields[column]) for column in marked}
        roots = [root for root in self._roots.get(child.uri, ()) if wanted <= property_columns(root).keys()]
        # A table may merely mention a domain, and so does not take the domain's children.
        keyed = [root for root in roots if wanted & set(self._named(root) or [property_of(root.fields[0])])]
        if not keyed and _link_to_any(child, marked):
            return None
        return max(keyed or roots, key=lambda root: _name_match(child, root.name), default=None)

    def _is_grandchild(self, child: Definition, wanted: Iterable[str]) -> bool:
        for other in self._children.get(child.uri, ()):
            marked = self._marked(other)
            unmarked = {name for name, column in property_columns(other).items() if column not in marked}
            if other.name != child.name and not unmarked.isdisjoint(wanted):
                return True
        return False

    def _type_of(self, table: Definition, deletes: Definition | None) -> ProfileType:
        properties = {property_of(field): comparison_of(field.tag) for field in table.fields}
        children = (each for each in self._children.get(table.uri, ()) if self._root_for(each) is table)
        child = next(children, None)
        deleted_by = [name for name in property_columns(deletes) if name in properties] if deletes else []
        if key := self._named(table):
            source = KeySource.OPERATOR
        elif child:
            key = [property_of(child.fields[column]) for column in self._marked(child)]
            source = KeySource.DECLARATION
        elif deleted_by:
            key, source = deleted_by, KeySource.DELETES
        else:
            key, source = [property_of(table.fields[0])], KeySource.GUESS
        return profile_type(table.uri, table.name, properties, key, source, is_table=True)

    def _named(self, table: Definition) -> list[str]:
        return named_key(self._object_keys, table.uri, table.name, is_table=True)

    def _marked(self, definition: Definition) -> list[int]:
        return [column for column, field in enumerate(definition.fields) if self._with_defaults(field).parent]


def property_of(field: CsvField) -> str:
    """Return the name of a field in a profile's table: its `name`, or else its local name and `index`."""
    attributes = dict(field.attributes)
    return attributes.get("name", "").strip() or local_name(field.tag) + attributes.get("index", "").strip()


def property_columns(definition: Definition) -> dict[str, int]:
    """Return the first column of each property."""
    columns: dict[str, int] = {}
    for column, field in enumerate(definition.fields):
        columns.setdefault(property_of(field), column)
    return columns


def continued(earlier: ProfileType | None, later: ProfileType) -> ProfileType:
    """Return a table's type for a chain, given that of the deposits so far and that of the next one.

    The earlier objects were recorded under the earlier key, so a deposit that needs another is refused.
    """
    if earlier is None:
        return later
    if later.key_source is KeySource.GUESS:
        return earlier
    key, needed = set(earlier.key_properties), set(later.key_properties)
    if later.key_source is KeySource.DELETES:
        needed &= earlier.comparisons.keys()
        if key < needed and earlier.key_source >= KeySource.DECLARATION:
            return earlier
    if key != needed:
        problem = f"its rows are named by {later.key_text}, but earlier ones by {earlier.key_text}"
        raise FatalFinding(earlier.key_finding(problem))
    return replace(earlier, key_source=max(earlier.key_source, later.key_source))


def check_has_key(kind: ProfileType, definition: Definition) -> None:
    """Raise `FatalFinding` unless a table of objects or deletes has each field of its type's key."""
    if missing := [name for name in kind.key_properties if name not in property_columns(definition)]:
        raise FatalFinding(kind.key_finding(f"the {definition.label} does not have the key {missing[0]}"))


def similar_table(definition: Definition) -> str | None:
    """Return the standard table whose name a definition probably misspells, or has in the wrong place."""
    if definition.kind is None or definition.kind.table(definition.name):
        return None
    names = {table.name.lower(): table.name for kind in definition.format.kinds for table in kind.tables}
    written = definition.name[:_MAX_COMPARED_CHARACTERS].lower()
    close = get_close_matches(written, names, n=1, cutoff=_MIN_LIKENESS)
    # A registry's own table is often the object's name with a short ending, such as "domainVat".
    parent = definition.kind.tables[0].name.lower()
    if close == [parent] and written.startswith(parent) and written not in (parent, parent + "s"):
        return None
    return names[close[0]] if close else None


def _is_profiles(definition: Definition) -> bool:
    return bool(definition.fields) and definition.uri not in URIS.values()


def _identifiers(kind: ObjectType) -> list[str]:
    """Return the fields by which a further table may name an object, the key first."""
    names = {field.name for field in kind.fields}
    return [name for name in dict.fromkeys((*kind.key, *kind.deleted_by, "roid")) if name in names]


def _standard_link(
    child: Definition, kind: ObjectType, names: Iterable[str], columns: Sequence[int]
) -> ParentLink | None:
    for name in names:
        for column in columns:
            if child.fields[column].tag == kind.field(name).csv:
                return ParentLink(kind, (name,), (column,))
    return None


def _link_to_any(child: Definition, marked: list[int]) -> ParentLink | None:
    """Link to any standard type. Several have a ROID, so a table's name, such as "domainTier", decides."""
    kinds = [kind for kind in child.format.kinds if kind.tables]
    named = [kind for kind in kinds if _name_match(child, kind.tables[0].name)]
    choices = [(kind, _identifiers(kind)) for kind in named]
    choices += [(kind, list(kind.key)) for kind in kinds]
    choices += [(kind, list(kind.deleted_by)) for kind in kinds]
    return _first(_standard_link(child, kind, names, marked) for kind, names in choices)


def _name_match(child: Definition, parent: str) -> int:
    return len(parent) if child.name.startswith(parent) else 0


def _first(links: Iterable[ParentLink | None]) -> ParentLink | None:
    return next(filter(None, links), None)
