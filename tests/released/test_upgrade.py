"""Today's code carries on an installation that the released program made, with no manual step."""

import csv
import re
import shutil
from collections import Counter

import pytest
from lxml import etree

from tests.support.world import World, rdexfer

CSV_NAMESPACE = "{urn:ietf:params:xml:ns:rdeCsv-1.0}"
ACCEPTED_DAYS = "2024-01-07", "2024-01-08", "2024-01-09"
AGENT_STATES = {
    "07 full R0": "accepted",
    "08 diff R0": "superseded",
    "08 diff R1": "accepted",
    "09 diff R0": "accepted",
    "10 diff R0": "rejected",
    "11 diff R0": "held",
}
FACTS_OF_A_DEPOSIT = "name", "state", "id", "prev_id", "watermark", "counts", "files", "members"


class Installation:
    """Both sides as the release left them, and the release's own account of them."""

    def __init__(self, world, released, model):
        self.world = world
        self.exports = dict(enumerate(world.staged("FULL", *["DIFF"] * 5, model=model), 7))
        with released.installed_in(world):
            self._live_five_days()
            assert world.agent.states() == AGENT_STATES
            self.deposits = {side.name: deposits_of(side) for side in (world.registry, world.agent)}
            self.holds = holds_of(world)
            self.objects = {day: restored(world, day, "released") for day in ACCEPTED_DAYS}
            self.audit = {
                side.name: (side.command("audit", "key").out.strip(), side.command("audit", "export").out)
                for side in (world.registry, world.agent)
            }
            world.agent.run(None)  # copies the trail into the archive

    def _live_five_days(self):
        world, registry = self.world, self.world.registry
        self.export(7, 8)
        world.carry()
        registry.command("registry", "resend", "example", "2024-01-08")
        world.carry()
        self.export(9)
        world.carry()
        self.export(10)
        miscount(world.export / self.exports[10].name)
        registry.run(1)
        registry.command("registry", "send-anyway", "example", "2024-01-10", "--reason", "agreed")
        world.carry(1)
        self.export(11)
        world.carry(None)
        world.agent.command("archive", "hold", "example", "--reason", "order 17", "--from", "2024-01-08")

    def export(self, *days):
        """Put the files of these days into the registry's export folder."""
        for day in days:
            xml = self.exports[day]
            for file in xml.parent.glob(f"*{xml.stem.split('_')[1]}*"):
                shutil.copy(file, self.world.export)

    def go_on(self):
        """Repair the rejected day and add the next, and expect all that waited to be accepted."""
        self.export(10)
        self.world.carry()
        self.export(12)
        self.world.carry()
        states = self.world.agent.states()
        assert [states.pop(name) for name in ("10 diff R1", "11 diff R0", "12 diff R0")] == ["accepted"] * 3
        assert states == {name: state for name, state in AGENT_STATES.items() if name != "11 diff R0"}
        assert self.world.registry.states()["12 diff R0"] == "accepted"

    def check_restores(self):
        for day, objects in self.objects.items():
            assert restored(self.world, day, "today") == objects, day

    def check_audit_trail(self, side):
        """The trail starts with the release's events, and the release's key verifies all of it."""
        key, old_trail = self.audit[side.name]
        trail = side.folder / "trail.jsonl"
        side.command("audit", "export", "--out", trail)
        assert trail.read_text().startswith(old_trail) and trail.read_text() != old_trail
        rdexfer("audit", "verify", trail, "--key", key)


def miscount(xml):
    """Make a deposit of either model fail, by raising the first count in its header."""
    text, changes = re.subn(r"(<rdeHeader:count [^>]*>)", r"\g<1>9", xml.read_text(), count=1)
    assert changes
    xml.write_text(text)


def deposits_of(side):
    return [
        {key: deposit[key] for key in FACTS_OF_A_DEPOSIT}
        | {"codes": {f["code"] for f in deposit["findings"]}}
        for deposit in side.status()["deposits"]
    ]


def holds_of(world):
    holds = world.agent.command("archive", "list", "--json").json["holds"]
    return [(hold["id"], hold["first"], hold["last"], hold["reason"]) for hold in holds]


def restored(world, day, label):
    """Restore a day, and count its XML objects and CSV rows, whatever their order and prefixes."""
    out = world.folder / f"restored-{label}-{day}"
    world.agent.command("archive", "restore", "example", "--at", day, "--out", out)
    [xml] = out.glob("*.xml")
    found = Counter()
    for element in etree.parse(xml).find("{*}contents").iterchildren("{*}*"):
        if tables := element.findall(f"{CSV_NAMESPACE}csv"):
            found.update(row for table in tables for row in rows_of(table, out))
        else:
            found[value_of(element)] += 1
    assert found.total() > 30
    return found


def value_of(element):
    children = sorted(value_of(child) for child in element.iterchildren("{*}*"))
    return element.tag, tuple(sorted(element.items())), (element.text or "").strip(), tuple(children)


def rows_of(table, folder):
    fields = [field.tag for field in table.find(f"{CSV_NAMESPACE}fields")]
    for file in table.iter(f"{CSV_NAMESPACE}file"):
        with (folder / file.text.strip()).open(newline="", encoding="utf-8") as lines:
            for row in csv.reader(lines, delimiter=table.get("sep", ",")):
                yield table.get("name"), tuple(pair for pair in zip(fields, row, strict=True) if pair[1])


def files_in(*folders):
    return {path: path.read_bytes() for folder in folders for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module", params=["xml", "csv"])
def installation_and_backup(request, tmp_path_factory, keys, released):
    folder = tmp_path_factory.mktemp("upgrade")
    with World(folder / "world", keys) as world:
        installation = Installation(world, released, request.param)
        yield installation, shutil.copytree(world.folder, folder / "backup")


@pytest.fixture
def old(installation_and_backup):
    """The installation, put back as the release left it. It keeps its place, since ledgers record paths."""
    installation, backup = installation_and_backup
    shutil.rmtree(installation.world.folder)
    shutil.copytree(backup, installation.world.folder)
    return installation


def test_both_sides_carry_on_where_the_release_stopped(old):
    world = old.world
    sides = world.registry, world.agent
    archived, receipts = files_in(world.archive / "example"), files_in(world.receipts)
    assert archived and receipts and old.holds
    assert {side.name: deposits_of(side) for side in sides} == old.deposits

    world.registry.run()
    assert not files_in(world.inbox), "something was sent twice"
    world.agent.run()
    world.registry.run()
    assert {side.name: deposits_of(side) for side in sides} == old.deposits
    assert files_in(world.receipts) == receipts
    assert holds_of(world) == old.holds
    old.check_restores()

    old.go_on()
    assert archived.items() <= files_in(world.archive).items()
    assert world.agent.command("archive", "scrub", "--deep", "--json").json["checked"] == 8
    for side in sides:
        old.check_audit_trail(side)


def test_a_lost_ledger_is_rebuilt_from_the_records_of_the_release(old):
    world = old.world
    shutil.rmtree(world.agent.state_dir)
    world.agent.command("archive", "reindex")
    assert deposits_of(world.agent) == old.deposits["agent"]
    assert holds_of(world) == old.holds
    old.check_restores()
    old.go_on()
    old.check_audit_trail(world.agent)
