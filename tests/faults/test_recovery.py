"""The daemons recover from every fault by themselves, and the harness notices when they do not.

RDEXFER_SEED chooses other dice. RDEXFER_SOAK=1 adds the long form.
"""

import json
import os
import random
import subprocess
import sys
from collections import Counter

import pytest

from tests.faults import claims, faults, scenarios
from tests.faults.rig import DISKS, Rig
from tests.support import ROOT, need

pytestmark = pytest.mark.faults
SEED = int(os.environ.get("RDEXFER_SEED", "1"))
FULL_DISKS = {f"full disk: {disk}" for disk in DISKS}


def can_mount():
    trial = [need("unshare"), "--mount", "mount", "-t", "tmpfs", "-", "/mnt"]
    return subprocess.run(trial, capture_output=True).returncode == 0


def run(scenario, folder, mounts=False, seed=SEED):
    """Gives the faults that hit, by kind. The scenario checks the claims itself."""
    for tool in "gpg", "sshd":
        need(tool)
    command = [sys.executable, "-m", "tests.faults.scenarios", folder, scenario, str(seed)]
    command = ["unshare", "--mount", *command, "mounts"] if mounts else [*command, "no-mounts"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    print(done.stdout)
    return {kind: count for kind, count in json.loads(done.stdout)["faults"].items() if count}


@pytest.mark.parametrize(
    ("scenario", "kinds"),
    [
        ("steps", ["registry killed at a step", "agent killed at a step", "agent's write failed at a step"]),
        ("kills", ["gpg killed", "gpg-agent killed"]),
        ("network", ["sshd killed", "connection cut", "connection stalled"]),
        ("meddling", ["clock jumped ahead", "clock jumped back", "export rewritten while sealed"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_nothing_is_lost(scenario, kinds, tmp_path):
    assert set(kinds) <= run(scenario, tmp_path).keys()


def test_nothing_is_lost_to_a_full_disk(tmp_path):
    if not can_mount():
        pytest.skip("small file systems need the right to mount")
    hit = run("disks", tmp_path, mounts=True).keys()
    assert hit <= FULL_DISKS and len(hit) == scenarios.QUICK_DISKS


@pytest.mark.skipif(not os.environ.get("RDEXFER_SOAK"), reason="the long form; run `make soak`")
def test_months_until_a_thousand_faults_have_hit(tmp_path):
    hit, seed = Counter(), SEED
    while hit.total() < 1000:
        (folder := tmp_path / str(seed)).mkdir()
        month = run("month", folder, can_mount(), seed)
        assert month and (month.keys() >= FULL_DISKS or not can_mount())
        hit, seed = hit + Counter(month), seed + 1
    print(f"{hit.total()} faults: {dict(hit.most_common())}")


class KillWhileArchiving(faults.KillAtStep):
    def wants(self, step):
        return step.action == "link.ryde"


class KillDecryption(faults.KillGpg):
    def wants(self, step):
        return step.action == "--decrypt"


@pytest.mark.parametrize(
    ("broken", "fault", "complaint"),
    [
        ("clear_the_inbox_first", KillWhileArchiving, "a deposit was lost"),
        ("blame_the_sender_for_gpg", KillDecryption, "a deposit was lost|a fault became a rejection"),
        ("never_sweep_scratch", KillWhileArchiving, "files are left behind"),
    ],
)
def test_the_harness_fails_when_an_invariant_is_broken(broken, fault, complaint, tmp_path):
    with (
        Rig(tmp_path, random.Random(1), broken=broken) as rig,
        pytest.raises(AssertionError, match=complaint),
    ):
        scenarios.carry(rig, fault(rig))
        claims.check(rig)
