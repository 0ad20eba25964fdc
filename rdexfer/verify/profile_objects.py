"""Keeps track of the object types that a profile adds, from a deposit's base to its own layer.

Their keys may be personal data, so a layer has only digests. It also records what each was made from,
since the key of a CSV table is fixed by the first deposit that has the table.
"""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from rdexfer.model.csv_definitions import Definition
from rdexfer.model.findings import FatalFinding, Finding, Severity
from rdexfer.model.keys import comparable_sql, compound_digest_sql, digest
from rdexfer.model.objects import Comparison
from rdexfer.model.profile_objects import KeySource, ProfileType, named_key, profile_type
from rdexfer.model.relations import check_has_key, continued
from rdexfer.reader.profile_types import xml_types
from rdexfer.verify.layer import DamagedLayer, Layer
from rdexfer.verify.run import VerifyRun
from rdexfer.verify.sql import path_literal, quoted
from rdexfer.verify.tables import DatasetTable, Role

_METADATA_KEY = "profile_types"


def property_column(name: str) -> str:
    """Return the dataset's column for a field of a profile's table. No layer has these columns."""
    return f"p_{digest(name)}"


def properties_digest(kind: ProfileType, values: dict[str, str]) -> str:
    """Return SQL for the digest of some properties, given SQL for each with its whitespace collapsed."""
    return compound_digest_sql(
        [comparable_sql(values[name], kind.comparison(name)) for name in sorted(values)]
    )


class ProfileObjects:
    """The profile types of one dataset."""

    def __init__(self, job: VerifyRun, execute: Callable[[str], list[tuple[Any, ...]]]) -> None:
        self.types: dict[str, ProfileType] = {}  # by name; those of the base too, once settled
        self.with_bad_keys: set[str] = set()  # the namespaces in which this deposit could not be applied
        self._job = job
        self._execute = execute
        self._csv_tables: dict[int, tuple[DatasetTable, Definition]] = {}
        self._repeated: set[str] = set()  # the types of which some deposit has two objects with one key
        self._is_settled = False

    def add_csv_table(self, table: DatasetTable, definition: Definition) -> None:
        """Note a table of objects or deletes, whose keys `settle` is to fill in."""
        self._csv_tables[table.number] = table, definition

    def settle(self, base: Sequence[Layer] = ()) -> None:
        """Take over the types of the base, and give this deposit's CSV rows their keys. Acts only once."""
        if self._is_settled:
            return
        self._is_settled = True
        earlier = self._read(base) if self._job.profile.schemas else {}
        for name, kind in self.types.items():
            try:
                earlier[name] = continued(earlier.get(name), kind) if kind.csv_uri else kind
            except FatalFinding as conflict:
                self._refuse(kind, conflict.finding)
        self.types = earlier
        for table, definition in self._csv_tables.values():
            kind = self.types[table.kind]
            try:
                check_has_key(kind, definition)
            except FatalFinding as refusal:
                self._refuse(kind, refusal.finding)
                continue
            key = properties_digest(kind, {name: property_column(name) for name in kind.key_properties})
            self._execute(f"UPDATE {table} SET key = {key}")

    def check_keys(self, tables: Iterable[DatasetTable], *, is_full: bool) -> None:
        """Report each type whose key is not unique, if that matters to this deposit.

        A FULL can be restored whatever its keys, so it gets a warning unless the operator named the key.
        """
        filled = [table for table in tables if table.rows and table.role in (Role.OBJECT, Role.DELETE)]
        for name, kind in self.types.items():
            own = [table for table in filled if table.kind == name]
            keys = " UNION ALL ".join(
                f"SELECT key FROM {table}" for table in own if table.role is Role.OBJECT
            )
            if keys and self._execute(
                f"SELECT key FROM ({keys}) WHERE key IS NOT NULL GROUP BY key HAVING count(*) > 1 LIMIT 1"
            ):
                self._repeated.add(name)
            if own and name in self._repeated:
                finding = kind.repeated_key_finding()
                if is_full and kind.key_source is not KeySource.OPERATOR:
                    self._job.findings.add(replace(finding, severity=Severity.WARNING))
                else:
                    self._refuse(kind, finding)

    def _refuse(self, kind: ProfileType, finding: Finding) -> None:
        self._job.findings.add(finding)
        self.with_bad_keys.add(kind.xml_uri)

    def parquet_options(self) -> list[str]:
        """Return the options of a COPY that record the types in a layer."""
        records = [_record(kind) | {"repeated": name in self._repeated} for name, kind in self.types.items()]
        return [f"KV_METADATA {{{_METADATA_KEY}: {quoted(json.dumps(records))}}}"] if records else []

    def _read(self, base: Sequence[Layer]) -> dict[str, ProfileType]:
        types: dict[str, ProfileType] = {}
        for layer in base:
            source = f"parquet_kv_metadata({path_literal(layer.path)})"
            for (text,) in self._execute(f"SELECT value FROM {source} WHERE key = '{_METADATA_KEY}'"):
                for record in json.loads(text):
                    kind = _from_record(record)
                    if self._is_outdated(kind):
                        raise DamagedLayer(layer.path, "was made with other object keys or profile schemas")
                    types[kind.name] = kind
                    if record["repeated"]:
                        self._repeated.add(kind.name)
        return types

    def _is_outdated(self, kind: ProfileType) -> bool:
        object_keys = self._job.options.object_keys
        if kind.csv_uri:
            named = set(named_key(object_keys, kind.csv_uri, kind.short_name, is_table=True))
            return named != (set(kind.key_properties) if kind.key_source is KeySource.OPERATOR else set())
        now = xml_types(self._job.profile, object_keys).profile.get(kind.name, kind)
        return (now.key_properties, now.aliases) != (kind.key_properties, kind.aliases)


def _record(kind: ProfileType) -> dict[str, Any]:
    return {
        "uri": kind.xml_uri,
        "name": kind.short_name,
        "is_table": kind.csv_uri is not None,
        "properties": {name: form.name for name, form in kind.comparisons.items()},
        "key": kind.key_properties,
        "key_source": kind.key_source.name,
        "aliases": kind.aliases,
    }


def _from_record(record: dict[str, Any]) -> ProfileType:
    return profile_type(
        record["uri"],
        record["name"],
        {name: Comparison[form] for name, form in record["properties"].items()},
        record["key"],
        KeySource[record["key_source"]],
        is_table=record["is_table"],
        aliases=tuple(map(tuple, record["aliases"])),
    )
