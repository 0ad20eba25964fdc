"""The tests of RFC 9022 section 8 that relate objects to each other, as SQL on the dataset."""

from collections.abc import Iterable, Sequence
from itertools import groupby

from rdexfer.model import codes
from rdexfer.model.formats.draft_2011 import IDN
from rdexfer.model.names import THIN
from rdexfer.model.objects import DOMAIN, NNDN, REGISTRAR, Field, ObjectType
from rdexfer.model.profile_objects import ProfileType
from rdexfer.model.relations import ParentLink
from rdexfer.model.thin import THIN_PROPERTIES
from rdexfer.verify.dataset import Dataset
from rdexfer.verify.policies import Rule
from rdexfer.verify.profile_objects import properties_digest, property_column
from rdexfer.verify.rules import Reference, Unique, references_in, uniques_in
from rdexfer.verify.shortcuts import ChildMatches, match_children, may_repeat
from rdexfer.verify.sql import quoted
from rdexfer.verify.tables import MANY, DatasetTable, Role


def check_objects(dataset: Dataset, tld: str | None, *, whole_registry: bool) -> None:
    """Add the findings about duplicates, parents, references and names.

    `whole_registry` says that the dataset holds every object, so a reference to any other is a fault.
    """
    format = dataset.job.format
    dataset.profile_objects.settle()
    dataset.profile_objects.check_keys(dataset.tables, is_full=dataset.is_full)
    distinct = [unique for unique in uniques_in(format) if _check_unique(dataset, unique)]
    # Loose children may come in another deposit than their parent.
    apart = format.loose_children and (dataset.has_base or not whole_registry)
    matches = ChildMatches() if apart else _match_children(dataset, distinct)
    for table in (table for table in dataset.tables if table.number not in matches.without_orphans):
        if table.role is Role.CHILD and table.link and table.rows and (whole_registry or not apart):
            _check_parents(dataset, table, table.link, apart)
    if apart:
        check = "the test that each object has its status and postal rows"
        dataset.job.not_run(check, "in this format only a FULL holds them all")
    else:
        for kind in format.kinds:
            _check_children(dataset, kind, matches)
    references = [rule for rule in references_in(format) if dataset.has(rule.kind, rule.field)]
    if dataset.job.options.bulk_type == THIN:
        references = _within_thin_file(dataset, references)
    settled = _surely_resolved(dataset, references) if whole_registry else []
    for reference in references:
        if reference not in settled:
            _check_reference(dataset, reference, whole_registry)
    _check_nndn(dataset)
    _check_idns(dataset, whole_registry)
    _check_tld(dataset, tld)


def _within_thin_file(dataset: Dataset, references: list[Reference]) -> list[Reference]:
    """Return the references to the object types that a thin file has, and report the others as not run."""
    if absent := sorted({rule.target.name for rule in references} - THIN_PROPERTIES.keys()):
        check = f"the tests of references to {', '.join(absent)} objects"
        dataset.job.not_run(check, "a thin file leaves them out")
    return [rule for rule in references if rule.target.name in THIN_PROPERTIES]


def check_new_policies(dataset: Dataset, rules: Iterable[Rule]) -> None:
    """Check the objects of earlier deposits against the policies that this DIFF or INCR brings."""
    for rule in rules:
        if rule.field is None:
            dataset.job.not_run(
                f"that {rule.message}, for earlier objects", "the dataset holds only identifiers"
            )
            continue
        kind, field = rule.field
        objects = dataset.objects(kind, field.name)
        lacking = f"(FROM {objects} WHERE origin IS NULL AND model = 'xml' AND {field.name} IS NULL)"
        dataset.report(rule.code, kind.name, lacking, quoted(rule.message))


def _check_unique(dataset: Dataset, unique: Unique) -> bool:
    """Report objects that share a value. Return True only if no two objects of this deposit do.

    Only this deposit's values can be new repeats.
    """
    kind, name, distinct = unique.kind, unique.field, True
    for table in dataset.own(kind, Role.OBJECT):
        objects = dataset.objects(kind, name)
        # A key that the base has too is a replacement.
        rivals = (
            f"{objects} SEMI JOIN {table} USING ({name})" if dataset.has_base and name != "key" else table
        )
        present = f"{rivals} WHERE {name} IS NOT NULL"
        if not may_repeat(dataset, present, name):
            continue
        distinct = False
        repeats = f"SELECT hash({name}) FROM {present} GROUP BY ALL HAVING count(*) > 1"
        ranked = f"""(
            SELECT *, row_number() OVER same AS rank, first(model) OVER same AS first_model,
                first(key) OVER same AS first_key, first(label) OVER same AS first_label
            FROM {objects} WHERE hash({name}) IN ({repeats})
            WINDOW same AS (PARTITION BY {name} ORDER BY layer, position, key))"""
        if name == "key":
            what = f"the deposit has another {kind.name}" + (f" with this {kind.key[0]}" if kind.key else "")
            dataset.report(
                unique.code, kind.name, f"{ranked} WHERE rank > 1 AND model = first_model", quoted(what)
            )
            both = f"{ranked} WHERE model <> first_model"
            dataset.report(
                codes.OBJECT_HAS_MIXED_TYPES, kind.name, both, "'it is in both the XML and the CSV model'"
            )
        else:
            message = f"'its {name} is also that of the {kind.name} ' || first_key"
            dataset.report(unique.code, kind.name, f"{ranked} WHERE key <> first_key", message)
    return distinct


def _match_children(dataset: Dataset, distinct: Sequence[Unique]) -> ChildMatches:
    """Return what one join for each parent table proves. `distinct` has the fields without repeats."""
    matches = ChildMatches()
    for unique in distinct:
        kind = unique.kind
        for parents in (table for table in dataset.own(kind, Role.OBJECT) if table.models == {"csv"}):
            # A key is its first field wherever that has a value, so that field has no repeats either.
            column = kind.key[0] if unique.field == "key" and kind.key else unique.field
            children = [c for c in dataset.own(kind, Role.CHILD) if c.link and c.link.fields[0] == column]
            if children:
                found = match_children(dataset, parents, column, children)
                matches.without_orphans |= found.without_orphans
                matches.for_every_parent |= found.for_every_parent
    return matches


def _located(table: DatasetTable) -> str:
    return f"(SELECT *, {table.number} AS origin, rowid AS position, key AS label FROM {table})"


def _check_parents(dataset: Dataset, child: DatasetTable, link: ParentLink, apart: bool) -> None:
    """Report child rows without a parent. It must be in their own deposit (section 4.6.1), unless `apart`."""
    kind, rows = link.parent, _located(child)
    if kind is None or isinstance(kind, ProfileType):
        # The keys are digests, which would tell the reader nothing.
        name, rows = f"table {child.name}", f"(SELECT * REPLACE ('' AS label) FROM {rows})"
        parents = _profile_parents(dataset, kind, link) if kind else []
    elif apart:
        name, parents = kind.name, [f"SELECT {link.fields[0]} FROM {dataset.objects(kind, link.fields[0])}"]
    else:
        tables = dataset.own(kind, Role.OBJECT)
        name, parents = kind.name, [f"SELECT {link.fields[0]} FROM {t} WHERE model = 'csv'" for t in tables]
    known = " UNION ALL ".join(("SELECT NULL::VARCHAR AS key", *parents))
    orphans = f"{rows} ANTI JOIN ({known}) USING (key) WHERE key IS NOT NULL"
    message = f"this row of {child.name} has no parent row in the {'registry' if apart else 'deposit'}"
    dataset.report(codes.CSV_ROW_WITHOUT_PARENT, name, orphans, quoted(message))


def _profile_parents(dataset: Dataset, kind: ProfileType, link: ParentLink) -> list[str]:
    columns = {name: property_column(name) for name in link.fields}
    return [
        f"SELECT {properties_digest(kind, columns)} FROM {table}"
        for table in dataset.own(kind, Role.OBJECT)
        if set(columns.values()) <= set(table.fields)
    ]


def _check_children(dataset: Dataset, kind: ObjectType, matches: ChildMatches) -> None:
    for parent in (table for table in dataset.own(kind, Role.OBJECT) if "csv" in table.models):
        for name in (table.name for table in kind.tables if table.for_every_parent):
            children = [table for table in dataset.own(kind, Role.CHILD) if table.name == name]
            if any(child.number in matches.for_every_parent for child in children):
                continue
            joins = "".join(f" ANTI JOIN {c} ON {c}.key = p.{c.link.fields[0]}" for c in children if c.link)
            lacking = f"(SELECT p.* FROM {_located(parent)} p{joins}) WHERE model = 'csv' AND key IS NOT NULL"
            dataset.report(
                codes.CSV_CHILD_ROW_MISSING, kind.name, lacking, quoted(f"it has no row in {name}")
            )


def _surely_resolved(dataset: Dataset, references: Sequence[Reference]) -> list[Reference]:
    """Return those of `references` that one query for each target shows to hold.

    Rows that have been replaced are looked at too. They often name a deleted contact or host, so where there
    is a base, only the references to registrars are tried.
    """
    by_target: dict[tuple[str, str], list[Reference]] = {}
    for rule in references:
        if rule.target.name == REGISTRAR.name or not dataset.has_base:
            by_target.setdefault((rule.target.name, rule.target_field), []).append(rule)
    shared = (rules for rules in by_target.values() if len(rules) > 1)
    return [rule for rules in shared if _all_resolve(dataset, rules) for rule in rules]


def _all_resolve(dataset: Dataset, references: Sequence[Reference]) -> bool:
    """Return whether references to one target hold in all rows, whether live or not."""
    uses = []
    for kind, rules in groupby(references, key=lambda rule: rule.kind):
        fields = [kind.field(rule.field) for rule in rules]
        rows = dataset.rows(kind, *(f.name for f in fields), children=any(f.table for f in fields))
        if references[0].target.name == REGISTRAR.name:  # they are few, so most rows are alike
            names = ", ".join(field.name for field in fields)
            uses.append(f"SELECT unnest([{names}]) AS wanted FROM (SELECT DISTINCT {names} FROM {rows})")
        else:
            uses += (
                f"SELECT {_each_value(dataset, kind, field)} AS wanted FROM {rows}"
                f" WHERE {field.name} IS NOT NULL"
                for field in fields
            )
    unknown = f"({' UNION ALL '.join(uses)}) ANTI JOIN {_present(dataset, references[0])} USING (wanted)"
    return not dataset.execute(f"FROM {unknown} WHERE wanted IS NOT NULL LIMIT 1")


def _each_value(dataset: Dataset, kind: ObjectType, field: Field) -> str:
    """Return SQL for the values of a field, one a row. Only an XML object has several in one row."""
    may_be_xml = dataset.has_base or any("xml" in table.models for table in dataset.own(kind, Role.OBJECT))
    return f"unnest(string_split({field.name}, '{MANY}'))" if field.many and may_be_xml else field.name


def _present(dataset: Dataset, reference: Reference) -> str:
    name = reference.target_field
    return f"(SELECT {name} AS wanted FROM {dataset.objects(reference.target, name)})"


def _check_reference(dataset: Dataset, reference: Reference, whole_registry: bool) -> None:
    kind, name, target, target_field = (
        reference.kind,
        reference.field,
        reference.target,
        reference.target_field,
    )
    field = kind.field(name)
    value = _each_value(dataset, kind, field)
    rows = dataset.rows(kind, name, children=field.table is not None)
    uses = f"(SELECT *, {value} AS wanted FROM {rows} WHERE {name} IS NOT NULL)"
    if not whole_registry:
        # Without the base, the only objects known to be absent are those that this deposit deletes.
        deletes = dataset.own(target, Role.DELETE)
        if not deletes or target_field not in target.deleted_by:
            return
        uses = f"(FROM {uses} WHERE wanted IN (SELECT {target_field} FROM {deletes[0]}))"
    dangling = dataset.live(kind, f"(FROM {uses} ANTI JOIN {_present(dataset, reference)} USING (wanted))")
    message = f"'its {field.shown or name} is ' || wanted || ', and the registry has no such {target.name}'"
    dataset.report(reference.code, kind.name, dangling, message)


def _check_nndn(dataset: Dataset) -> None:
    if dataset.has(NNDN) and dataset.has(DOMAIN):
        both = f"(FROM {dataset.objects(NNDN)} SEMI JOIN {dataset.objects(DOMAIN)} USING (key))"
        dataset.report(
            codes.NNDN_CONFLICTS_WITH_DOMAIN, NNDN.name, both, "'the name is also that of a domain'"
        )


def _check_idns(dataset: Dataset, whole_registry: bool) -> None:
    """Apply sections 6.6.1 and 6.6.2 of the draft of 2011."""
    if not dataset.has(IDN):
        return
    idns = dataset.objects(IDN, "variant", "roid", "canonicalRoid")
    unbound = f"{idns} WHERE variant IN ('registered', 'reserved', 'blocked') AND canonicalRoid IS NULL"
    message = "'it is a ' || variant || ' variant, and has no canonicalRoid'"
    dataset.report(codes.IDN_HAS_INVALID_CANONICAL_ROID, IDN.name, unbound, message)
    domains = f"(SELECT key, roid AS actual FROM {dataset.objects(DOMAIN, 'roid')})"
    conflicts = f"""(SELECT *, CASE
        WHEN actual IS NULL THEN CASE WHEN {whole_registry} AND (roid IS NOT NULL OR variant = 'registered')
            THEN 'it is registered or has a roid, and the registry has no domain of this name' END
        WHEN variant IN ('reserved', 'blocked') THEN 'it is ' || variant || ', yet a domain has this name'
        WHEN roid IS DISTINCT FROM actual THEN 'its roid must be that of its domain, ' || actual
        END AS conflict FROM {idns} LEFT JOIN {domains} USING (key)) WHERE conflict IS NOT NULL"""
    dataset.report(codes.IDN_CONFLICTS_WITH_DOMAIN, IDN.name, conflicts, "conflict")


def _check_tld(dataset: Dataset, tld: str | None) -> None:
    if not tld:
        return
    for table in dataset.own(DOMAIN, Role.OBJECT):
        outside = f"{_located(table)} WHERE NOT ends_with(key, {quoted(f'.{tld}')})"
        dataset.report(
            codes.DOMAIN_OUTSIDE_TLD, DOMAIN.name, outside, quoted(f"the name does not end in .{tld}")
        )
