"""Days of deposits and resends, each under one kind of fault. Prints the effective faults, as JSON.

Usage: python -m tests.faults.scenarios FOLDER SCENARIO SEED mounts|no-mounts
With `mounts`, run it in a mount namespace of its own.
"""

import json
import random
import subprocess
import sys
from functools import partial
from pathlib import Path

from tests.faults import claims, faults
from tests.faults.rig import DISKS, Rig
from tests.support import ROOT, need

DAYS = 31
FULL_DISKS = {f"full disk: {disk}" for disk in DISKS}
QUICK_DISKS = 5  # a month fills them all


def carry(rig, fault, *, resend=False):
    rig.ask_for_a_resend() if resend else rig.export_a_day()
    fault()
    rig.recover()


def sweep(rig, fault):
    """Days and resends go by until neither meets a step that has not been struck."""
    before = None
    while before != (before := rig.injected.total()):
        carry(rig, fault)
        carry(rig, fault, resend=True)


def steps(rig):
    kill = faults.KillAtStep(rig, share=0.4)
    for resend in False, False, True:
        carry(rig, kill, resend=resend)
    carry(rig, faults.FailAtStep(rig, share=0.15))


def kills(rig):
    for kind in faults.KillGpg, faults.KillGpgAgent:
        carry(rig, kind(rig))
    carry(rig, partial(faults.kill_at_random, rig, 5))


def network(rig):
    for kind in faults.KillSshd, faults.Cut, faults.Stall:
        carry(rig, kind(rig, share=0.15))


def meddling(rig):
    for seconds in 400 * faults.DAY, -45 * faults.DAY:
        carry(rig, partial(faults.jump_clocks, rig, seconds))
    carry(rig, partial(faults.rewrite_export, rig, 2))
    carry(rig, partial(faults.change_inbox, rig))


def disks(rig):
    for disk in rig.dice.sample(DISKS, QUICK_DISKS):
        carry(rig, partial(faults.fill_disk, rig, disk, [0]))


def month(rig):
    split, temporary = rig.dice.choice([None, 2048]), rig.dice.random() < 0.5
    rig.world.destination(split_bytes=split, temporary_names=temporary)
    for kind in faults.KillAtStep, faults.FailAtStep, faults.KillGpg:
        sweep(rig, kind(rig))
    errands = [kind(rig) for kind in (faults.KillGpgAgent, faults.KillSshd, faults.Cut, faults.Stall)]
    errands += [partial(faults.jump_clocks, rig, seconds) for seconds in faults.JUMPS]
    errands += [partial(faults.rewrite_export, rig, 6), partial(faults.change_inbox, rig)] * 2
    errands += [partial(faults.fill_disk, rig, disk) for disk in DISKS if rig.mounts]
    rig.dice.shuffle(errands)
    for fault in errands:
        carry(rig, fault)
    at_random = partial(faults.kill_at_random, rig, 25)
    while True:
        for resend in False, True, False, True:
            carry(rig, at_random, resend=resend)
        if len(rig.objects) >= DAYS:
            return


SCENARIOS = {scenario.__name__: scenario for scenario in (steps, kills, network, meddling, disks, month)}


def can_mount():
    trial = [need("unshare"), "--mount", "mount", "-t", "tmpfs", "-", "/mnt"]
    return subprocess.run(trial, capture_output=True).returncode == 0


def run(scenario, folder, seed, mounts=False):
    """Run a scenario in a process of its own, and return its effective faults by kind."""
    for tool in "gpg", "sshd":
        need(tool)
    command = [sys.executable, "-m", "tests.faults.scenarios", folder, scenario, str(seed)]
    command = ["unshare", "--mount", *command, "mounts"] if mounts else [*command, "no-mounts"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {kind: count for kind, count in json.loads(done.stdout)["faults"].items() if count}


def main(folder, scenario, seed, mounts):
    with Rig(Path(folder), random.Random(int(seed)), mounts=mounts == "mounts") as rig:
        SCENARIOS[scenario](rig)
        deposits = sum(last + 1 for last in rig.revisions.values())
        print(json.dumps({"days": len(rig.objects), "deposits": deposits, "faults": rig.injected}))
        claims.check(rig)


if __name__ == "__main__":
    main(*sys.argv[1:])
