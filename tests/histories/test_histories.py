"""Whatever happens to a registry's deposits, all commands agree, and a restore is true or fails.

The oracle is the made-up registry in `registry.py`. `history.py` makes its deposits, and lists the
faults that are left out because no receiver can detect them. `trial.py` holds the checks.

    RDEXFER_HISTORIES=200 pytest tests/histories

runs the seeds 0 to 199 as plain files, and every fifth of them through both daemons as well.
"""

import os

import pytest

from tests.histories.history import EVENTS, MODELS, History
from tests.histories.trial import Trial

# A DIFF skips two deposits and leaves out a change that the first of them shows.
SEED_OF_A_LOST_CHANGE = 42
# A history costs several times as much through the daemons, so these few were chosen to have every event.
DAEMON_SEEDS = [51, 755, 1863, 2428]
FILE_SEEDS = [*range(9), SEED_OF_A_LOST_CHANGE]


def seeds(usual, step):
    number = os.environ.get("RDEXFER_HISTORIES")
    return range(0, int(number), step) if number else usual


@pytest.mark.parametrize("seed", seeds(FILE_SEEDS, step=1))
def test_verify_and_rebuild_agree_with_the_true_registry(seed, tmp_path):
    trial = Trial(History(seed), tmp_path)
    trial.check_rebuild()
    assert not trial.problems, str(trial)


@pytest.mark.parametrize("seed", seeds(DAEMON_SEEDS, step=5))
def test_the_daemons_agree_with_verify_and_restore_the_true_registry(seed, tmp_path, keys):
    trial = Trial(History(seed), tmp_path)
    trial.check_rebuild()
    trial.check_agent(keys)
    trial.check_registry(keys)
    assert not trial.problems, str(trial)


def test_the_usual_seeds_have_every_event():
    assert set().union(*(History(seed).events for seed in DAEMON_SEEDS)) == EVENTS
    assert {history.model for history in map(History, FILE_SEEDS) if history.is_honest} == set(MODELS)


def test_an_honest_history_demands_that_every_last_revision_passes():
    honest = [history for history in map(History, range(200)) if history.is_honest]
    last_revisions = [deposit for history in honest for deposit in history.deposits if not deposit.resent_as]
    assert last_revisions
    assert all(deposit.must_pass for deposit in last_revisions)


def test_the_checks_catch_the_released_program_rebuilding_a_state_that_never_existed(released, tmp_path):
    trial = Trial(History(SEED_OF_A_LOST_CHANGE), tmp_path, released.rdexfer)
    trial.check_rebuild()
    assert {"wrong state", "disagreement"} <= {problem.kind for problem in trial.problems}
