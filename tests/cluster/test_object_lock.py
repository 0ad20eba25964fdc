"""An agent whose archive has Object Lock: other people's holds, delete markers and a store that is added."""

import shutil

import pytest

from rdexfer.archive import legal_holds
from rdexfer.ledger import holds

pytestmark = pytest.mark.cluster
ON = {"LegalHold": {"Status": "ON"}}


class Bucket:
    def __init__(self, s3):
        self.client = s3.client
        self.name = s3.new_bucket(object_lock=True)
        self.settings = s3.settings(self.name, object_lock="governance").model_dump(exclude_defaults=True)

    def files(self, *parts):
        """The request fields of the current files whose keys contain all of `parts`."""
        keys = (entry["Key"] for entry in self.client.list_objects_v2(Bucket=self.name).get("Contents", ()))
        return [{"Bucket": self.name, "Key": key} for key in keys if all(part in key for part in parts)]

    def pieces(self):
        return [at for at in self.files() if at["Key"].endswith(".ryde")]

    def held(self):
        """For each deposit, oldest first, whether S3 has a legal hold on it."""
        return [
            self.client.head_object(**at).get("ObjectLockLegalHoldStatus") == "ON" for at in self.pieces()
        ]


@pytest.fixture
def bucket(s3):
    return Bucket(s3)


@pytest.fixture
def agent(world, bucket):
    world.agent.configure(agent={"archive_dir": None}, stores={"locked": bucket.settings})
    return world.agent


def place(agent):
    with agent.context() as context:
        return legal_holds.place(context, "example", None, None, "an order")


def lift(agent):
    with agent.context() as context:
        with context.ledger.read() as db:
            [hold] = holds.in_force(db)
        legal_holds.lift(context, "example", hold.id, "settled")


def test_foreign_hold_stays_through_a_diff_our_own_hold_and_a_reindex_behind_delete_markers(
    world, agent, bucket
):
    full, diff = world.staged("FULL", "DIFF")
    world.seal(full)
    agent.run()
    bucket.client.put_object_legal_hold(**bucket.pieces()[0], **ON)
    world.seal(diff)
    agent.run()
    assert bucket.held() == [True, False]
    place(agent)
    assert bucket.held() == [True, True]

    actions = agent.actions()
    for at in bucket.files("record-") + bucket.files("_holds/example_") + bucket.files("_audit/"):
        bucket.client.delete_object(**at)
    shutil.rmtree(agent.state_dir / "locks")
    for path in agent.state_dir.glob("ledger.sqlite3*"):
        path.unlink()
    agent.command("archive", "reindex")
    assert agent.states() == {"07 full R0": "accepted", "08 diff R0": "accepted"}
    assert agent.actions().count("accepted") == actions.count("accepted") == 2
    lift(agent)
    assert bucket.held() == [True, False]


def test_hold_that_an_earlier_release_placed_is_lifted(world, agent, bucket):
    world.archived("FULL")
    place(agent)
    for note in bucket.files("_legal_holds/"):  # which that release did not write
        bucket.client.delete_object(**note)
    assert bucket.held() == [True]
    lift(agent)
    assert bucket.held() == [False]


def test_added_store_gets_the_base_of_a_diff_and_whatever_a_hold_keeps(world, bucket):
    *earlier, diff = world.staged("FULL", "FULL", "DIFF")
    for xml in earlier:
        world.seal(xml)
    world.agent.run()
    world.agent.configure(stores={"locked": bucket.settings})
    world.seal(diff)
    world.agent.run()
    assert set(world.agent.states().values()) == {"accepted"}
    *_, base, new = (bucket.client.head_object(**at) for at in bucket.pieces())
    assert "2024-01-08_full" in bucket.pieces()[-2]["Key"]
    assert base["ObjectLockRetainUntilDate"] == new["ObjectLockRetainUntilDate"]
    place(world.agent)
    assert bucket.held() == [True, True, True]
