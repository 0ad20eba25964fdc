"""Works out what a CSV file definition means: each column's type, and where its identifiers go."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from rdexfer.model import codes
from rdexfer.model.child_rows import row_key
from rdexfer.model.csv_definitions import CsvField, Definition
from rdexfer.model.findings import Code, FatalFinding
from rdexfer.model.namespaces import with_prefixes
from rdexfer.model.objects import REGISTRAR, CsvTable, Field, ObjectType
from rdexfer.reader.schemas import SimpleType
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.tables import Role

MAX_FIELDS = 200


@dataclass(frozen=True)
class CsvColumn:
    field: CsvField
    type: SimpleType
    required: bool


@dataclass(frozen=True)
class CsvPlan:
    definition: Definition
    role: Role
    columns: tuple[CsvColumn, ...]
    identifiers: dict[Field, int]  # the dataset's fields, and the column of each
    # For a child row: the parent's field that it names, and the column that does.
    parent: tuple[Field, int] | None
    row_key: dict[str, int | None] | None = None  # for a loose child row that refers to other objects

    @property
    def key_column(self) -> int | None:
        if self.parent:
            return self.parent[1]
        columns = {field.name: column for field, column in self.identifiers.items()}
        names = self.definition.kind.key if self.definition.kind else ("id",)
        return next((columns[name] for name in names if name in columns), None)


def make_plan(job: VerifyRun, definition: Definition, siblings: Sequence[Definition]) -> CsvPlan:
    """Raises `FatalFinding` if the rows cannot be understood."""
    if not 0 < len(definition.fields) <= MAX_FIELDS:
        message = f"it has {len(definition.fields)} fields, expected 1 to {MAX_FIELDS}"
        raise _refusal(codes.CONTENT_LIMIT_EXCEEDED, definition, message)
    fields = [job.profile.with_defaults(field) for field in definition.fields]
    kind = definition.kind
    table = kind.table(definition.name) if kind else None
    is_loose = job.format.loose_children and kind is not None and table is not kind.tables[0]
    if kind is None:
        role, identifiers, parent = _added_object(job, definition, siblings)
    elif definition.deletes and is_loose:
        role, identifiers, parent = Role.CHILD_DELETE, {}, _first_defined(definition, kind, kind.key)
    elif definition.deletes:
        role, identifiers, parent = Role.DELETE, _deleted_by(definition, kind), None
    elif table is None:
        role, identifiers, parent = Role.CHILD, {}, _added_child(job, definition, kind, fields)
    else:
        _check_needs(job, definition, table)
        role, identifiers, parent = _known_table(definition, kind, table)
    filled = table.filled if table and not definition.deletes else frozenset()
    plan = CsvPlan(definition, role, (), identifiers, parent)
    if is_loose and kind and parent:
        key = row_key(definition, parent[0])
        plan = replace(plan, row_key=key if any(f.table == definition.name for f in kind.fields) else None)
    required = _always_required(plan)
    columns = tuple(
        CsvColumn(
            field,
            _type(job, definition, field),
            bool(field.is_required) or i in required or field.tag in filled,
        )
        for i, field in enumerate(fields)
    )
    return replace(plan, columns=columns)


_Meaning = tuple[Role, dict[Field, int], tuple[Field, int] | None]


def _known_table(definition: Definition, kind: ObjectType, table: CsvTable) -> _Meaning:
    is_parent = table is kind.tables[0]
    here = (field for field in kind.fields if field.table == (None if is_parent else table.name))
    identifiers = {field: i for field in here if (i := definition.column(field.csv)) is not None}
    key = _first_defined(definition, kind, kind.key)
    return (Role.OBJECT, identifiers, None) if is_parent else (Role.CHILD, identifiers, key)


def _deleted_by(definition: Definition, kind: ObjectType) -> dict[Field, int]:
    if definition.name != kind.tables[0].name:
        message = f"deletes go in a definition named {kind.tables[0].name!r}"
        raise _refusal(codes.INVALID_CSV_DEFINITION, definition, message)
    return dict([_first_defined(definition, kind, kind.deleted_by)])


def _first_defined(definition: Definition, kind: ObjectType, names: tuple[str, ...]) -> tuple[Field, int]:
    for field in map(kind.field, names):
        if (column := definition.column(field.csv)) is not None:
            return field, column
    wanted = " or ".join(with_prefixes(kind.field(name).csv or "") for name in names)
    raise _refusal(
        codes.INVALID_CSV_DEFINITION, definition, f"it needs {wanted}, which identifies the {kind.name}"
    )


def _added_child(
    job: VerifyRun, definition: Definition, kind: ObjectType, fields: list[CsvField]
) -> tuple[Field, int] | None:
    for column, csv_field in enumerate(fields):
        for field in kind.fields:
            # Where no field can be marked as the parent, the object's key is taken for it.
            marked = field.name in kind.key if job.format.loose_children else csv_field.parent
            if marked and field.csv == csv_field.tag and field.name in (*kind.deleted_by, "roid"):
                return field, column
    names = ", ".join(table.name for table in kind.tables)
    message = f"it is none of {names}, and no field names its parent; only its values are checked"
    job.findings.add(codes.UNKNOWN_CSV_DEFINITION.finding(message, object=definition.label))
    return None


def _added_object(job: VerifyRun, definition: Definition, siblings: Sequence[Definition]) -> _Meaning:
    """Section 4.6.1: the field that children mark as their parent is the key."""
    if definition.deletes:
        return Role.DELETE, {}, None
    marked = [
        (other, field.tag)
        for other in siblings
        if other.uri == definition.uri and not other.deletes
        for field in other.fields
        if job.profile.with_defaults(field).parent
    ]
    key = Field("id", None, marked[0][1] if marked else None)
    column = definition.column(key.csv)
    if any(other is definition for other, _ in marked):
        return Role.CHILD, {}, None if column is None else (key, column)
    return Role.OBJECT, {} if column is None else {key: column}, None


def _always_required(plan: CsvPlan) -> set[int | None]:
    """A row is nothing without its key, and an object without its sponsor."""
    if plan.role is Role.DELETE:
        return set(plan.identifiers.values())
    columns = {field.name: column for field, column in plan.identifiers.items()}
    sponsor = None if plan.definition.uri == REGISTRAR.csv_uri else columns.get("clID", columns.get("gurid"))
    return {plan.key_column, sponsor}


def _check_needs(job: VerifyRun, definition: Definition, table: CsvTable) -> None:
    present = {field.tag for field in definition.fields}
    for choices in table.needs:
        if not any(choice <= present for choice in choices):
            wanted = " or ".join(
                ", ".join(sorted(map(with_prefixes, choice - present))) for choice in choices
            )
            message = f"RFC 9022 requires the field {wanted} in this definition"
            job.findings.add(codes.CSV_FIELD_NOT_DEFINED.finding(message, object=definition.label))


def _type(job: VerifyRun, definition: Definition, field: CsvField) -> SimpleType:
    simple = job.profile.simple_type(field.type or "")
    if simple is None:
        message = f"the type {with_prefixes(field.type or '')} of {field} is not a simple type of any schema"
        raise _refusal(codes.INVALID_CSV_DEFINITION, definition, message)
    return simple


def _refusal(code: Code, definition: Definition, message: str) -> FatalFinding:
    return FatalFinding(code.finding(message, object=definition.label))
