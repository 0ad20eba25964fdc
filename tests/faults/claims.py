"""What must be true once the faults have ended and both daemons have run again."""

import hashlib
import json
import re
from collections import Counter

from rdexfer.ledger import ReceivedState, SentState
from rdexfer.model.names import DepositName
from tests.rebuild.readback import read_objects
from tests.support.world import rdexfer

BLAME = {"rejected", "refused", "conflict", "replaced", "damaged", "mended", "spool-damaged"}
TEMPORARY = re.compile(r"\.rdexfer-.*|.*\.part|.*\.tmp|\.#lk.*|.*\.kbx\.lock")


def check(rig):
    for side in rig.agent, rig.registry:
        assert rig.run(side) == 0, f"the {side.name} still fails: {side.incidents()}"
    nothing_is_left_behind(rig)  # first, since the commands below tidy up too
    trails = {side: _trail(rig, side) for side in (rig.registry, rig.agent)}
    no_fault_became_a_rejection(trails)
    each_revision_is_there_once(rig, trails)
    nothing_needs_a_person(rig)
    each_day_restores(rig)


def _trail(rig, side):
    exported = rig.folder / f"{side.name}.jsonl"
    exported.write_text(side.command("audit", "export").out)
    rdexfer("audit", "verify", exported, "--key", side.command("audit", "key").out.strip())
    return [json.loads(line) for line in exported.read_text().splitlines()]


def no_fault_became_a_rejection(trails):
    blamed = [event for trail in trails.values() for event in trail if event["action"] in BLAME]
    assert not blamed, f"a fault became a rejection: {blamed}"


def each_revision_is_there_once(rig, trails):
    expected = sorted(
        (
            str(DepositName("example", *slot, revision)),
            ReceivedState.ACCEPTED if revision == last else ReceivedState.SUPERSEDED,
        )
        for slot, last in rig.revisions.items()
        for revision in range(last + 1)
    )
    names = [name for name, _ in expected]
    sent, received = rig.rows(rig.registry), rig.rows(rig.agent)
    assert sorted((d.name, d.state) for d in received) == expected, "the agent has other revisions"
    assert sorted((d.name, d.state) for d in sent) == [(name, SentState.ACCEPTED) for name in names]
    for side, action in (rig.registry, "delivered"), (rig.agent, "received"):
        assert Counter(e["deposit"] for e in trails[side] if e["action"] == action) == Counter(names)
        assert len(list((side.folder / "icann").iterdir())) == len(names), "ICANN was not told once of each"
    assert {d.name: d.files for d in sent} == {d.name: d.files[:-1] for d in received}

    first = {d.members[0].sha256 for d in received if d.revision == 0}
    exports = {hashlib.sha256(xml.read_bytes()).hexdigest() for xml in rig.world.export.glob("*.xml")}
    assert first == exports, "what was archived is not what lies in the export folder"
    for folder, rows in (rig.world.archive, received), (rig.registry.state_dir / "spool", sent):
        assert set(folder.glob("example/*")) == {folder / d.key for d in rows if d.stored}


def nothing_is_left_behind(rig):
    folders = rig.agent.folder, rig.registry.folder, rig.keys.agent.path, rig.keys.registry.path
    files = [path for folder in folders for path in folder.rglob("*") if path.parent != rig.world.export]
    left = [
        path
        for path in files
        if TEMPORARY.fullmatch(path.name) or path.parent.name in ("scratch", "inbox", "quarantine")
    ]
    assert not left, f"files are left behind: {left}"
    exported = b"".join(path.read_bytes() for path in rig.world.export.iterdir())
    addresses = set(re.findall(rb"[\w.]+@[\w.-]+", exported))
    assert addresses
    for path in filter(lambda path: path.is_file(), files):
        data = path.read_bytes()
        assert not any(address in data for address in addresses), f"plaintext is left behind in {path}"


def nothing_needs_a_person(rig):
    for side in rig.registry, rig.agent:
        assert side.incidents() == []
        assert "Traceback" not in side.log.read_text(), f"see {side.log}"
    rig.agent.command("archive", "scrub", "--deep")


def each_day_restores(rig):
    for day, objects in rig.objects.items():
        out = rig.folder / "restored" / str(day)
        rig.agent.command("archive", "restore", "example", "--at", day, "--out", out)
        assert read_objects(out / f"example_{day}_full.xml") == objects, f"{day} does not restore"
