"""Gives registrars and name servers one name, however a deposit refers to them."""

import json
import sqlite3
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from rdexfer.compare.canonical import canonical
from rdexfer.errors import Retryable
from rdexfer.model.objects import DOMAIN, HOST, REGISTRAR, ObjectType
from rdexfer.rebuild.state import RegistryState


def gurid_name(gurid: str) -> str:
    """Return the name of the registrar with this GURID. The verifier has the same key for it."""
    return gurid and f"gurid {gurid}"


def read_registrars(state: RegistryState) -> list[tuple[str, str]]:
    """Return the id and the GURID of each registrar, with "" for one that is missing."""
    return list(_pairs(state, REGISTRAR, "id", "gurid"))


def registrar_names(registrars: list[tuple[str, str]], by_gurid: bool) -> dict[str, str]:
    """Map each registrar's id to its `gurid_name` if `by_gurid`, or else the other way round.

    A GURID that several registrars share identifies none of them.
    """
    uses = Counter(gurid for _, gurid in registrars)
    pairs = [(id, gurid_name(gurid)) for id, gurid in registrars if id and gurid and uses[gurid] == 1]
    return dict(pairs) if by_gurid else {name: id for id, name in pairs}


def index_hosts(state: RegistryState) -> Path | None:
    """Write a database of host names by ROID, if domains give name servers by ROID.

    It is a file because a registry may have too many hosts for each worker to keep them in memory.
    """
    if not state.has_csv(DOMAIN, "hostRoid"):
        return None
    path = state.work / "hosts.sqlite"
    try:
        with closing(sqlite3.connect(path)) as database, database:
            database.execute("PRAGMA synchronous = OFF")
            database.execute("CREATE TABLE hosts (roid TEXT PRIMARY KEY, name TEXT) WITHOUT ROWID")
            rows = _pairs(state, HOST, "roid", "name")
            database.executemany("INSERT OR REPLACE INTO hosts VALUES (?, ?)", rows)
    except sqlite3.OperationalError as error:
        raise Retryable(f"cannot use the scratch folder: {error}") from error
    return path


def host_names(index: Path, roids: list[str]) -> list[str]:
    """Return the name of each host. One that is missing is named by its ROID."""
    query = "SELECT roid, name FROM hosts WHERE roid IN (SELECT value FROM json_each(?))"
    with closing(sqlite3.connect(index)) as database:
        names = dict(database.execute(query, [json.dumps(list(set(roids)))]))
    return [roid and (names.get(roid) or f"host with ROID {roid}") for roid in roids]


def _pairs(state: RegistryState, kind: ObjectType, first: str, second: str) -> Iterable[tuple[str, str]]:
    properties = [kind.by_name[first], kind.by_name[second]]
    for batch in state.batches({kind.name: properties}):
        firsts, seconds = (canonical(batch.column(each.name), each) for each in properties)
        yield from zip(firsts, seconds, strict=True)
