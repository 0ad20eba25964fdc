"""Describes a format of deposit: that of the RFCs, or of a draft that came before them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from rdexfer.model.envelope import FormatName
from rdexfer.model.objects import OBJECT_TYPES, ObjectType, Property


@dataclass(frozen=True, eq=False)
class Format:
    """What can differ from one format to another. The defaults are those of the RFCs."""

    name: FormatName
    container_spec: str  # as a report to ICANN names them
    mapping_spec: str
    schemas: str  # the folder of its all.xsd, within the project's schemas
    kinds: tuple[ObjectType, ...]
    has_header: bool = True
    full_may_have_prev_id: bool = False
    wrapped: bool = False  # objects are in wrappers such as <rdeDomain:contents>
    auth_info: tuple[str, ...] = ()  # the tags of secrets that its schemas allow
    posix_cksum: bool = False
    # A child row is added, replaced and deleted by itself (`CsvTable.row_key`), not along with its parent.
    loose_children: bool = False
    # Its local names for CSV fields that the properties of `kinds` still name as RFC 9022 does.
    spellings: Mapping[str, str] = field(default_factory=dict)

    def kind(self, like: ObjectType) -> ObjectType | None:
        """Return this format's version of an object type, if it has one."""
        return next((kind for kind in self.kinds if kind.name == like.name), None)

    def properties(self, kind: ObjectType) -> list[Property]:
        """Return the properties of one of this format's object types, as this format spells them."""
        if not self.spellings:
            return list(kind.properties)
        return [each.respelled(self.spellings) for each in kind.properties]


RFC = Format("rfc", "RFC8909", "RFC9022", ".", OBJECT_TYPES)
