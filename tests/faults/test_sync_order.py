"""Bytes before rows, read from a trace of system calls: what a power cut at each moment would leave."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, need

pytestmark = pytest.mark.faults
CALLS = "write,pwrite64,fsync,fdatasync,mkdir,mkdirat,link,linkat,rename,renameat,renameat2,unlink,unlinkat"
MAIN = "from rdexfer import cli; from tests.faults import sabotage; {}; cli.main()"


def traced(side, *arguments, about, broken=None):
    """The calls that succeeded in the one thread that names `about`, each with its paths."""
    trace = side.folder.parent / "trace"
    main = MAIN.format(f"sabotage.{broken}()" if broken else "pass")
    command = [need("strace"), "-ff", "--seccomp-bpf", "-y", "-z", "-s", "0", "-e", f"trace={CALLS}"]
    command += ["-o", trace, sys.executable, "-c", main, *arguments, "--config", side.config]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    [thread] = (text for file in trace.parent.glob("trace.*") if str(about) in (text := file.read_text()))
    for call, rest in re.findall(r"(?m)^(\w+)\((.*)\) += ", thread):
        paths = re.findall(r'"(/[^"]*)"', rest) or re.findall(r"^\d+<(/[^>]*)>", rest)
        if paths:
            yield re.sub("at2?$", "", call), [Path(path) for path in paths]


class Disk:
    """What has changed and is not yet synced: files' contents, and folders' entries."""

    def __init__(self):
        self.unsynced, self.published = set(), []

    def apply(self, call, paths):
        path = paths[-1]
        if call in ("write", "pwrite64"):
            self.unsynced.add(path)
        elif call in ("fsync", "fdatasync"):
            self.unsynced.discard(path)
        elif call == "mkdir":
            self.unsynced.add(path.parent)
        elif call in ("link", "rename"):
            assert paths[0] not in self.unsynced, f"{path} got its name before its bytes were synced"
            self.unsynced.add(path.parent)
            self.published.append(path)

    def require_synced(self, folder, before):
        unsynced = [path for path in self.unsynced if path.is_relative_to(folder)]
        assert not unsynced, f"{before} while {unsynced} could still be lost"


def is_ledger_write(call, path):
    return call == "pwrite64" and path.name == "ledger.sqlite3-wal"


def check_the_agent(world, broken=None):
    world.agent.run()  # gives the store its marker
    world.seal(world.staged("FULL")[0])
    wal = world.agent.state_dir / "ledger.sqlite3-wal"
    disk, order = Disk(), []
    for call, paths in traced(world.agent, "agent", "run", "--once", about=world.inbox, broken=broken):
        path = paths[-1]
        if is_ledger_write(call, path):
            disk.require_synced(world.archive, "a row was written")
            # Between the files and their record, the ledger notes that it is about to write that record.
            order.append("intent" if ".asc" in order and ".json" not in order else "row")
        elif call == "link" and path.is_relative_to(world.archive):
            order.append(path.suffix)
        elif call == "rename" and path.parent == world.receipts:
            disk.require_synced(wal, "the receipt appeared")
            order.append("receipt")
        elif call == "unlink" and path.parent == world.inbox:
            disk.require_synced(wal, "the inbox was cleared")
            disk.require_synced(world.receipts, "the inbox was cleared")
            order.append("clear")
        disk.apply(call, paths)
    assert list(dict.fromkeys(order)) == [
        ".ryde",
        ".sig",
        ".asc",
        "intent",
        ".json",
        "row",
        "receipt",
        "clear",
    ]


def test_the_agent_archives_records_acknowledges_and_then_clears(world):
    check_the_agent(world)


def test_the_trace_shows_a_missing_sync(world):
    with pytest.raises(AssertionError, match="a row was written while"):
        check_the_agent(world, "leave_folders_unsynced")


def test_the_registry_syncs_the_spool_before_it_records_the_seal(world):
    world.days("FULL")
    spool, disk, rows_after = world.registry.state_dir / "spool", Disk(), 0
    for call, paths in traced(world.registry, "registry", "run", "--once", about=spool):
        if is_ledger_write(call, paths[-1]):
            disk.require_synced(spool, "a row was written")
            rows_after += any(path.suffix == ".sig" and path.is_relative_to(spool) for path in disk.published)
        disk.apply(call, paths)
    assert rows_after


def test_a_prune_records_the_removal_before_it_removes(world):
    world.archived("FULL", "FULL")
    world.agent.configure(defaults={"retention_days": 0})
    wal, disk, order = world.agent.state_dir / "ledger.sqlite3-wal", Disk(), []
    for call, paths in traced(world.agent, "archive", "prune", "--trust-clock", about=world.archive):
        if is_ledger_write(call, paths[-1]):
            order.append("row")
        elif call == "unlink" and paths[-1].suffix == ".ryde" and paths[-1].is_relative_to(world.archive):
            disk.require_synced(wal, "a file was removed")
            order.append("remove")
        disk.apply(call, paths)
    assert list(dict.fromkeys(order)) == ["row", "remove"]
