"""Works out what a CSV file definition means: each column's type, and where its identifiers go."""

from dataclasses import dataclass, replace

from rdexfer.model import codes
from rdexfer.model.child_rows import row_key
from rdexfer.model.csv_definitions import CsvField, Definition
from rdexfer.model.findings import Code, FatalFinding
from rdexfer.model.namespaces import with_prefixes
from rdexfer.model.objects import REGISTRAR, CsvTable, Field, ObjectType
from rdexfer.model.profile_objects import KeySource, ProfileType
from rdexfer.model.relations import ParentLink, Relations, property_columns, similar_table
from rdexfer.reader.schemas import SimpleType
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.tables import Role

MAX_FIELDS = 200


@dataclass(frozen=True)
class CsvColumn:
    """A field with its schema's defaults, and what its values must be."""

    field: CsvField
    type: SimpleType
    required: bool


@dataclass(frozen=True)
class CsvPlan:
    """How to check and load the rows of one definition."""

    definition: Definition
    role: Role
    kind: ObjectType | None  # of its objects, or of its rows' parents; None if that is unknown
    columns: tuple[CsvColumn, ...] = ()
    identifiers: tuple[tuple[Field, int], ...] = ()  # the dataset's fields, and the column of each
    link: ParentLink | None = None
    row_key: dict[str, int | None] | None = None  # for a loose child row that refers to other objects

    @property
    def key_column(self) -> int | None:
        """Return the column with the key of a standard object. A profile's key may be personal data."""
        if self.kind is None or isinstance(self.kind, ProfileType):
            return None
        if self.link:
            return self.link.columns[0]
        columns = {field.name: column for field, column in self.identifiers}
        return next((columns[name] for name in self.kind.key if name in columns), None)


def make_plan(job: VerifyRun, definition: Definition, relations: Relations) -> CsvPlan:
    """Return the plan for a definition. Raises `FatalFinding` if its rows cannot be understood."""
    if not 0 < len(definition.fields) <= MAX_FIELDS:
        message = f"it has {len(definition.fields)} fields, expected 1 to {MAX_FIELDS}"
        raise _refusal(codes.CONTENT_LIMIT_EXCEEDED, definition, message)
    table = definition.kind.table(definition.name) if definition.kind else None
    if table and not definition.deletes:
        _check_needs(job, definition, table)
    if kind := relations.object_type(definition):
        plan = _plan_objects(definition, kind)
    else:
        plan = _plan_children(job, definition, relations.link(definition))
    filled = table.filled if table and not definition.deletes else frozenset()
    required = _always_required(plan)
    columns = tuple(
        CsvColumn(
            field,
            _type(job, definition, field),
            bool(field.is_required) or i in required or field.tag in filled,
        )
        for i, field in enumerate(map(job.profile.with_defaults, definition.fields))
    )
    return replace(plan, columns=columns)


def _plan_objects(definition: Definition, kind: ObjectType) -> CsvPlan:
    role = Role.DELETE if definition.deletes else Role.OBJECT
    if isinstance(kind, ProfileType):
        return CsvPlan(definition, role, kind)
    identifiers = _identifiers(definition, kind, None)
    named_by = _first_defined(definition, kind, kind.deleted_by if definition.deletes else kind.key)
    if definition.deletes:
        qualifier = kind.key_qualifier if named_by[0].name == kind.key[-1] else None
        identifiers = (named_by, *(each for each in identifiers if each[0].name == qualifier))
    return CsvPlan(definition, role, kind, identifiers=identifiers)


def _plan_children(job: VerifyRun, definition: Definition, link: ParentLink | None) -> CsvPlan:
    own, is_loose = definition.kind, job.format.loose_children
    if definition.deletes and not is_loose:
        parent = f"a definition named {own.tables[0].name!r}" if own else "the definition of the parent table"
        raise _refusal(codes.INVALID_CSV_DEFINITION, definition, f"deletes go in {parent}")
    if own and link is None and (definition.deletes or own.table(definition.name)):
        raise _key_is_missing(definition, own, own.key)
    if doubt := _doubt_about(definition, link):
        job.findings.add(codes.UNKNOWN_CSV_DEFINITION.finding(doubt, object=definition.label))
    role = Role.CHILD_DELETE if definition.deletes else Role.CHILD
    if link is None or not link.declared:
        return CsvPlan(definition, role, None)
    identifiers = _identifiers(definition, own, definition.name) if own and not definition.deletes else ()
    key = row_key(definition, link) if is_loose else None
    has_references = own and any(field.table == definition.name for field in own.fields)
    return CsvPlan(definition, role, link.parent, (), identifiers, link, key if has_references else None)


def _doubt_about(definition: Definition, link: ParentLink | None) -> str | None:
    """Return why a child table that no standard defines needs the operator's attention."""
    doubts = []
    if similar := similar_table(definition):
        doubts.append(
            f"no such table is defined here, so its references are not checked; is {similar} meant?"
        )
    if link is None:
        doubts.append(
            "no field names its parent, so only its values are checked, and a rebuild keeps the rows of"
            " every deposit"
        )
    elif not link.declared:
        doubts.append(
            "no field is marked as its parent, so only its values are checked, and a rebuild replaces its"
            f" rows by {definition.fields[link.columns[0]]}"
        )
    return " Also, ".join(doubts) or None


def _identifiers(
    definition: Definition, kind: ObjectType, table: str | None
) -> tuple[tuple[Field, int], ...]:
    here = (field for field in kind.fields if field.table == table)
    return tuple((field, i) for field in here if (i := definition.column(field.csv)) is not None)


def _first_defined(definition: Definition, kind: ObjectType, names: tuple[str, ...]) -> tuple[Field, int]:
    for field in map(kind.field, names):
        if (column := definition.column(field.csv)) is not None:
            return field, column
    raise _key_is_missing(definition, kind, names)


def _key_is_missing(definition: Definition, kind: ObjectType, names: tuple[str, ...]) -> FatalFinding:
    wanted = " or ".join(with_prefixes(kind.field(name).csv or "") for name in names)
    message = f"it needs {wanted}, which identifies the {kind.name}"
    return _refusal(codes.INVALID_CSV_DEFINITION, definition, message)


def _always_required(plan: CsvPlan) -> set[int | None]:
    """Return the columns that must have a value whatever `isRequired` says: the key and the sponsor."""
    kind = plan.kind
    if plan.link:
        return set(plan.link.columns) if len(plan.link.columns) == 1 else set()
    if isinstance(kind, ProfileType):
        is_known = kind.key_source >= KeySource.DECLARATION and len(kind.key_properties) == 1
        return {property_columns(plan.definition).get(kind.key_properties[0])} if is_known else set()
    if plan.role is Role.DELETE:
        return {plan.identifiers[0][1]}
    columns = {field.name: column for field, column in plan.identifiers}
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
