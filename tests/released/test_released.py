"""What each released version stored opens whole in this one. The folders beside this file never change."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from rdexfer import stored
from rdexfer.archive import records
from rdexfer.ledger import audit, exports, holds, incidents
from rdexfer.ryde import signed
from rdexfer.ryde.receipt import read_receipt

pytestmark = pytest.mark.parametrize(
    "release", sorted(Path(__file__).parent.glob("v*")), ids=lambda p: p.name
)


def keeps(new, old):
    """Whether `new` has all that `old` had. It may have more keys."""
    if isinstance(old, dict):
        return all(key in new and keeps(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(keeps, new, old))
    return new == old


@pytest.mark.parametrize("name", ["registry", "agent"])
def test_a_released_ledger_opens_whole(world, release, name):
    side = getattr(world, name)
    side.state_dir.mkdir()
    with closing(sqlite3.connect(side.state_dir / "ledger.sqlite3")) as db:
        db.executescript((release / f"{name}.sql").read_text())
        [(event_count,)] = db.execute("SELECT count(*) FROM events")
    assert keeps(side.status()["deposits"], json.loads((release / f"{name}.json").read_text()))
    assert audit.check(side.command("audit", "export").out.splitlines(), None).events >= event_count > 10
    with side.context() as context, context.ledger.read() as db:
        found = len(exports.list_all(db)), len(holds.in_force(db, "example")), len(incidents.list_all(db))
    assert found == ((3, 0, 0) if name == "registry" else (0, 1, 1))


def test_released_documents_open_whole(world, keys, release):
    kinds = set()
    for name, text in json.loads((release / "documents.json").read_text()).items():
        old = json.loads(text)
        kinds.add(kind := old.pop("format"))
        del old["version"]
        if kind == "rdexfer-receipt":
            with world.agent.context() as context:
                receipt = signed.attach(context.engine, text.encode())
                new = read_receipt(context.engine, receipt, [keys.agent.key], name)
        else:
            new = (records.load_hold if kind == "rdexfer-hold" else records.load_record)(text.encode(), name)
        assert keeps(
            records.recorded_fields(new) if kind == "rdexfer-record" else stored.fields_of(new), old
        ), name
    assert kinds == {"rdexfer-record", "rdexfer-hold", "rdexfer-receipt"}
