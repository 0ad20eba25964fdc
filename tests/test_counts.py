"""What a header counts, by RFC 9022 section 5.9."""

from datetime import UTC, datetime

import pytest

from rdexfer.model.counts import CountMismatch, Inventory
from rdexfer.model.envelope import Count, DepositType, Envelope
from rdexfer.model.objects import CONTACT, DOMAIN
from rdexfer.verify import Options, verify, verify_chain
from tests.verify import model as m

ACME, DOMAINS, CONTACTS = "urn:acme", DOMAIN.xml_uri, CONTACT.xml_uri


def inventory(claims, objects=()):
    """`objects` are (type, number) in the profile's namespace, where None is a type of its own."""
    envelope = Envelope(DepositType.FULL, "1", None, None, datetime.now(UTC), "test", tuple(claims), ())
    made = Inventory(envelope, "test")
    for kind, number in objects:
        made.add(made.declare(ACME, kind), number)
    return made


def is_right(made):
    return not list(made.compare()) and not made.uncounted()


@pytest.mark.parametrize(
    ("objects", "claims", "right"),
    [
        ([(DOMAIN, 2)], {ACME: 2}, True),
        ([(DOMAIN, 2)], {DOMAINS: 2}, True),
        ([(DOMAIN, 2)], {DOMAINS: 2, ACME: 2}, False),
        ([(DOMAIN, 2), (None, 1)], {DOMAINS: 2, ACME: 1}, True),
        ([(DOMAIN, 2), (None, 1)], {ACME: 3}, True),
        ([(DOMAIN, 2), (None, 1)], {DOMAINS: 0, ACME: 3}, True),
        ([(DOMAIN, 2), (None, 1)], {ACME: 1}, False),
        ([(DOMAIN, 2), (None, 1)], {DOMAINS: 1, ACME: 2}, False),
        ([(DOMAIN, 2), (CONTACT, 1)], {ACME: 3}, True),
        ([(DOMAIN, 2), (CONTACT, 1)], {DOMAINS: 2, CONTACTS: 1, ACME: 0}, True),
        ([(DOMAIN, 2), (CONTACT, 1)], {DOMAINS: 3, CONTACTS: 0, ACME: 0}, False),
        ([(DOMAIN, 2), (CONTACT, 1)], {ACME: 2}, False),
    ],
)
def test_substitutes_are_counted_once_and_a_corrected_header_is_right(objects, claims, right):
    claims = [Count(*claim) for claim in claims.items()]
    made = inventory(claims, objects)
    assert is_right(made) == right
    corrected = made.true_counts(claims)
    assert (corrected == claims) == right
    assert is_right(inventory(corrected, objects))


@pytest.mark.parametrize(("claimed", "right"), [(1, False), (2, True), (3, True), (4, False)])
def test_a_count_by_rcdn_may_include_the_name_itself(tmp_path, claimed, right):
    names = ("co.test", "a.co.test", "b.c.co.test", "taco.test")
    claim = Count(DOMAINS, claimed, "co.test")
    made = inventory([claim])
    for name in names:
        made.add_detail(DOMAINS, name, "reg", None)
    assert list(made.compare()) == ([] if right else [CountMismatch((claim,), claimed, 2)])
    counts = f'<rdeHeader:count uri="{DOMAINS}" rcdn="co.test">{claimed}</rdeHeader:count>'
    assert verify(m.write(tmp_path, m.registry(*map(m.domain, names)), counts=counts)).ok == right


@pytest.mark.parametrize("model", ["xml", "csv"])
def test_an_object_twice_in_a_diff_is_counted_once(tmp_path, model):
    full = m.write(tmp_path, model=model)
    diff = m.write(tmp_path, [m.domain()] * 2, model, type="DIFF", day=1, total=m.registry())
    later = m.write(tmp_path, [], model, type="DIFF", day=2, total=m.registry())
    _, twice, after = verify_chain([full, diff, later], Options(workers=1))
    assert not twice.ok
    for report in (twice, after, verify(diff)):
        assert "RDE_OBJECT_COUNT_MISMATCH" not in {finding.code for finding in report.findings}
