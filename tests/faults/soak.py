"""The long form of the fault tests. It runs histories until enough faults have had an effect.

Usage: python -m tests.faults.soak [folders|cluster|crashes SEED]
RDEXFER_SEED (1) chooses the dice and RDEXFER_FAULTS (3000) the target. With arguments it repeats one history.
"""

import os
import shutil
import sys
import tempfile
import time
import traceback
from collections import Counter
from itertools import count
from pathlib import Path

from tests.faults import history, scenarios
from tests.faults.installation import Servers
from tests.support.postgres import Postgres
from tests.support.s3 import S3Server

MOST_FAILURES = 10


def folders(folder, seed, servers=None):
    with history.installed(folder, seed, servers) as site:
        history.live(site)
    return site.effective


def cluster(folder, seed):
    with Postgres() as postgres, S3Server(folder / "s3") as s3:
        return folders(folder, seed, Servers(postgres, s3))


def crashes(folder, seed):
    mounts = scenarios.can_mount()
    effective = Counter(scenarios.run("month", folder, seed, mounts))
    assert effective.keys() >= scenarios.FULL_DISKS or not mounts, "a disk was never full"
    return effective


# Each kind of history, with its share of the faults and roughly how many one such history has.
KINDS = {folders: (0.75, 80), cluster: (0.12, 80), crashes: (0.13, 400)}


def attempt(kind, seed):
    """Return the history's effective faults, or None if it fails. Then its folder is kept."""
    folder = Path(tempfile.mkdtemp(prefix=f"rdexfer-{kind.__name__}-{seed}-"))
    try:
        effective = kind(folder, seed)
    except Exception:
        traceback.print_exc(file=sys.stdout)
        print(f"FAILED; to repeat it: python -m tests.faults.soak {kind.__name__} {seed}", flush=True)
        return None
    shutil.rmtree(folder)
    return effective


def report(tallies):
    print(f"{'':44}" + "".join(f"{kind.__name__:>9}" for kind in tallies))
    for fault in sorted(sum(tallies.values(), Counter())):
        print(f"{fault:44}" + "".join(f"{tally[fault] or '':>9}" for tally in tallies.values()))
    print(f"{'all':44}" + "".join(f"{tally.total():>9}" for tally in tallies.values()), flush=True)


def soak(seed, target):
    """Return the histories that failed. Their faults are not counted."""
    tallies, failed, start = {kind: Counter() for kind in KINDS}, [], time.monotonic()
    seeds, total = count(seed * 1000), 0
    while total < target and len(failed) < MOST_FAILURES:
        history_seed = next(seeds)
        kind = min(KINDS, key=lambda kind: (tallies[kind].total() + KINDS[kind][1] / 2) / KINDS[kind][0])
        print(f"\n{kind.__name__} {history_seed}", flush=True)
        if (effective := attempt(kind, history_seed)) is None:
            failed.append(f"{kind.__name__} {history_seed}")
        else:
            tallies[kind] += effective
            report(tallies)
        total = sum(tally.total() for tally in tallies.values())
        seconds = time.monotonic() - start
        print(
            f"{total} of {target} effective faults in {seconds:.0f} s; failed: {failed or 'none'}", flush=True
        )
    return failed


def main(name=None, seed=None):
    if name is None:
        return bool(
            soak(int(os.environ.get("RDEXFER_SEED", "1")), int(os.environ.get("RDEXFER_FAULTS", "3000")))
        )
    kind = {kind.__name__: kind for kind in KINDS}[name]
    if (effective := attempt(kind, int(seed))) is not None:
        report({kind: effective})
    return effective is None


if __name__ == "__main__":
    sys.exit(int(main(*sys.argv[1:])))
