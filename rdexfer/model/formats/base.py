"""What can differ from one format to another, and the RFCs' answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from rdexfer.model.envelope import FormatName
from rdexfer.model.objects import OBJECT_TYPES, ObjectType


@dataclass(frozen=True, eq=False)
class Format:
    name: FormatName
    container_spec: str  # as a report to ICANN names them
    mapping_spec: str
    schemas: str  # the folder of its all.xsd, within the project's schemas
    kinds: tuple[ObjectType, ...]
    has_header: bool = True
    full_may_have_prev_id: bool = False
    wrapped: bool = False  # objects lie in wrappers such as <rdeDomain:contents>
    auth_info: tuple[str, ...] = ()  # the tags of secrets that its schemas allow
    posix_cksum: bool = False
    # A child row is added, replaced and deleted by itself (`Table.row_key`), not along with its parent.
    loose_children: bool = False
    # For the SQLite export: its path or CSV field for what RFC 9022 calls by the key.
    spellings: Mapping[str, str] = field(default_factory=dict)

    def kind(self, like: ObjectType) -> ObjectType | None:
        """This format's version of a kind."""
        return next((kind for kind in self.kinds if kind.name == like.name), None)


RFC = Format("rfc", "RFC8909", "RFC9022", ".", OBJECT_TYPES)
