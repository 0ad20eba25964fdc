"""The Python and SQL forms of each rule about keys agree."""

import random
import sys
import unicodedata

import duckdb
import pytest

from rdexfer.model import keys
from rdexfer.model.objects import Comparison

PARTS = [*"aZ09+-. \t\r\n\u00a0ÉßẞİıΣςǅ", "00", "xn--", ".example"]


def strings(seed):
    dice = random.Random(seed)
    return ["".join(dice.choices(PARTS, k=dice.randrange(6))) for _ in range(3000)]


def in_sql(expression, a, b=None):
    query = f"SELECT {expression} FROM (SELECT unnest(?) AS a, unnest(?) AS b)"
    return [value for (value,) in duckdb.connect().execute(query, [a, b or a]).fetchall()]


@pytest.mark.parametrize("form", [Comparison.TOKEN, Comparison.DNS_NAME, Comparison.NUMBER])
def test_values_compare_alike_in_a_batch_and_alone(form):
    values = strings(1)
    expected = in_sql(keys.comparable_sql(keys.token_sql("a"), form), values)
    assert keys.comparable(values, form) == expected
    assert [keys.comparable([value], form)[0] for value in values] == expected


def test_every_capital_letter_has_one_lower_case():
    letters = [c for c in map(chr, range(sys.maxunicode)) if unicodedata.category(c) in ("Lu", "Lt")]
    expected = in_sql(keys.comparable_sql("a", Comparison.DNS_NAME), letters)
    assert keys.comparable(letters, Comparison.DNS_NAME) == expected


def test_a_number_keeps_its_last_digit():
    assert keys.comparable(["+007", "000", "10", ""], Comparison.NUMBER) == ["7", "0", "10", ""]


def test_digests_agree_and_keep_the_parts_apart():
    a, b = [*strings(2), "ab", "a"], [*strings(3), "", "b"]
    digests = [keys.digest(keys.compound(parts)) for parts in zip(a, b, strict=True)]
    assert digests == in_sql(keys.compound_digest_sql(["nullif(a, '')", "b"]), a, b)
    assert digests[-1] != digests[-2]


@pytest.mark.parametrize("tld", [None, "example"])
def test_qualifiers_agree(tld):
    names, sponsors = strings(4), strings(5)
    sql = keys.qualifier_sql("a", "b", tld and f"'{tld}'")
    assert keys.qualifiers(names, sponsors, tld) == in_sql(f"coalesce({sql}, '')", names, sponsors)
