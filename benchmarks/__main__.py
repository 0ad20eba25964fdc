"""Runs the races in rounds, ours and the peer's by turns, and prints the medians as Markdown."""

import argparse
import os
import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median

from benchmarks.distance import Distance
from benchmarks.fleet import fleet
from benchmarks.history import history
from benchmarks.races import Races
from tests.support import ROOT
from tests.support.openpgp import Keys
from tests.support.world import World

RACES = "cores", "seal", "open", "verify", "rst", "agent", "rebuild", "compare", "upload", "help"
PARTS = *RACES, "distance", "fleet", "history"


def print_table(heads, rows):
    for cells in heads, ["---"] * len(heads), *rows:
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


def cost_text(costs):
    peak = max(cost.peak_bytes for cost in costs) / 1e6
    return f"{median(cost.seconds for cost in costs):.3g} s" + (f", {peak:.0f} MB" if peak else "")


def row(results):
    first, ours, theirs = results[0], [r.ours for r in results], [r.theirs for r in results]
    if first.theirs is None:
        return first.work, cost_text(ours), "", "", ""
    ratio = f"{median(c.seconds for c in ours) / median(c.seconds for c in theirs):.2f}"
    if first.sizes:
        ratio += f"; size {first.sizes[0] / first.sizes[1]:.2f}"
    return first.work, cost_text(ours), first.peer, cost_text(theirs), ratio


def race(title, races, rounds):
    """Run each of the functions `races` once a round, and print a table of the results that they yield."""
    results = defaultdict(list)
    for number in range(1, rounds + 1):
        for run in races:
            for result in run():
                print(f"round {number}: {result.work}: {result.ours}; {result.theirs}", file=sys.stderr)
                results[result.work].append(result)
    cores = len(os.sched_getaffinity(0))
    print(f"{title}, {cores} cores, medians of {rounds}\n")
    print_table(("Work", "rdexfer", "Peer", "Its cost", "Ratio"), map(row, results.values()))


def race_at_a_distance(world, with_peers, rounds):
    if os.geteuid() != 0:
        print("The uploads with a long round trip were not run: their network namespaces need root.\n")
        return
    with ExitStack() as stack:
        distance = Distance(world, stack, with_peers)
        race("Two network namespaces", [distance.uploads], rounds)
        print_table(
            ("Round trips", *(f"To {name}" for name in distance.routes)), distance.round_trips(rounds)
        )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--domains", type=int, default=1_000_000)
    parser.add_argument("--tlds", type=int, default=1000, help="for the fleet")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--no-peers", action="store_true", help="leave out the other tools")
    parser.add_argument("--dir", type=Path, default=ROOT / "build/bench", help="where the exports are kept")
    given = parser.parse_args()
    (folder := given.dir.absolute()).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="keys-") as homes, closing(Keys(Path(homes))) as keys:
        if names := [name for name in RACES if name in given.only]:
            with tempfile.TemporaryDirectory(dir=folder) as work, World(Path(work), keys) as world:
                races = Races(world, folder, given.domains, not given.no_peers)
                race(f"{given.domains:,} domains", [getattr(races, name) for name in names], given.rounds)
        if "distance" in given.only:
            with tempfile.TemporaryDirectory(dir=folder) as work, World(Path(work), keys) as world:
                race_at_a_distance(world, not given.no_peers, given.rounds)
        if "fleet" in given.only:
            with tempfile.TemporaryDirectory(dir=folder) as work, World(Path(work), keys) as world:
                print_table(("Measure", "Figure"), fleet(world, given.tlds))
        if "history" in given.only:
            with tempfile.TemporaryDirectory(dir=folder) as work:
                heads = "Work", "No history", "Ten years", "Ratio"
                print_table(heads, [history(Path(work), keys, given.rounds)])


if __name__ == "__main__":
    main()
