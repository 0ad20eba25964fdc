"""What one more deposit costs a registry with ten years of exports and ledger rows, against one with none."""

import resource
import subprocess
import sys
from statistics import median

from rdexfer.sample import SampleRegistry
from tests.support.past import add_past
from tests.support.world import World

HISTORY_DAYS = 3653


def _cpu_seconds_of_run(world):
    def used():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    command = [
        sys.executable,
        "-m",
        "rdexfer",
        "registry",
        "run",
        "--once",
        "--config",
        world.registry.config,
    ]
    before = used()
    subprocess.run(command, check=True, capture_output=True)
    return used() - before


def history(folder, keys, rounds):
    """Returns a row of a table."""
    sides = []
    for days in 0, HISTORY_DAYS:
        world, exporter = World(folder / str(days), keys), SampleRegistry("example", domains=20)
        world.destination(peer="generic")
        exporter.write(world.export, "FULL")
        world.registry.run()
        add_past(world, days)
        world.registry.run()
        sides.append((world, exporter, []))
    for number in range(rounds):
        for world, exporter, costs in sides:
            exporter.advance(0.2)
            exporter.write(world.export, "DIFF")
            costs.append(_cpu_seconds_of_run(world))
            assert len(list(world.inbox.glob("*.ryde"))) == number + 2
    none, ten_years = (median(costs) for _, _, costs in sides)
    work = "`registry run --once` sends one small DIFF (CPU time)"
    return work, f"{none:.2f} s", f"{ten_years:.2f} s", f"{ten_years / none:.2f}"
