"""No mishap of people or hardware fails in silence, and the harness notices when one does.

RDEXFER_SEED chooses other dice. soak.py is the long form.
"""

import os

import pytest

from tests.faults import history, mishaps, promises, sabotage
from tests.faults.installation import Installation, Servers
from tests.support import need

pytestmark = pytest.mark.faults
SEED = int(os.environ.get("RDEXFER_SEED", "1"))


@pytest.fixture(autouse=True)
def _promtool():
    need("promtool")


def test_every_mishap_in_random_order_on_sqlite_and_folders(tmp_path):
    with history.installed(tmp_path, SEED) as site:
        actions = [*mishaps.WEIGHTS, *[mishaps.rot_files, mishaps.delete_files, mishaps.deposit] * 2]
        site.dice.shuffle(actions)
        for part in range(3):
            history.step(site, actions[part::3])
        assert len(site.effective) >= 8, site.effective


@pytest.mark.cluster
def test_mishaps_and_a_paused_node_on_postgresql_and_s3(tmp_path, postgres, s3):
    with history.installed(tmp_path, SEED, Servers(postgres, s3)) as site:
        history.step(site, [mishaps.pause_a_node, *site.dice.choices(list(mishaps.WEIGHTS), k=4)])
        actions = [mishaps.put_back_the_agents_state, mishaps.rot_files, mishaps.delete_files, mishaps.prune]
        history.step(site, site.dice.sample(actions, len(actions)))
        assert site.effective["node paused"] == 1 and site.effective.total() >= 3, site.effective


def test_a_store_that_is_added_while_all_others_are_emptied_needs_no_step(tmp_path):
    with history.installed(tmp_path, 1) as site:
        history.step(site, [empty_every_store, mishaps.add_a_store])
        added = site.stores[-1].name
        assert any(f"RdexferStoreMissing at the agent: {added}" in line for line in site.diary)
        assert not any(f"archive adopt {added} --reason" in line for line in site.diary)
        assert site.contents[added]


def test_a_lost_deposit_that_the_registry_seals_again_is_no_loss(tmp_path):
    with history.installed(tmp_path, 1) as site:
        actions = [destroy_the_newest_deposit, mishaps.put_back_the_registrys_state, Installation.carry]
        history.step(site, actions)
        assert site.lost and not site.accepted_losses
        assert site.oracle.is_whole(site.today, site.intact())


def empty_every_store(site):
    for store in site.stores:
        mishaps.change(site, store, {})


def destroy_the_newest_deposit(site):
    for store in site.stores:
        files = site.contents[store.name]
        mishaps.change(site, store, {key: files[key] for key in files.keys() - {newest_ryde(files)}})


def newest_ryde(files):
    return max(key for key in files if key.endswith(".ryde"))


def correct_the_full_and_send_it(site):
    mishaps.correct_an_old_full(site)
    site.carry()


def restore_the_full(site):
    promises.restore(site, min(site.oracle.exports))


def hold_the_oldest_day(site):
    mishaps.take_backups(site)
    site.backups["agent"].pop(0)
    mishaps.place_a_hold(site, min(site.oracle.exports))


def send_a_full_days_later(site):
    for _ in range(4):
        site.needs_full = True
        site.export_a_day()
    site.carry()


PUT_BACK = mishaps.put_back_the_agents_state


@pytest.mark.parametrize(
    ("broken", "actions", "complaint"),
    [
        ("never_catch_up", [correct_the_full_and_send_it, PUT_BACK, restore_the_full], "a wrong state"),
        ("never_catch_up", [hold_the_oldest_day, PUT_BACK, send_a_full_days_later], "had to be kept is gone"),
        ("keep_damage_quiet", [destroy_the_newest_deposit], "no alert fires, but .* does not restore"),
        ("dismiss_nothing", [PUT_BACK], "does not end these alerts.*RdexferLedgerBehind"),
    ],
    ids=["wrong state", "held deposit pruned", "silent loss", "endless alert"],
)
def test_each_claim_fails_when_its_guard_is_switched_off(broken, actions, complaint, tmp_path, monkeypatch):
    with history.installed(tmp_path, 1) as site:
        getattr(sabotage, broken)(monkeypatch)
        with pytest.raises(AssertionError, match=complaint):
            history.step(site, actions)
