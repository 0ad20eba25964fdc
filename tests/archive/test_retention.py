from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rdexfer import clock
from rdexfer.archive.archive import Archive
from rdexfer.archive.retention import expendable
from rdexfer.archive.stores import Locked
from rdexfer.errors import Retryable
from rdexfer.ledger import ReceivedDeposit, ReceivedState
from rdexfer.ledger.chain import received_chain
from rdexfer.ledger.holds import Hold

START = datetime(2024, 1, 7, tzinfo=UTC)


def made_up(days):
    """A history as the agent would have judged it, from (type, state, days late, resent) for each day."""
    history, previous = [], None
    for number, (type, state, late, resent) in enumerate(days):
        moment = START + timedelta(days=number)
        deposit = ReceivedDeposit(
            key=f"{number}",
            tld="example",
            date=moment.date(),
            type=type,
            revision=int(resent),
            state=state,
            name="",
            peer="",
            created_at=moment + timedelta(days=late),
            watermark=moment,
            deposit_id=f"id{number}",
            prev_id=None if type == "full" else previous,
        )
        place = received_chain(history).resolve(deposit)
        bases = None if place.gap else place.bases
        deposit = replace(deposit, base=bases[-1].key if bases else None)
        if bases is None and state is ReceivedState.ACCEPTED:
            deposit = replace(deposit, state=ReceivedState.HELD)
        if resent:
            first = ReceivedState.SUPERSEDED if deposit.state is ReceivedState.ACCEPTED else deposit.state
            history.append(replace(deposit, key=f"{number}-R0", revision=0, state=first, created_at=moment))
        history.append(deposit)
        previous = deposit.deposit_id
    return history


days = st.tuples(
    st.sampled_from(["full", "diff", "diff", "diff", "incr"]),
    st.sampled_from([ReceivedState.ACCEPTED] * 6 + [ReceivedState.REJECTED]),
    st.sampled_from([0, 0, 0, 3, 20]),
    st.booleans(),
)
prunes = st.tuples(st.integers(0, 60), st.none() | st.tuples(st.integers(0, 25), st.integers(0, 5)))


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.lists(days, min_size=1, max_size=25), st.lists(prunes, min_size=1, max_size=5), st.randoms())
def test_no_sequence_of_prunes_makes_a_retained_deposit_unrestorable(days, prunes, dice):
    history = made_up(days)
    chains = {
        d.key: [base.key for base in received_chain(history).bases(d)]
        for d in received_chain(history).standing
    }
    for cutoff_day, held in prunes:
        cutoff = START + timedelta(days=cutoff_day)
        holds = (
            [
                Hold(
                    "h",
                    "example",
                    *(START.date() + timedelta(days=n) for n in (held[0], sum(held))),
                    "",
                    START,
                )
            ]
            if held
            else []
        )
        doomed = expendable(history, cutoff, holds)
        assert all(d.created_at < cutoff and not any(h.covers(d.date) for h in holds) for d in doomed)
        done = doomed[: dice.choice([len(doomed), dice.randint(0, len(doomed))])]  # it may be killed part way
        history = [replace(d, state=ReceivedState.EXPIRED) if d in done else d for d in history]

        after = received_chain(history)
        for deposit in after.standing:
            assert [base.key for base in after.bases(deposit) or []] == chains[deposit.key]
        assert not chains or after.standing[-1].key == list(chains)[-1]


def test_what_is_old_and_needed_by_nothing_goes_dependents_first():
    history = made_up(
        [
            (type, ReceivedState.ACCEPTED, 0, False)
            for type in ("full", "diff", "full", "diff", "full", "diff")
        ]
    )
    assert [d.key for d in expendable(history, START + timedelta(days=3))] == ["1", "0"]
    assert [d.key for d in expendable(history, START + timedelta(days=999))] == ["3", "2", "1", "0"]
    assert [d.key for d in expendable(history, START + timedelta(days=999), damaged=["4"])] == ["1", "0"]
    assert [
        d.key
        for d in expendable(
            history,
            START + timedelta(days=999),
            [Hold("h", "", date(2024, 1, 8), date(2024, 1, 8), "", START)],
        )
    ] == ["3", "2"]


def prune(world, *options):
    return [
        name[16:23] for name in world.agent.command("archive", "prune", "--json", *options).json["removed"]
    ]


def test_prune_removes_files_and_leaves_a_record(anywhere, pass_days, stored):
    anywhere.archived("FULL", "DIFF", "FULL", "DIFF")
    pass_days(365)
    assert prune(anywhere, "--trust-clock") == []
    pass_days(2)
    assert prune(anywhere, "--trust-clock", "--dry-run") == ["08_diff", "07_full"]
    assert set(anywhere.agent.states().values()) == {"accepted"}
    assert prune(anywhere, "--trust-clock") == ["08_diff", "07_full"]
    assert prune(anywhere, "--trust-clock") == []
    assert list(anywhere.agent.states().values()) == ["expired", "expired", "accepted", "accepted"]
    assert [key.rpartition("/")[2] for key in stored(anywhere).keys("01-07")] == [
        "record-0001.json",
        "record-0002.json",
    ]
    assert anywhere.agent.actions().count("expired") == 2
    anywhere.agent.command("archive", "scrub")
    assert (
        "is expired"
        in anywhere.agent.command(
            "archive", "restore", "example", "--at", "2024-01-08", "--out", anywhere.folder / "o", expect=1
        ).err
    )


def test_a_clock_that_jumps_ahead_removes_nothing_but_real_time_passing_does(world, pass_days):
    world.agent.configure(tlds={"example": {"retention_days": 30}})
    world.archived("FULL", "FULL", start=clock.now().date() - timedelta(days=2))
    pass_days(3650)
    world.agent.run()
    assert (prune(world), set(world.agent.states().values())) == ([], {"accepted"})
    world.archived("FULL", start=clock.now().date())
    world.agent.run()
    assert list(world.agent.states().values()).count("expired") == 2


def test_a_hold_keeps_deposits_and_their_bases_until_it_is_lifted(anywhere, pass_days):
    anywhere.archived("FULL", "DIFF", "DIFF", "FULL")
    hold = ("archive", "hold", "example", "--reason", "court order 7")
    hold_id = anywhere.agent.command(*hold, "--from", "2024-01-08", "--to", "2024-01-08").out.split()[-1]
    assert "court order 7" in anywhere.agent.command("archive", "list").out
    pass_days(400)
    assert prune(anywhere, "--trust-clock") == ["09_diff"]
    assert hold_id in anywhere.agent.command(*hold, "--lift", "typo", expect=2).err
    anywhere.agent.command(*hold, "--lift", hold_id)
    assert prune(anywhere, "--trust-clock") == ["08_diff", "07_full"]
    assert {"hold", "hold-lifted"} <= set(anywhere.agent.actions())


def test_a_hold_on_a_mistyped_tld_is_an_error(world):
    assert "exmaple" in world.agent.command("archive", "hold", "exmaple", "--reason", "r", expect=2).err


def test_a_prune_that_was_cut_short_is_finished(world, pass_days, monkeypatch):
    def fail(*_):
        raise Retryable("the disk went away")

    world.archived("FULL", "FULL")
    pass_days(400)
    with monkeypatch.context() as patch:
        patch.setattr(Archive, "record", fail)
        world.agent.command("archive", "prune", "--trust-clock", expect=3)
    assert prune(world, "--trust-clock") == ["07_full"]
    assert len(list(world.archive.glob("example/*/*.ryde"))) == 1


def test_old_receipts_go(world):
    world.archived("FULL")
    assert len(list(world.receipts.iterdir())) == 1
    world.agent.configure(agent={"receipt_days": 0})
    world.agent.run()
    assert list(world.receipts.iterdir()) == []


@pytest.mark.cluster
def test_object_lock_follows_retention_and_holds(world, postgres, s3, stored, pass_days):
    def lock_of(day):
        [key] = store.keys(day, ".ryde")
        where = {"Bucket": world.agent.settings["stores"]["bucket"]["bucket"], "Key": key}
        until = s3.client.get_object_retention(**where)["Retention"]["RetainUntilDate"]
        return round((until - started) / timedelta(days=1)), s3.client.head_object(**where).get(
            "ObjectLockLegalHoldStatus"
        ) == "ON"

    world.use_cluster(postgres, s3, object_lock="compliance")
    started, store = clock.now(), stored(world)
    full, diff = world.staged("FULL", "DIFF")
    world.seal(full)
    world.agent.run()
    assert lock_of("01-07") == (366, False)
    with pytest.raises(Locked):
        store.store.delete(*store.keys(".ryde"))

    hold = ("archive", "hold", "example", "--reason", "r")
    hold_id = world.agent.command(*hold, "--from", "2024-01-08").out.split()[-1]
    pass_days(5)
    world.seal(diff)
    world.agent.run()
    assert lock_of("01-07") == lock_of("01-08") == (371, True)
    world.agent.command(*hold, "--lift", hold_id)
    assert lock_of("01-07") == lock_of("01-08") == (371, False)
