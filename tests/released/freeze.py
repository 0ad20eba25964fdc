"""Keeps what this release stores, for later ones to be tested against. Run it when a format's version rises.

Usage: python -m tests.released.freeze WORK_FOLDER tests/released/vN
The ledger records paths, so choose a plain WORK_FOLDER. Nothing that holds a key is kept.
"""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from unittest import mock

from rdexfer.ryde import signed
from tests.support.openpgp import Keys
from tests.support.world import World, spoil


def live_some_days(world):
    """Leaves a row in every table, and deposits in most states."""
    for side in world.registry, world.agent:
        side.configure(icann={"folder": "icann"})
    *_, last = world.days("FULL", "DIFF", "DIFF")
    spoil(last)
    world.registry.run(1)
    world.agent.run()
    world.registry.command("registry", "resend", "example", "2024-01-08")
    world.registry.command("registry", "send-anyway", "example", "2024-01-09", "--reason", "agreed")
    world.carry(1)
    world.agent.command("archive", "hold", "example", "--reason", "order 17", "--from", "2024-01-08")
    (world.inbox / "stray.txt").write_text("x")
    world.agent.run(None)


def main(work, out):
    (homes := work / "keys").mkdir(parents=True)
    out.mkdir()
    with closing(Keys(homes)) as keys, mock.patch("rdexfer.ledger.audit.checkpoint"):
        live_some_days(world := World(work, keys))
        for side in world.registry, world.agent:
            with closing(sqlite3.connect(side.state_dir / "ledger.sqlite3")) as db:
                (out / f"{side.name}.sql").write_text("\n".join(db.iterdump()) + "\n")
            (out / f"{side.name}.json").write_text(json.dumps(side.status()["deposits"], indent=1) + "\n")
    documents = {str(p.relative_to(world.archive)): p.read_text() for p in world.archive.rglob("*.json")}
    for receipt in world.receipts.iterdir():
        documents[receipt.name] = signed.detach(receipt.read_bytes(), receipt.name)[0].decode()
    (out / "documents.json").write_text(json.dumps(documents, indent=1, sort_keys=True) + "\n")
    shutil.rmtree(work)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
