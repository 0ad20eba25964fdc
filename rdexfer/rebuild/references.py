"""Gives the names that the XML model needs where the CSV model may have a GURID or a ROID."""

import json
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from rdexfer.model.keys import comparable
from rdexfer.model.objects import DOMAIN, HOST, OBJECT_TYPES, REGISTRAR, Comparison
from rdexfer.reader.batches import ChildRows, ObjectBatch
from rdexfer.rebuild.state import RegistryState
from rdexfer.rebuild.steps import new_database

_INDEX_MEMORY_MB = 16
_SPONSORED = [kind for kind in OBJECT_TYPES if "clID" in kind.by_name]
_HOST_OBJECTS = DOMAIN.by_name["hostObj"].table or ""
_HOST_ATTRIBUTES = DOMAIN.by_name["hostName"].table or ""


@dataclass(frozen=True)
class References:
    """The registrars' ids and the hosts' names of one registry. It can be sent to a worker process."""

    registrar_ids: dict[str, str]  # by GURID
    hosts: Path  # a database, which is there if a domain can name a host by its ROID

    @classmethod
    def of(cls, state: RegistryState) -> Self:
        """Read what the CSV definitions of `state` can refer to."""
        references = cls({}, state.work / "hosts.sqlite")
        if any(state.has_csv(kind, "gurid") for kind in _SPONSORED):
            for record in state.records({REGISTRAR.name: [REGISTRAR.by_name[n] for n in ("id", "gurid")]}):
                if record.one("id") and record.one("gurid"):
                    references.registrar_ids.setdefault(_number(record.one("gurid")), record.one("id"))
        if state.has_csv(DOMAIN, "hostRoid"):
            with new_database(references.hosts, _INDEX_MEMORY_MB) as database:
                database.execute("CREATE TABLE host (roid TEXT PRIMARY KEY, name TEXT) WITHOUT ROWID")
                for batch in state.batches({HOST.name: [HOST.by_name[n] for n in ("roid", "name")]}):
                    rows = zip(batch.column("roid"), batch.column("name"), strict=True)
                    database.executemany(
                        "INSERT OR REPLACE INTO host VALUES (?, ?)", (r for r in rows if r[0])
                    )
        return references

    def name_registrars(self, batch: ObjectBatch) -> list[int]:
        """Fill in the id of each registrar or sponsor that has only a GURID.

        Return the positions of the objects whose sponsor's GURID is not that of the registrar they name.
        """
        if "gurid" not in batch.columns:
            return []
        name = "id" if batch.kind.name == REGISTRAR.name else "clID"
        # The objects of a registrar without an id can name it only by its GURID, and so get the same id.
        ids = {
            gurid: self.registrar_ids.get(_number(gurid), f"gurid-{_number(gurid)}")
            for gurid in set(batch.columns["gurid"])
            if gurid
        }
        pairs = list(
            zip(batch.column(name), (ids.get(each or "") for each in batch.columns["gurid"]), strict=True)
        )
        batch.columns[name] = [own or found for own, found in pairs]
        if name == "id":
            return []
        return [position for position, (own, found) in enumerate(pairs) if own and found and own != found]

    def name_hosts(self, batch: ObjectBatch) -> list[int]:
        """Fill in the name servers that have only a ROID. Return the domain of each unknown ROID."""
        rows = batch.tables.get(_HOST_OBJECTS)
        if rows is None or "hostRoid" not in rows.columns:
            return []
        roids = rows.columns["hostRoid"]
        query = "SELECT roid, name FROM host WHERE roid IN (SELECT value FROM json_each(?))"
        with closing(sqlite3.connect(self.hosts)) as database:
            names = dict(database.execute(query, (json.dumps(list(set(roids))),)))
        found = [name or names.get(roid) for name, roid in zip(rows.column("hostObj"), roids, strict=True)]
        rows.columns["hostObj"] = found
        return [
            parent for parent, roid, name in zip(rows.parents, roids, found, strict=True) if roid and not name
        ]


def unmix_name_servers(batch: ObjectBatch) -> set[int]:
    """Turn the host objects of each domain that has host attributes too into attributes.

    The XML schema allows a domain only one of the two. Return the positions of those domains.
    """
    objects, attributes = batch.tables.get(_HOST_OBJECTS), batch.tables.get(_HOST_ATTRIBUTES)
    if objects is None or attributes is None:
        return set()
    mixed = set(attributes.parents).intersection(objects.parents)
    if mixed:
        rows = list(enumerate(objects.parents))
        moved = objects.taken([row for row, parent in rows if parent in mixed])
        batch.tables[_HOST_OBJECTS] = objects.taken([row for row, parent in rows if parent not in mixed])
        as_attributes = ChildRows(moved.parents, {"hostName": moved.column("hostObj")})
        batch.tables[_HOST_ATTRIBUTES] = attributes.merged(as_attributes)
    return mixed


def _number(gurid: str) -> str:
    return comparable([gurid], Comparison.NUMBER)[0]
