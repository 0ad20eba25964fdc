"""Finds the parent and child CSV tables of each deposit in a chain, and the keys of a profile's tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from rdexfer.model.csv_definitions import Definition
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.model.objects import ObjectType
from rdexfer.model.profile_objects import ProfileType
from rdexfer.model.relations import ParentLink, Relations, continued
from rdexfer.reader.schemas import SchemaSet


class ChainTables:
    """The parent and child tables of a chain. `refuse` gets each conflict, and may let the work go on."""

    def __init__(
        self,
        deposits: Sequence[Sequence[Definition]],
        schemas: SchemaSet,
        object_keys: Mapping[str, str],
        refuse: Callable[[Finding], None],
    ) -> None:
        # RFC 8909 section 5.2: the deletes of a FULL are ignored.
        deposits = [[each for each in deposits[0] if not each.deletes], *deposits[1:]]
        every = [definition for definitions in deposits for definition in definitions]
        self._relations = [Relations(each, schemas.with_defaults, object_keys) for each in deposits]
        self._whole_chain = Relations(every, schemas.with_defaults, object_keys)
        self._types: dict[str, ProfileType] = {}
        for kind in (kind for relations in self._relations for kind in relations.profile_types):
            try:
                self._types[kind.name] = continued(self._types.get(kind.name), kind)
            except FatalFinding as conflict:
                refuse(conflict.finding)
                if kind.key_source > self._types[kind.name].key_source:
                    self._types[kind.name] = kind

    def object_type(self, number: int, definition: Definition) -> ObjectType | None:
        """Return the type of the objects that a table of deposit `number` holds or deletes."""
        kind = self._relations[number].object_type(definition)
        return self._types.get(kind.name, kind) if kind else None

    def link(self, number: int, child: Definition) -> ParentLink | None:
        """Return how a child table names its parent, or None if no table of the chain is its parent."""
        link = self._relations[number].link(child)
        if link and link.parent is None:
            link = self._whole_chain.link(child)
        if link is None or link.parent is None:
            return None
        return replace(link, parent=self._types.get(link.parent.name, link.parent))
