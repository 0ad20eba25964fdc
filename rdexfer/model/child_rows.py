"""What identifies a child row in a format that has `loose_children`, for verifying and rebuilding."""

from rdexfer.model import codes
from rdexfer.model.csv_definitions import Definition
from rdexfer.model.findings import FatalFinding
from rdexfer.model.formats.draft_2013 import CASELESS
from rdexfer.model.namespaces import with_prefixes
from rdexfer.model.objects import Comparison
from rdexfer.model.relations import ParentLink


def row_key(definition: Definition, link: ParentLink) -> dict[str, int | None]:
    """Return the fields that tell one parent's rows apart, and the column of each that the definition has.

    A row replaces or deletes its parent's earlier rows that have the same values in these columns.
    """
    kind = link.parent
    own = {field.csv for field in kind.fields if field.name in kind.key} if kind else set()
    others = [str(field) for field in definition.fields if field.tag not in own]
    columns = {str(field): column for column, field in enumerate(definition.fields)}
    table = definition.kind and definition.kind.table(definition.name)
    if not table:
        return {name: columns[name] for name in sorted(others)}
    key = {name: columns.get(name) for name in map(with_prefixes, table.row_key)}
    if definition.deletes and key and others and not key.keys() & columns.keys():
        # To ignore its other fields would delete every row of the parent.
        message = f"rows of {table.name} are deleted by {', '.join(key)}, or all of a parent's at once"
        raise FatalFinding(codes.INVALID_CSV_DEFINITION.finding(message, object=definition.label))
    return key


def form_of(definition: Definition, column: int) -> Comparison:
    """Return how the values in a column of child rows are compared."""
    return Comparison.DNS_NAME if definition.fields[column].tag in CASELESS else Comparison.TOKEN
