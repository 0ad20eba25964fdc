"""The daemon's work pauses for a request, but no request can stop it."""

import threading

import pytest

from rdexfer.ledger.incidents import IncidentKind
from rdexfer.service import precedence
from rdexfer.service.jobs import Job, Scheduler
from rdexfer.service.precedence import MAX_PAUSE_SECONDS, MAX_PAUSE_SHARE, Precedence


class Clock:
    seconds = 0.0

    def __call__(self):
        return self.seconds


def read_the_ledger(context):
    with context.locked("a lock") as locked, locked.ledger.read():
        pass


@pytest.mark.parametrize("step", [lambda context: context.progress(0), read_the_ledger])
def test_a_job_waits_until_the_request_is_answered(world, monkeypatch, step):
    monkeypatch.setattr(precedence, "MAX_PAUSE_SECONDS", 600)
    turns, done = Precedence(), threading.Event()
    scheduler = Scheduler(lambda: None, give_way=turns.give_way)

    def run(context):
        step(context)
        done.set()

    with world.agent.context() as context:
        with turns.first():
            scheduler.dispatch(context, [Job(IncidentKind.UPKEEP, "a job", run)])
            assert not done.wait(0.2)
        assert done.wait(30)
        scheduler.stop(30)


def test_a_request_that_hangs_holds_the_work_up_once():
    turns = Precedence(clock := Clock())
    with turns.first():
        assert turns.pause_seconds() == MAX_PAUSE_SECONDS
        clock.seconds += MAX_PAUSE_SECONDS
        assert turns.pause_seconds() == 0
        turns.give_way()
        clock.seconds += 3600
        assert turns.pause_seconds() == 0


@pytest.mark.parametrize("answer_seconds", [0.01, 0.5, 30])
def test_requests_without_a_break_leave_the_work_most_of_the_time(answer_seconds):
    turns, paused = Precedence(clock := Clock()), 0
    while clock.seconds < 100:
        with turns.first():
            paused += min(answer_seconds, turns.pause_seconds())
            clock.seconds += answer_seconds
    assert MAX_PAUSE_SECONDS < paused <= MAX_PAUSE_SECONDS + MAX_PAUSE_SHARE * clock.seconds


def test_ordinary_scrapes_always_get_the_whole_allowance():
    turns = Precedence(clock := Clock())
    for _ in range(10):
        with turns.first():
            assert turns.pause_seconds() == pytest.approx(MAX_PAUSE_SECONDS)
            clock.seconds += 1
        assert turns.pause_seconds() == 0
        clock.seconds += 14
