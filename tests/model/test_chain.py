"""The rules of a chain, on deposits that are only names, ids and watermarks."""

import random
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import pytest

from rdexfer.model.chain import Chain, Outcome
from rdexfer.model.envelope import DepositType

TYPES = {"F": DepositType.FULL, "D": DepositType.DIFF, "I": DepositType.INCR}


@dataclass(frozen=True)
class Made:
    """The first letter of the name gives the type, and the name is the id unless `id` is given."""

    name: str
    day: float
    prev_id: str | None = None
    revision: int = 0
    id: str | None = None
    outcome: Outcome = Outcome.PASSED

    key = property(lambda self: self.name)
    deposit_id = property(lambda self: self.id or self.name)
    deposit_type = property(lambda self: TYPES[self.name[0]])
    watermark = property(lambda self: datetime(2024, 1, 1, tzinfo=UTC) + timedelta(days=self.day))
    date = property(lambda self: self.watermark.date())


def failed(*arguments, **options):
    return Made(*arguments, **options, outcome=Outcome.FAILED)


def chain_of(links, **options):
    return Chain(reversed(links), lambda link: link.outcome, **options)


def names(links):
    return " ".join(link.name for link in links)


F, D1 = Made("F", 0), Made("D1", 1, "F")
BASES = {
    "a DIFF follows prevId": ([F, D1, Made("D2", 2, "D1")], "F D1"),
    "a resend with a new id stands in": ([F, Made("F'", 0, revision=1), D1], "F'"),
    "also for one that failed": ([failed("F", 0), Made("F'", 0, revision=1), D1], "F'"),
    "an earlier revision with the id stands in": ([F, failed("F'", 0, revision=1, id="F"), D1], "F"),
    "also with a later watermark": ([F, Made("F'", 0.5, revision=1), D1], "F'"),
    "but not one after the DIFF's": ([F, Made("F'", 0.5, revision=1), Made("D0", 0.2, "F")], "F"),
    "a later moment serves if that one failed": ([failed("F", 0), Made("F'", 0.5, revision=1), D1], "F'"),
    "a second DIFF of one date": ([F, D1, Made("D2", 1.5, "D1", revision=1), Made("D3", 2, "D2")], "F D1 D2"),
    "and with ids made of the date": (
        [F, D1, Made("D2", 1.5, "D1", revision=1, id="D1"), Made("D3", 2, "D1")],
        "F D1 D2",
    ),
    "a resend where all ids are one": (
        [Made("F", 0, id="x"), Made("D1", 1, "x", id="x"), Made("D1'", 1, "x", revision=1, id="x")],
        "F",
    ),
    "a FULL and a DIFF with one id": ([F, D1, Made("F1", 1, id="D1"), Made("D2", 2, "D1")], "F1"),
    "of which the FULL failed": ([F, D1, failed("F1", 1, id="D1"), Made("D2", 2, "D1")], "F D1"),
    "an INCR without prevId": ([F, Made("F1", 1), Made("I", 2)], "F1"),
    "an INCR that names its FULL": ([F, Made("F1", 1), Made("I", 2, "F")], "F"),
    "an INCR that names a failed DIFF": ([F, failed("D1", 1, "F"), Made("I", 2, "D1")], "F"),
    "an INCR that names the DIFF beside a FULL": ([F, D1, Made("F1", 1), Made("I", 2, "D1")], "F1"),
    "an INCR after a corrected FULL": ([F, failed("F1", 1), Made("F1'", 1, revision=1), Made("I", 2)], "F1'"),
}
GAPS = {
    "a missing base": ([F, Made("D2", 2, "D1")], None),
    "no prevId": ([F, Made("D1", 1)], None),
    "a failed correction with a new id": ([F, failed("F'", 0, revision=1), Made("D1", 1, "F'")], "F'"),
    "a failed revision of a later moment": ([F, failed("F'", 0.5, revision=1, id="F"), D1], "F'"),
    "a resend of an earlier moment": ([failed("F", 0.5), Made("F'", 0, revision=1), D1], "F"),
    "a failed second DIFF": ([F, D1, failed("D2", 1, "D1", revision=1, id="D1"), Made("D3", 2, "D1")], "D2"),
    "an INCR with an unknown prevId": ([F, Made("I", 2, "F1")], None),
    "an INCR whose ids break off": ([F, failed("D2", 2, "F1"), Made("I", 3, "D2")], None),
    "an INCR after a failed FULL": ([F, failed("F1", 1), Made("I", 2)], "F1"),
    "even if it names the older one": ([F, failed("F1", 1), Made("I", 2, "F")], "F1"),
    "ids in a circle": ([Made("D1", 1, "D2"), Made("D2", 2, "D1")], None),
}
COVERED = {
    "the next DIFF": ([F, D1, Made("D2", 2, "D1")], ""),
    "a DIFF that skips one": ([F, D1, Made("D2", 2, "F")], "D1"),
    "an INCR": ([F, D1, Made("I2", 2), failed("D3", 3, "I2"), Made("I4", 4)], "D1 I2"),
    "only the highest revision": ([F, D1, Made("D1'", 1, "F", revision=1), Made("I", 2)], "D1'"),
    "a correction": ([F, D1, Made("D1'", 1, "F", revision=1)], ""),
    "a resend of a later moment": ([F, D1, Made("D1'", 1.5, "F", revision=1)], "D1"),
    "a DIFF beside the FULL": ([F, D1, Made("F1", 1), Made("I", 2)], ""),
    "a DIFF from before the FULL": ([F, Made("F1", 1), Made("D2", 2, "F"), Made("I", 3)], ""),
    "a FULL that is skipped": ([F, Made("F1", 1), Made("D2", 2, "F")], "F1"),
    "a DIFF of the same moment": ([F, D1, Made("I", 1)], "D1"),
}
STANDING = {
    "a resend supersedes": ([F, Made("F'", 0, revision=1)], "F'"),
    "unless it failed": ([F, failed("F'", 0, revision=1)], "F"),
    "or the lower one is built on": ([F, D1, Made("D2", 1.5, "D1", revision=1)], "F D1 D2"),
    "a resend of the first of two DIFFs": (
        [F, D1, Made("D2", 1.5, "D1", revision=1), Made("D1'", 1, "F", revision=2)],
        "F D1' D2",
    ),
}


@pytest.mark.parametrize(("links", "expected"), BASES.values(), ids=BASES)
def test_what_the_last_deposit_builds_on(links, expected):
    for known in links, links[:-1]:
        place = chain_of(known).resolve(links[-1])
        assert (names(place.bases), place.gap) == (expected, None)


@pytest.mark.parametrize(("links", "obstacle"), GAPS.values(), ids=GAPS)
def test_why_the_last_deposit_has_no_base(links, obstacle):
    gap = chain_of(links).resolve(links[-1]).gap
    assert (gap.obstacle and gap.obstacle.name) == obstacle


@pytest.mark.parametrize(("links", "expected"), COVERED.values(), ids=COVERED)
def test_whose_changes_the_last_deposit_must_repeat(links, expected):
    assert names(chain_of(links).resolve(links[-1]).covered) == expected


@pytest.mark.parametrize(("links", "expected"), STANDING.values(), ids=STANDING)
def test_which_revisions_stand(links, expected):
    assert names(chain_of(links).standing) == expected


def test_a_full_is_the_best_way_to_its_moment_unless_a_diff_extends_it():
    assert [names(way) for way in chain_of([F, D1, Made("F1", 1)]).restorable()] == ["F1", "F D1", "F"]
    assert names(next(chain_of([F, Made("D0", 0, "F")]).restorable())) == "F D0"


def test_a_fixed_base_overrides_previd():
    links = [F, Made("D2", 2, "lost")]
    chain = chain_of(links, fixed_bases={"D2": "F"})
    assert names(chain.resolve(links[1]).bases) == "F"
    assert chain.resolve(links[1], afresh=True).gap


def test_a_deposit_is_verified_after_the_one_it_names_whatever_the_watermarks():
    assert (
        names(chain_of([Made("F", 2), Made("D1", 1, "F"), Made("D3", 3, "D1")]).in_verification_order())
        == "F D1 D3"
    )


def random_links(rng):
    """A few days of deposits with reused ids, resends, failures and wrong prevIds."""
    ids = "abcde"
    return [
        Made(
            f"{rng.choice('FDDDI')}{number}",
            rng.randrange(8) / 2,
            rng.choice([*ids, None]),
            rng.randrange(3),
            rng.choice(ids),
            rng.choice([Outcome.PASSED] * 4 + list(Outcome)),
        )
        for number in range(rng.randrange(2, 12))
    ]


def test_what_stands_is_what_nothing_outranks_and_all_that_it_builds_on():
    rng, kept_as_base = random.Random(1), 0
    for _ in range(2000):
        links = random_links(rng)
        chain = chain_of(links, fixed_bases={rng.choice(links).key: rng.choice(links).key})
        passed = [link for link in links if link.outcome is Outcome.PASSED]
        highest = {
            link
            for link in passed
            if all(
                other.revision <= link.revision or other in chain.bases(link)
                for other in passed
                if (other.date, other.deposit_type) == (link.date, link.deposit_type)
            )
        }
        expected = highest.union(*map(chain.bases, highest))
        assert set(chain.standing) == expected, links
        kept_as_base += expected != highest
    assert kept_as_base > 20
