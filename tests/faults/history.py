"""One installation's life: steps of mishaps in seeded random order, with the claims checked after each."""

import random
from contextlib import contextmanager

from tests.faults import mishaps, promises, runbook
from tests.faults.installation import THIS_STEP, Installation

STEPS = 4
ACTIONS_A_STEP = (5, 35)


@contextmanager
def installed(folder, seed, servers=None):
    """Yield an installation with two deposits and a backup. A failure gets the story that led to it."""
    with Installation(folder, random.Random(seed), servers) as site:
        try:
            mishaps.deposit(site)
            mishaps.take_backups(site)
            mishaps.deposit(site)
            yield site
        except Exception as failure:
            (folder / "diary.txt").write_text("\n".join(site.diary) + "\n")
            failure.add_note(f"seed {seed}; {folder / 'diary.txt'} has every command and its output")
            raise


def step(site, actions):
    """Do the actions, check the claims, follow the runbook, and check them again."""
    for action in actions:
        action(site)
    promises.each_day_restores_or_an_alert_fires(site)
    runbook.follow(site)
    site.is_ledger_old, site.lost_this_step = False, set()
    promises.all_is_well(site)
    site.forget_effects(lambda about: about in (THIS_STEP, "ledger") or isinstance(about, tuple))


def live(site, steps=STEPS):
    weights = mishaps.CLUSTER_WEIGHTS if site.servers else mishaps.WEIGHTS
    for number in range(steps):
        site.note(f"STEP {number + 1}")
        step(site, site.dice.choices(list(weights), weights.values(), k=site.dice.randint(*ACTIONS_A_STEP)))
