"""The dataset of RFC 9022 section 8, in DuckDB: this deposit's rows on top of its base's layers.

A row of the base is *live* unless a later layer has an object with its key, or deletes it. That is
RFC 8909 section 5.2: a deposit's deletes never touch its own contents, and children go with their parent.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb

from rdexfer.errors import Retryable
from rdexfer.model.findings import MAX_FINDINGS_PER_CODE, Code
from rdexfer.model.formats import FORMATS
from rdexfer.model.keys import qualifier_sql
from rdexfer.model.objects import ObjectType
from rdexfer.model.profile_objects import ALIASES
from rdexfer.model.relations import ParentLink
from rdexfer.verify import loose_children
from rdexfer.verify.layer import Layer
from rdexfer.verify.profile_objects import ProfileObjects
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.sql import path_literal, quoted
from rdexfer.verify.tables import DatasetTable, Role

MEMORY_MB_PER_THREAD = 128
MAX_COPIED_LAYER_BYTES = 1024 * 1024
BATCH_ROWS = 10_000
_KINDS = [kind for format in FORMATS.values() for kind in format.kinds]
FIELD_NAMES = (
    *dict.fromkeys(field.name for kind in _KINDS for field in kind.fields),
    loose_children.ROW_KEY,
    *ALIASES,
)


class MemoryLimitReached(Retryable):
    """A query could not run within `Options.memory_mb`, even by using the disk."""


@contextmanager
def open_dataset(job: VerifyRun) -> Iterator["Dataset"]:
    """Open an empty dataset, and turn DuckDB's errors about memory and files into `Retryable`."""
    memory_mb = job.options.memory_mb
    config: dict[str, Any] = {
        "memory_limit": f"{memory_mb}MB",
        "threads": max(1, min(job.workers, memory_mb // MEMORY_MB_PER_THREAD)),
        "temp_directory": str(job.scratch / "spill"),
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
    }
    try:
        with duckdb.connect(config=config) as connection:
            job.interrupt = connection.interrupt
            connection.execute("SET enable_progress_bar = false; SET parquet_metadata_cache = true")
            yield Dataset(job, connection)
    except duckdb.OutOfMemoryException as error:
        raise MemoryLimitReached(
            f"verifying needs more than {memory_mb} MB of memory, or more scratch space"
        ) from error
    except duckdb.InvalidInputException:
        # Its message quotes a row.
        raise Retryable("a file changed while it was being verified") from None
    except duckdb.IOException as error:
        raise Retryable(f"cannot use the scratch folder or a layer: {str(error).splitlines()[0]}") from error


class Dataset:
    """The identifiers and references of one deposit, and those of its base once `build_on` has run."""

    def __init__(self, job: VerifyRun, connection: duckdb.DuckDBPyConnection) -> None:
        self.job = job
        self.tables: list[DatasetTable] = []
        self.profile_objects = ProfileObjects(job, self.execute)
        # `load_xml` sets these two from the envelope.
        self.is_full = True
        self.tld: str | None = None
        self._connection = connection
        self._base: Sequence[Layer] = ()
        self._base_filled: set[str] = set()
        self._full_in_file = False

    def execute(self, sql: str) -> list[tuple[Any, ...]]:
        """Run a query and return all its rows. Raises `Stopping` once the caller has cancelled."""
        self.job.advance()
        return self._connection.execute(sql).fetchall()

    def batches(self, sql: str) -> Iterator[list[tuple[Any, ...]]]:
        """Yield a result of any size in batches. No other query may run until it has been read."""
        result = self._connection.execute(sql)
        while batch := result.fetchmany(BATCH_ROWS):
            self.job.advance()
            yield batch

    # Filling

    def table(
        self,
        kind: str,
        role: Role,
        fields: Iterable[str],
        name: str = "",
        link: ParentLink | None = None,
        key_field: str | None = None,
    ) -> DatasetTable:
        """Return the table with these attributes, and create it if there is none."""
        wanted = (kind, role, name, tuple(fields), link)
        for table in self.tables:
            if (table.kind, table.role, table.name, table.fields, table.link) == wanted:
                return table
        table = DatasetTable(len(self.tables), *wanted, key_field)
        self.execute(f"CREATE TABLE {table} ({table.column_definitions()})")
        self.tables.append(table)
        return table

    def objects_table(self, kind: ObjectType) -> DatasetTable:
        key_field = kind.key[0] if len(kind.key) == 1 else None
        return self.table(kind.name, Role.OBJECT, (field.name for field in kind.fields), key_field=key_field)

    def deletes_table(self, kind: ObjectType) -> DatasetTable:
        return self.table(kind.name, Role.DELETE, kind.deleted_by + _qualifier(kind))

    def insert(
        self,
        table: DatasetTable,
        model: str,
        values: Mapping[str, str],
        source: str,
        file: str,
        accept: Callable[[int], bool] = lambda _rows: True,
    ) -> bool:
        """Add a file's rows in their order, unless `accept` refuses their number."""
        stored = {name: sql for name, sql in {"model": quoted(model), **values}.items() if table.stores(name)}
        columns, select = ", ".join(stored), ", ".join(stored.values())
        self.execute("BEGIN")
        try:
            [(added,)] = self.execute(f"INSERT INTO {table} ({columns}) SELECT {select} FROM {source}")
        except duckdb.Error:
            self._connection.rollback()
            raise
        if not accept(added):
            self._connection.rollback()
            return False
        self._connection.commit()
        if added:
            table.files.append((table.rows, file))
            table.rows += added
            table.models.add(model)
            table.filled.update(name for name in table.fields if name in values)
        return True

    def build_on(self, base: Sequence[Layer]) -> None:
        """Put the base's layers under this deposit's rows, which must all have been loaded.

        Their live rows are copied once, so that a query's cost does not grow with the chain. A large
        FULL stays in its file, where each query reads only the columns that it needs.
        """
        self.profile_objects.settle(base)
        self._forget_order()
        self._base = base
        self._base_filled = {name for layer in base for name in layer.facts.filled}
        format = self.job.format
        self._full_in_file = (
            not format.loose_children and base[0].path.stat().st_size > MAX_COPIED_LAYER_BYTES
        )
        layers, after_full = _read_layers(base), _read_layers(base, 1)
        own = f"SELECT *, {len(base)} AS layer FROM ({self._layer_rows(children=format.loose_children)})"
        kinds = self.kinds
        self.execute(f"""
            CREATE TABLE superseded AS SELECT kind, layer, key, {_naming_columns(kinds, self.tld)}
            FROM (FROM {after_full} UNION ALL BY NAME {own}) WHERE role IN ('object', 'delete')
        """)
        roles = "'object'" if format.loose_children else "'object', 'child'"
        copied = f"(FROM {after_full if self._full_in_file else layers} WHERE role IN ({roles}))"
        # DuckDB would hash the wide rows, once for each join, and run out of memory at ten million domains.
        self.execute("SET disabled_optimizers = 'join_order,build_side_probe_side'")
        self.execute(f"CREATE TABLE base AS {_not_superseded(copied, kinds, 'r.kind')}")
        self.execute("RESET disabled_optimizers")
        if format.loose_children:
            self.execute(f"INSERT INTO base {loose_children.live_rows(layers, own)}")
        if self._full_in_file:
            self.execute(f"CREATE VIEW base_full AS FROM {_read_layers(base[:1])}")

    def export(self, parquet: Path) -> tuple[str, ...]:
        """Write this deposit's rows, and return `LayerMetadata.filled` for them."""
        self.profile_objects.settle()
        self._forget_order()
        options = "FORMAT parquet, ROW_GROUP_SIZE 32768, DICTIONARY_SIZE_LIMIT 2000, WRITE_BLOOM_FILTER false"
        options = ", ".join((options, *self.profile_objects.parquet_options()))
        self.execute(f"COPY ({self._layer_rows()}) TO {quoted(str(parquet))} ({options})")
        return tuple(sorted({name for table in self.tables for name in _filled(table)}))

    def _forget_order(self) -> None:
        """Let DuckDB reorder rows, which speeds up a copy. Only this deposit's tables need their order."""
        self.execute("SET preserve_insertion_order = false")

    def _layer_rows(self, children: bool = True) -> str:
        columns = ("kind", "role", "key", "model", *FIELD_NAMES)
        selects = [f"SELECT {', '.join(f'NULL::VARCHAR AS {name}' for name in columns)} WHERE false"]
        for table in self.tables:
            if _filled(table) and (children or table.role is not Role.CHILD):
                fields = ", ".join(name if name in table.fields else "NULL" for name in FIELD_NAMES)
                constants = f"{quoted(table.kind)}, '{table.role}'"
                selects.append(f"SELECT {constants}, key, model, {fields} FROM {table}")
        return " UNION ALL ".join(selects)

    # Asking

    @property
    def kinds(self) -> tuple[ObjectType, ...]:
        """The object types of the format, and those that the profile adds."""
        return (*self.job.format.kinds, *self.profile_objects.types.values())

    @property
    def has_base(self) -> bool:
        return bool(self._base)

    def own(self, kind: ObjectType, role: Role) -> list[DatasetTable]:
        """Return this deposit's tables of one type and role that have rows."""
        return [
            table for table in self.tables if (table.kind, table.role) == (kind.name, role) and table.rows
        ]

    def has(self, kind: ObjectType, name: str = "key") -> bool:
        """Return whether any row may have a value for the field."""
        wanted = f"{kind.name}.{name}"
        own = (table for table in self.tables if table.role is not Role.DELETE)
        return wanted in self._base_filled or any(wanted in _filled(table) for table in own)

    def rows(self, kind: ObjectType, *names: str, children: bool = False) -> str:
        """Return SQL for the rows of `kind` in every layer, live or not, with the fields `names`.

        Each also has its key and model, a `label` for findings, and where it is: `layer`, `origin`
        (the table's number, or NULL in the base), `position` and `line`.
        """
        names = tuple(dict.fromkeys(("key", "model", *kind.deleted_by, *_qualifier(kind), *names)))
        label = f"coalesce({kind.label}, key)" if kind.label and (kind.label,) != kind.key else "key"
        tables = self.own(kind, Role.OBJECT)
        tables += [table for table in self.own(kind, Role.CHILD) if children and table.filled & set(names)]
        selects = []
        for table in tables:
            have = ("key", "model", *table.fields)
            values = ", ".join(name if name in have else "NULL::VARCHAR" for name in names)
            shown = "key" if table.role is Role.CHILD else label
            selects.append(
                f"SELECT {values}, {shown}, {len(self._base)}, {table.number}, rowid, line FROM {table}"
            )
        if f"{kind.name}.key" in self._base_filled:
            roles = "" if children else "AND role = 'object'"
            sources = ("base", "base_full") if self._full_in_file else ("base",)
            selects += (
                f"SELECT {', '.join(names)}, {label}, layer, NULL, NULL, NULL FROM {source}"
                f" WHERE kind = {quoted(kind.name)} {roles}"
                for source in sources
            )
        nothing = f"SELECT {'NULL::VARCHAR, ' * len(names)} '', 0, 0, 0, 0 WHERE false"
        columns = ", ".join((*names, "label", "layer", "origin", "position", "line"))
        return f"(FROM ({' UNION ALL '.join(selects) or nothing}) AS _({columns}))"

    def live(self, kind: ObjectType, rows: str) -> str:
        """Return SQL for those of `rows` that no later deposit replaces or deletes."""
        if not self._full_in_file:
            return rows
        return f"({_not_superseded(rows, [kind], quoted(kind.name))})"

    def objects(self, kind: ObjectType, *names: str) -> str:
        """Return SQL for the registry's objects of `kind` once this deposit is applied."""
        return self.live(kind, self.rows(kind, *names))

    def keys_ended_by(self, layer: Layer, kind: ObjectType, rows: str) -> str:
        """Return SQL for the keys of those of `rows` that another deposit's layer would replace or delete."""
        endings = f"""(
            SELECT kind, {len(self._base)} AS layer, key, {_naming_columns([kind], self.tld)}
            FROM {_read_layers([layer])} WHERE role IN ('object', 'delete'))"""
        kept = _not_superseded(rows, [kind], quoted(kind.name), endings)
        return f"SELECT key FROM {rows} EXCEPT SELECT key FROM ({kept})"

    def report(self, code: Code, kind_name: str, rows: str, message: str) -> None:
        """Add a finding for each of `rows`, which have the columns of `rows()`. `message` is SQL."""
        [(total,)] = self.execute(f"SELECT count(*) FROM {rows}")
        if not total:
            return
        found = self.execute(f"""
            SELECT origin, position, line, label, {message} AS message FROM {rows}
            ORDER BY origin, position, label, message LIMIT {MAX_FINDINGS_PER_CODE}
        """)
        for origin, position, xml_line, label, text in found:
            name = f"{kind_name} {label}" if label and label != kind_name else kind_name
            if origin is None:
                self.job.findings.add(code.finding(f"{text} (it came in an earlier deposit)", object=name))
            else:
                file, line = self.tables[origin].place(position, xml_line)
                self.job.findings.add(code.finding(text, object=name, file=file, line=line))
        self.job.findings.add_unlisted(code, total - len(found))


def _read_layers(layers: Sequence[Layer], first: int = 0) -> str:
    """Return SQL for the layers from number `first` on. A WHERE clause would still read the others."""
    if not layers[first:]:
        return f"(FROM {_read_layers(layers)} WHERE false)"
    paths = ", ".join(path_literal(layer.path) for layer in layers[first:])
    number = f"{first} + file_index::INTEGER" if len(layers[first:]) > 1 else first
    return f"(SELECT *, {number} AS layer FROM read_parquet([{paths}], hive_partitioning = false))"


def _qualifier(kind: ObjectType) -> tuple[str, ...]:
    return (kind.key_qualifier,) if kind.key_qualifier else ()


def _other_names(kinds: Iterable[ObjectType]) -> list[str]:
    """Return the fields other than the key by which objects can be deleted."""
    return list(dict.fromkeys(name for kind in kinds for name in kind.deleted_by if name != kind.key[0]))


def _naming_columns(kinds: Sequence[ObjectType], tld: str | None) -> str:
    """Return SQL for the fields other than the key by which a row replaces or deletes earlier objects.

    A delete does so by any field that it has. An object does so by a later key field if its first is empty.
    """
    columns = []
    for name in _other_names(kinds):
        conditions = ["role = 'delete'"]
        for kind in (kind for kind in kinds if name in kind.key[1:]):
            conditions.append(f"(kind = {quoted(kind.name)} AND {kind.key[0]} IS NULL)")
        columns.append(f"CASE WHEN {' OR '.join(conditions)} THEN {name} END AS {name}")
    for kind in kinds:
        for name in _qualifier(kind):
            columns.append(f"{qualifier_sql(kind.key[-1], name, tld and quoted(tld))} AS {name}")
    return ", ".join(columns)


def _not_superseded(
    rows: str, kinds: Sequence[ObjectType], kind_name: str, endings: str = "superseded"
) -> str:
    """Return SQL for those of `rows` that no later row of `endings` supersedes. `kind_name` is SQL."""
    qualifiers = {kind.key[-1]: kind.key_qualifier for kind in kinds if kind.key_qualifier}
    joins = ""
    for name in ("key", *_other_names(kinds)):
        later = f"by_{name}"
        joins += (
            f" ANTI JOIN (FROM {endings} WHERE {name} IS NOT NULL) {later}"
            f" ON {later}.kind = {kind_name} AND {later}.{name} = r.{name} AND {later}.layer > r.layer"
        )
        if qualifier := qualifiers.get(name):
            joins += f" AND coalesce({later}.{qualifier} = r.{qualifier}, true)"
    return f"SELECT r.* FROM {rows} r{joins}"


def _filled(table: DatasetTable) -> set[str]:
    """Return what a layer keeps of the table, which is nothing for children without references."""
    if not table.rows:
        return set()
    names = table.filled.intersection(FIELD_NAMES)
    if table.role in (Role.OBJECT, Role.DELETE):
        names.add("key")
    return {f"{table.kind}.{name}" for name in names}
