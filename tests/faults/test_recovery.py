"""The daemons recover from every fault by themselves, and the harness notices when they do not.

RDEXFER_SEED chooses other dice. soak.py is the long form.
"""

import os
import random

import pytest

from tests.faults import claims, faults, scenarios
from tests.faults.rig import Rig
from tests.faults.scenarios import can_mount, run

pytestmark = pytest.mark.faults
SEED = int(os.environ.get("RDEXFER_SEED", "1"))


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
    assert set(kinds) <= run(scenario, tmp_path, SEED).keys()


def test_nothing_is_lost_to_a_full_disk(tmp_path):
    if not can_mount():
        pytest.skip("small file systems need the right to mount")
    hit = run("disks", tmp_path, SEED, mounts=True).keys()
    assert hit <= scenarios.FULL_DISKS and len(hit) == scenarios.QUICK_DISKS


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
