"""The sample registry, which advances day by day and writes deposits."""

import random
from collections.abc import Iterator
from datetime import date, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Literal

from rdexfer.durable import durable_write
from rdexfer.errors import ConfigError
from rdexfer.progress import Progress, no_progress
from rdexfer.sample import csv_model, xml_model
from rdexfer.sample.history import ChangeLog, Version
from rdexfer.sample.records import Record, key_of
from rdexfer.sample.values import IDN_TABLES, Values
from rdexfer.sample.xml_model import URN

DepositType = Literal["FULL", "DIFF", "INCR"]
CsvObject = list[tuple[str, list[tuple[str, str]]]]
BATCH_LINES = 2000
BEFORE_ALL_DAYS = -1

_STEMS = {
    "registrar": "Registrar",
    "IDN": "IDN",
    "contact": "Contact",
    "host": "Host",
    "domain": "Domain",
    "NNDN": "NNDN",
}
_SHARED_NAMESPACES = ["rde-1.0", "rdeHeader-1.0", "rdeEppParams-1.0", "epp-1.0"]
_MODEL_NAMESPACES = {
    "xml": ["rdePolicy-1.0", "domain-1.0", "contact-1.0", "secDNS-1.1"]
    + [f"rde{stem}-1.0" for stem in _STEMS.values()],
    "csv": ["rdeCsv-1.0"] + [f"csv{stem}-1.0" for stem in _STEMS.values()],
}


class SampleRegistry:
    """A registry whose every value follows from its arguments and the calls to `advance`.

    Without contacts it is a thin registry; without hosts its domains use host attributes.
    """

    def __init__(
        self,
        tld: str,
        *,
        domains: int = 50,
        contacts: int | None = None,
        hosts: int | None = None,
        seed: int = 0,
        model: Literal["xml", "csv"] = "xml",
        start: date = date(2024, 1, 7),
    ) -> None:
        contacts = domains // 2 if contacts is None else contacts
        hosts = domains // 10 if hosts is None else hosts
        if min(domains, contacts, hosts) < 0 or model not in _MODEL_NAMESPACES:
            raise ConfigError('a sample needs counts of 0 or more, and the model "xml" or "csv"')
        self.tld = tld
        self.model = model
        self._start = start
        self._dice = random.Random(seed)
        self._history = ChangeLog(domains, contacts, hosts)
        self._values = Values(tld, seed, start, self._history)
        self._kinds = [kind for kind in _STEMS if {"contact": contacts, "host": hosts}.get(kind, True)]
        self._deposit_days: set[int] = set()
        self._full_days: set[int] = set()

    @property
    def day(self) -> date:
        return self._start + timedelta(days=self._history.today)

    def advance(self, change: float = 0.05) -> None:
        """Go to the next day, with about this fraction of the objects created, updated or deleted."""
        self._history.advance(change, self._dice)

    def write(self, folder: Path, type: DepositType = "FULL", *, progress: Progress = no_progress) -> Path:
        """Write today's deposit. The XML file appears last, and whole. `progress` gets bytes written."""
        covered = self._days_covered(type)
        folder.mkdir(parents=True, exist_ok=True)
        stem = folder / f"{self.tld}_{self.day}_{type.lower()}"
        path = Path(f"{stem}.xml")
        lines = self._lines(type, covered, stem, progress)
        with durable_write(path) as out:
            while batch := list(islice(lines, BATCH_LINES)):
                progress(out.write("\n".join([*batch, ""]).encode()))
        self._deposit_days.add(self._history.today)
        if type == "FULL":
            self._full_days.add(self._history.today)
        return path

    def objects(self) -> dict[tuple[str, str], str | CsvObject]:
        """Return today's objects by kind and key (for a host, its ROID), all in memory.

        An XML object is its element's text. A CSV object is the sorted list of its rows: each is
        a table's name and the sorted pairs of field and value, without the empty ones.
        """
        found: dict[tuple[str, str], str | CsvObject] = dict(self._pseudo_objects())
        for kind in self._kinds:
            for record in self._changed(kind, BEFORE_ALL_DAYS):
                spelled = xml_model.content(record) if self.model == "xml" else _csv_object(kind, record)
                found[kind, key_of(record)] = spelled
        return found

    def _days_covered(self, type: DepositType) -> list[int]:
        """Return the day of the base, then those of the deposits it repeats (RFC 8909 section 2)."""
        if type == "FULL":
            return []
        today = self._history.today
        candidates = self._full_days if type == "INCR" else self._deposit_days
        bases = [day for day in candidates if day < today]
        if not bases:
            raise ConfigError(f"a {type} deposit needs a base that was written on an earlier day")
        return sorted(day for day in self._deposit_days if max(bases) <= day < today)

    def _id(self, day: int) -> str:
        return f"{self._start + timedelta(days=day):%Y%m%d}001"

    def _prefix(self, kind: str) -> str:
        return ("rde" if self.model == "xml" else "csv") + _STEMS[kind]

    def _changed(self, kind: str, since: int) -> Iterator[Record]:
        if kind == "IDN":
            return iter(IDN_TABLES if since == BEFORE_ALL_DAYS else [])
        return (
            self._values.record(kind, version) for version in self._history.slots[kind].changed_after(since)
        )

    def _removed(self, kind: str, covered: list[int]) -> Iterator[tuple[Version, Record]]:
        """Yield each removed object once, though a key can come and go several times."""
        if kind == "IDN":
            return
        seen = set()
        slots = self._history.slots[kind]
        for version in slots.removed_from(covered):
            renamed = kind == "host" and version.slot < slots.linked
            record = self._values.record(kind, version)
            # In the CSV model a renamed host simply replaces the row with its ROID.
            if record[0] not in seen and not (renamed and self.model == "csv"):
                seen.add(record[0])
                yield version, record

    def _pseudo_objects(self) -> Iterator[tuple[tuple[str, str], str]]:
        """Yield the EPP parameters and, in the XML model, the policy, each with its key."""
        mappings = [kind for kind in ("domain", "host", "contact") if kind in self._kinds]
        yield ("eppParams", ""), xml_model.epp_params(mappings)
        if self.model == "xml":
            required = "registrant" if "contact" in self._kinds else "crDate"
            yield ("policy", f"rdeDomain:{required}"), xml_model.POLICY.format(required)

    def _lines(self, type: DepositType, covered: list[int], stem: Path, progress: Progress) -> Iterator[str]:
        counts = {}
        for kind in self._kinds:
            count = len(IDN_TABLES) if kind == "IDN" else self._history.slots[kind].count
            counts[f"{URN}{self._prefix(kind)}-1.0"] = count
        counts[f"{URN}rdeEppParams-1.0"] = 1
        previous = f' prevId="{self._id(covered[0])}"' if covered else ""
        namespaces = "".join(
            f'\n  xmlns:{name.split("-")[0]}="{URN}{name}"'
            for name in _SHARED_NAMESPACES + _MODEL_NAMESPACES[self.model]
        )
        yield '<?xml version="1.0" encoding="UTF-8"?>'
        yield f'<rde:deposit type="{type}" id="{self._id(self._history.today)}"{previous}{namespaces}>'
        yield f"<rde:watermark>{self.day}T00:00:00Z</rde:watermark>"
        yield "<rde:rdeMenu>\n<rde:version>1.0</rde:version>"
        yield from (f"<rde:objURI>{uri}</rde:objURI>" for uri in counts)
        yield "</rde:rdeMenu>"
        if covered:
            yield "<rde:deletes>"
            for kind in self._kinds:
                yield from self._deletes(kind, covered, stem, progress)
            yield "</rde:deletes>"
        yield f"<rde:contents>\n<rdeHeader:header>\n<rdeHeader:tld>{self.tld}</rdeHeader:tld>"
        yield from (
            f'<rdeHeader:count uri="{uri}">{count}</rdeHeader:count>' for uri, count in counts.items()
        )
        yield "</rdeHeader:header>"
        for kind in self._kinds:
            yield from self._contents(kind, covered[0] if covered else BEFORE_ALL_DAYS, stem, progress)
        if not covered:
            yield from (text for _, text in self._pseudo_objects())
        yield "</rde:contents>\n</rde:deposit>"

    def _deletes(self, kind: str, covered: list[int], stem: Path, progress: Progress) -> Iterator[str]:
        removed = self._removed(kind, covered)
        if self.model == "xml":
            # Both ways of naming a host occur; one that keeps its ROID can only go by its old name.
            linked = self._history.slots["host"].linked
            for version, record in removed:
                yield xml_model.delete(record, by_roid=version.slot >= linked and version.slot % 2 == 0)
        elif first := next(removed, None):
            parent, fields = next(iter(csv_model.TABLES[kind].items()))
            rows = ((parent, (key_of(record),)) for _, record in chain([first], removed))
            tables = csv_model.write_tables({parent: fields[:1]}, rows, Path(f"{stem}_delete"), progress)
            yield f"<{self._prefix(kind)}:deletes>\n{tables}</{self._prefix(kind)}:deletes>"

    def _contents(self, kind: str, since: int, stem: Path, progress: Progress) -> Iterator[str]:
        records = self._changed(kind, since)
        if self.model == "xml":
            yield from map(xml_model.content, records)
            return
        tables = csv_model.TABLES[kind]
        if kind == "domain" and "contact" in self._kinds:
            # The CSV model's form of the policy that the XML model states in an object.
            required = {"rdeCsv:fRegistrant": 'rdeCsv:fRegistrant isRequired="true"'}
            tables = tables | {"domain": [required.get(field, field) for field in tables["domain"]]}
        written = csv_model.write_tables(
            tables, chain.from_iterable(map(csv_model.rows, records)), stem, progress
        )
        yield f"<{self._prefix(kind)}:contents>\n{written}</{self._prefix(kind)}:contents>"


def _csv_object(kind: str, record: Record) -> CsvObject:
    def pairs(table: str, values: tuple[str, ...]) -> list[tuple[str, str]]:
        fields = csv_model.TABLES[kind][table]
        return sorted((field.split()[0], value) for field, value in zip(fields, values, strict=True) if value)

    return sorted((table, pairs(table, values)) for table, values in csv_model.rows(record))
