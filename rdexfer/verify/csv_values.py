"""Applies the value rules to the CSV model, and the limits that the XML schemas put on repeated elements.

The query that loads a file also screens its rows. It leaves in the dataset only which rules selected a row,
and the names and IP addresses that a rule must look at.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from rdexfer.model import codes
from rdexfer.model.csv_definitions import boolean
from rdexfer.model.findings import MAX_FINDINGS_PER_CODE, Code
from rdexfer.model.formats import RFC
from rdexfer.model.names import THIN
from rdexfer.model.namespaces import tag, with_prefixes
from rdexfer.model.objects import CONTACT, DOMAIN, REGISTRAR, ObjectType
from rdexfer.model.screens import NotAscii
from rdexfer.model.value_rules import (
    MAX_STATUSES,
    NOT_ALLOCATED,
    REPEATED_POSTAL_TYPE,
    not_ascii,
    value_rules,
)
from rdexfer.reader.csv_records import column_of
from rdexfer.verify.batch_rules import object_name
from rdexfer.verify.csv_plan import CsvPlan
from rdexfer.verify.dataset import Dataset
from rdexfer.verify.shortcuts import may_repeat
from rdexfer.verify.sql import quoted
from rdexfer.verify.tables import DatasetTable, Role

# The column `mark` says whether a child row has this value, which is all that the checks across rows need.
_MARKED = {"status": NOT_ALLOCATED, "postalType": "int"}
_STREET, _EMAIL = tag("csvContact:fStreet"), tag("csvContact:fEmail")
_POSTAL_FIELDS = {tag(f"csvContact:f{name}") for name in ("Name", "Org", "Street", "City", "Sp", "Pc")}


@dataclass(frozen=True)
class _RowCheck:
    """A rule as it applies to the columns of one definition."""

    code: Code
    condition: str  # SQL that selects a row
    fault: str | Callable[..., str | None]  # as in `ValueRule`
    arguments: Sequence[str] = ()  # SQL
    only_if_allocated: bool = False


class CsvValueChecks:
    """Screens the files of one deposit as they are loaded, and reports once all are in."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset, self._job = dataset, dataset.job
        self._rules = value_rules(self._job.format, is_thin=self._job.options.bulk_type == THIN)
        self._loaded: list[tuple[CsvPlan, DatasetTable, range]] = []

    def columns(self, plan: CsvPlan, table: DatasetTable) -> dict[str, str]:
        """Add to `table` the columns that the checks need, and return SQL for their values."""
        columns = {}
        if checks := self._checks(plan):
            selected = " OR ".join(f"({check.condition})" for check in checks)
            each = ", ".join(
                f"CASE WHEN {check.condition} THEN [{', '.join(check.arguments)}]::VARCHAR[] END"
                for check in checks
            )
            columns["suspects"] = f"CASE WHEN {selected} THEN [{each}] END"
            self._dataset.execute(f"ALTER TABLE {table} ADD COLUMN IF NOT EXISTS suspects VARCHAR[][]")
        if plan.role is Role.CHILD and plan.definition.kind:
            for name, word in _MARKED.items():
                if _is_in_table(plan, name):
                    columns["mark"] = f"{_value(plan, name)} = {quoted(word)}"
            self._dataset.execute(f"ALTER TABLE {table} ADD COLUMN IF NOT EXISTS mark BOOLEAN")
        return columns

    def note_loaded(self, plan: CsvPlan, table: DatasetTable, first: int) -> None:
        """Note that the rows of `table` from `first` on came from one file of this plan."""
        self._loaded.append((plan, table, range(first, table.rows)))

    def check_definition(self, plan: CsvPlan) -> None:
        """Warn of a field whose `isRequired` is not what RFC 9022 says that it must be."""
        definition = plan.definition
        table = definition.kind and definition.kind.table(definition.name)
        if self._job.format is not RFC or not table:
            return
        if definition.deletes:
            expected = {REGISTRAR.field("gurid").csv: True} if definition.kind is REGISTRAR else {}
        elif definition.kind is REGISTRAR:
            expected = {_EMAIL: False}
        else:
            expected = dict.fromkeys(table.filled, True)
        for field in (column.field for column in plan.columns):
            if field.tag in expected and field.is_required != expected[field.tag]:
                message = f'RFC 9022 requires isRequired="{str(expected[field.tag]).lower()}" on {field}'
                self._job.findings.add(codes.CSV_IS_REQUIRED_WRONG.finding(message, object=definition.label))

    def report(self) -> None:
        """Add the findings. Every file must have been loaded."""
        for plan, table, rowids in self._loaded:
            checks, kind = self._checks(plan), plan.definition.kind
            rows = f"(SELECT *, rowid AS position FROM {table} WHERE suspects IS NOT NULL)"
            rows += f" WHERE position >= {rowids.start} AND position < {rowids.stop}"
            if kind and checks and self._dataset.execute(f"SELECT 1 FROM {rows} LIMIT 1"):
                for number, check in enumerate(checks, 1):
                    self._report_check(
                        kind, table, check, f"(SELECT *, suspects[{number}] AS own FROM {rows})"
                    )
        if not self._job.format.loose_children:  # where they are loose, a later row replaces an earlier one
            for kind in self._job.format.kinds:
                self._report_repeats(kind)
            self._report_both_forms_of_name_server()

    # The checks on each row

    def _checks(self, plan: CsvPlan) -> list[_RowCheck]:
        definition, kind = plan.definition, plan.definition.kind
        if kind is None or definition.deletes or not kind.table(definition.name):
            return []
        return [*self._value_checks(plan, kind), *_ascii_checks(plan, kind), *self._empty_checks(plan, kind)]

    def _is_replaced(self, code: Code, kind: ObjectType, name: str) -> bool:
        extra = self._job.extra_rules
        return extra is not None and extra.replaces(code, kind.name, name)

    def _value_checks(self, plan: CsvPlan, kind: ObjectType) -> Iterator[_RowCheck]:
        for rule in self._rules:
            if rule.kind != kind.name or rule.code is codes.INT_FORM_NOT_ASCII:
                continue
            if not _is_in_table(plan, rule.name) or self._is_replaced(rule.code, kind, rule.name):
                continue
            column = _column(plan, rule.name)
            if rule.only_if_allocated and column is not None and plan.columns[column].required:
                continue  # an empty one is an error already
            condition = " AND ".join(screen.sql(_value(plan, name)) for name, screen in rule.conditions)
            arguments = [_value(plan, name) for name in rule.arguments]
            yield _RowCheck(rule.code, condition, rule.fault, arguments, rule.only_if_allocated)

    def _empty_checks(self, plan: CsvPlan, kind: ObjectType) -> Iterator[_RowCheck]:
        """Yield a check for each field that RFC 9022 says must be used, and the definition makes optional."""
        definition, code = plan.definition, codes.CSV_MANDATORY_VALUE_EMPTY
        table = kind.table(definition.name)
        if self._job.format is not RFC or table is None:
            return
        names = {
            tag(each.csv): each.name for each in kind.properties if each.csv and _is_in_table(plan, each.name)
        }
        columns = {field.tag: number for number, field in enumerate(definition.fields)}
        for choices in table.needs:
            defined = [sorted(choice) for choice in choices if choice <= columns.keys()]
            if not defined or defined == [[_STREET]]:  # an address may have no street
                continue
            name = names.get(defined[0][0], "")
            is_enforced = any(all(plan.columns[columns[each]].required for each in tags) for tags in defined)
            if is_enforced or self._is_replaced(code, kind, name):
                continue
            unmet = [f"({' OR '.join(f'v{columns[each]} IS NULL' for each in tags)})" for tags in defined]
            if name == "status":  # a row may have only a grace period status
                unmet.append(f"{_value(plan, 'rgpStatus')} IS NULL")
            wanted = " or ".join(", ".join(map(with_prefixes, tags)) for tags in defined)
            yield _RowCheck(code, " AND ".join(unmet), f"RFC 9022 requires a value for {wanted}")

    def _report_check(self, kind: ObjectType, table: DatasetTable, check: _RowCheck, rows: str) -> None:
        rows = f"(FROM {rows} WHERE own IS NOT NULL)"
        if check.only_if_allocated:
            for statuses in self._children(kind, kind.by_name["status"].table):
                rows = f"(FROM {rows} ANTI JOIN (FROM {statuses} WHERE mark) USING (key))"
        if isinstance(check.fault, str):
            self._report_rows(check.code, kind, table, rows, check.fault)
            return
        total = 0
        listed: list[tuple[int, str | None, str]] = []
        for batch in self._dataset.batches(f"SELECT position, key, own FROM {rows} ORDER BY position"):
            for position, key, arguments in batch:
                if message := check.fault(*(value or "" for value in arguments)):
                    total += 1
                    if total <= MAX_FINDINGS_PER_CODE:
                        listed.append((position, key, message))
        self._add(check.code, kind, table, listed, total)

    # The checks across rows

    def _children(self, kind: ObjectType, name: str | None) -> list[DatasetTable]:
        return [table for table in self._dataset.own(kind, Role.CHILD) if table.name == name]

    def _report_repeats(self, kind: ObjectType) -> None:
        code = codes.CSV_TOO_MANY_ROWS
        for name in dict.fromkeys(each.table for each in kind.properties if each.table and not each.many):
            self._report_excess(code, kind, name, 1, f"it has more than one row in {name}")
        if most := MAX_STATUSES.get(kind.name):
            message = f"it has more than {most} statuses"
            self._report_excess(
                code, kind, kind.by_name["status"].table, most, message, where="mark IS NOT NULL"
            )
        code = codes.POSTAL_TYPE_REPEATED
        if kind.name == CONTACT.name and not self._is_replaced(code, kind, "postalType"):
            self._report_excess(code, kind, "contactPostal", 1, REPEATED_POSTAL_TYPE, group="key, mark")

    def _report_excess(
        self,
        code: Code,
        kind: ObjectType,
        name: str | None,
        most: int,
        message: str,
        *,
        group: str = "key",
        where: str = "true",
    ) -> None:
        """Report each object that has more than `most` rows in a group, at the last of those rows."""
        tables = self._children(kind, name)
        if sum(table.rows for table in tables) <= most:
            return
        rows = " UNION ALL ".join(
            f"SELECT key, mark, [{table.number}, rowid] AS place FROM {table} WHERE {where}"
            for table in tables
        )
        if not may_repeat(self._dataset, f"({rows})", group, most):
            return
        crowded = f"SELECT hash({group}) FROM ({rows}) GROUP BY ALL HAVING count(*) > {most}"
        # The rows of an object that is there twice, or not at all, have other findings.
        parents = " UNION ALL ".join(f"SELECT key FROM {t}" for t in self._dataset.own(kind, Role.OBJECT))
        single = (
            f"SELECT key FROM ({parents or 'SELECT NULL::VARCHAR AS key'}) GROUP BY key HAVING count(*) = 1"
        )
        excess = f"""SELECT key, max(place) AS last FROM ({rows})
            WHERE hash({group}) IN ({crowded}) AND key IN ({single})
            GROUP BY {group} HAVING count(*) > {most}"""
        for table in tables:
            own = f"(SELECT key, last[2] AS position FROM ({excess}) WHERE last[1] = {table.number})"
            self._report_rows(code, kind, table, own, message)

    def _report_both_forms_of_name_server(self) -> None:
        """Report the domains with both host objects and host attributes (RFC 5731 section 1.1)."""
        objects = self._children(DOMAIN, DOMAIN.by_name["hostObj"].table)
        keys = " UNION ALL ".join(f"SELECT key FROM {table}" for table in objects)
        message = "it has rows in both domainNameServers and domainNameServersAddresses"
        for table in self._children(DOMAIN, DOMAIN.by_name["hostName"].table):
            if keys:
                rows = f"(SELECT key, min(rowid) AS position FROM {table} WHERE key IN ({keys}) GROUP BY key)"
                self._report_rows(codes.CSV_TOO_MANY_ROWS, DOMAIN, table, rows, message)

    # Reporting

    def _report_rows(
        self, code: Code, kind: ObjectType, table: DatasetTable, rows: str, message: str
    ) -> None:
        """Add a finding for each of `rows`, which have a key and a position in `table`."""
        [(total,)] = self._dataset.execute(f"SELECT count(*) FROM {rows}")
        if total:
            first = f"SELECT position, key FROM {rows} ORDER BY position LIMIT {MAX_FINDINGS_PER_CODE}"
            listed = [(position, key, message) for position, key in self._dataset.execute(first)]
            self._add(code, kind, table, listed, total)

    def _add(
        self,
        code: Code,
        kind: ObjectType,
        table: DatasetTable,
        listed: Sequence[tuple[int, str | None, str]],
        total: int,
    ) -> None:
        keys = ", ".join(quoted(key) for _, key, _ in listed if key and key.isprintable()) or "NULL"
        labels = {}
        if listed and (kind.label,) != kind.key:
            labels = dict(
                self._dataset.execute(
                    f"SELECT key, label FROM {self._dataset.rows(kind)} WHERE key IN ({keys})"
                )
            )
        for position, key, message in listed:
            file, line = table.place(position, None)
            name = object_name(kind, "csv", labels.get(key, key))
            self._job.findings.add(code.finding(message, object=name, file=file, line=line))
        self._job.findings.add_unlisted(code, total - len(listed))


def _ascii_checks(plan: CsvPlan, kind: ObjectType) -> Iterator[_RowCheck]:
    """Yield a check for each field that can have the form "int". Its `isLoc` overrides the row's type."""
    for number, field in enumerate(plan.definition.fields):
        is_localized = boolean(dict(field.attributes).get("isLoc"))
        condition = NotAscii().sql(f"v{number}")
        if is_localized is None and field.tag in _POSTAL_FIELDS and kind.name == CONTACT.name:
            condition = f"{_value(plan, 'postalType')} = 'int' AND {condition}"
        elif is_localized is not False:
            continue
        yield _RowCheck(codes.INT_FORM_NOT_ASCII, condition, not_ascii(str(field)))


def _is_in_table(plan: CsvPlan, name: str) -> bool:
    """Return whether the property `name` belongs in the plan's table."""
    kind = plan.definition.kind
    if kind is None or name not in kind.by_name:
        return False
    return (kind.by_name[name].table or kind.tables[0].name) == plan.definition.name


def _column(plan: CsvPlan, name: str) -> int | None:
    kind = plan.definition.kind
    if kind is None or not _is_in_table(plan, name):
        return None
    return column_of(plan.definition, kind.by_name[name].respelled(plan.definition.format.spellings))


def _value(plan: CsvPlan, name: str) -> str:
    """Return SQL for a property of the row, which is NULL if the definition does not have it."""
    column = _column(plan, name)
    return "NULL::VARCHAR" if column is None else f"v{column}"
