"""Reads mutated deposits with the patterns and with libxml2 alone, and requires the same results.

`python -m tests.patterns.mutants COUNT [SEED]` runs many.
"""

import random
import re
import sys
from collections import Counter
from copy import copy

from rdexfer.model.findings import FatalFinding
from rdexfer.model.objects import OBJECT_TYPES
from rdexfer.model.policy import Policy
from rdexfer.reader.profile_types import xml_types
from rdexfer.reader.records import trim
from rdexfer.reader.schemas import load_schemas
from rdexfer.reader.xml_batches import XmlBatchReader
from rdexfer.reader.xml_split import XmlFragment
from rdexfer.verify.policies import compile_policy
from rdexfer.verify.xml_fragment import FragmentReader
from tests.patterns.deposits import NAMESPACES, OBJECTS, STYLES

EVERYTHING = {kind.name: kind.properties for kind in OBJECT_TYPES}
DOMAINS = "//rde:deposit/rde:contents/rdeDomain:domain"
POLICIES = [
    (DOMAINS, "rdeDomain:registrant"),
    (DOMAINS, "rdeDomain:contact[@type='admin']"),
    ("//rdeContact:contact/rdeContact:postalInfo", "contact:addr/contact:pc"),
]
VALUES = [
    *(
        "",
        " ",
        "  ",
        "a",
        "ab",
        "a b",
        "a  b",
        " ab ",
        "0",
        "00",
        "01",
        "-1",
        "+1",
        "256",
        "65536",
        "2147483648",
    ),
    *(
        "true",
        "True",
        "ok",
        "v6",
        "loc",
        "tech",
        "en_US",
        "é",
        "例例",
        "\U0001f600",
        "A-",
        "-A",
        "A_-B_",
        "é-é",
    ),
    *(
        "x" * 16,
        "x" * 17,
        "x" * 255,
        "x" * 256,
        "x" * 15 + "&amp;",
        "x" * 16 + "&#65;",
        "x" * 80 + "-12345678",
    ),
    *("+1.2", "+1234.5", "+123.12345678901234", "49f", "AQ==", "AR==", "AQI=", "AQJ=", "A===", "AQ= =", "AQ"),
    *("2021-02-29T00:00:00Z", "1900-02-29T00:00:00Z", "2000-02-29T00:00:00Z", "2021-04-31T00:00:00Z"),
    *("2021-13-01T00:00:00Z", "2021-01-01T24:00:00Z", "2021-01-01T00:00:60Z", "2021-01-01T00:00:00.Z"),
    *(
        "2021-01-01T00:00:00",
        "2021-01-01T00:00:00+01:00",
        "0000-01-01T00:00:00Z",
        "2021-01-01T00:00:00.9999999999Z",
    ),
]
PIECES = [
    *(
        " ",
        "\t",
        "\n",
        "\r",
        "\r\n",
        "<",
        ">",
        "&",
        "/",
        '"',
        "'",
        "=",
        ":",
        "]]>",
        "]>",
        "\x00",
        "\x01",
        "\x7f",
    ),
    *("\x85", "\xa0", "\u2028", "\ufffe", "\uffff", "\ufeff", "\udcff", "\udced\udca0\udc80", "x", "0", "-"),
    *(
        "&amp;",
        "&amp",
        "&nbsp;",
        "&#0;",
        "&#9;",
        "&#32;",
        "&#x20;",
        "&#33;",
        "&#xD800;",
        "&#xFFFE;",
        "&#X41;",
    ),
    *("<!-- a -->", "<!--", "-->", "<![CDATA[abc]]>", "<![CDATA[", "<?a b?>", "<x/>", "<x>", "</x>"),
    *(' a="1"', ' s="ok"', ' lang="en"', ' type="admin"', ' xmlns="urn:x"', ' xmlns=""', ' xmlns:a="a b"'),
    *(
        ' xmlns:rdeDomain="urn:x"',
        ' xmlns:domain="urn:x"',
        ' xmlns:a=""',
        ' xmlns:xml="urn:x"',
        ' xml:lang="en"',
    ),
]
AROUND = [("<!--", "-->"), ("<![CDATA[", "]]>"), ("<x>", "</x>"), ("<?a ", "?>"), ("<x a='", "'/>")]
_ELEMENT = re.compile(r"<([\w.:]+)(?:\s[^<>]*?)?(?:/>|>.*?</\1>)", re.S)
_VALUE = re.compile(r"""(?<=>)[^<>]*(?=</)|(?<=="|=')(?!urn)[^"'<>]*""")


def mutate(text, dice):
    """Change one thing: mostly in the objects, and now and then in the tags around them."""
    first = 0 if dice.random() < 0.05 else text.index("contents") + len("contents")
    at = dice.randrange(first, len(text))
    element = _ELEMENT.search(text, at) or _ELEMENT.search(text, first)
    value = _VALUE.search(text, at) or _VALUE.search(text)
    tag_end = text.find(">", at)
    if element is None or value is None:
        return text
    before, whole, after = text[: element.start()], element[0], text[element.end() :]
    opener, closer = dice.choice(AROUND)
    next_tag = max(text.find("<", dice.randrange(first, len(text))), 0)
    return dice.choice(
        [
            before + after,
            before + whole * dice.choice([2, 2, 3, 4, 12]) + after,
            before + opener + whole + closer + after,
            text[:next_tag] + whole + text[next_tag:],
            *[text[: value.start()] + dice.choice(VALUES) + text[value.end() :]] * 3,
            text[: value.end()] + dice.choice(PIECES) + text[value.end() :],
            text[: value.start()] + dice.choice(PIECES) + text[value.start() :],
            text[:tag_end] + dice.choice(PIECES) + text[tag_end:],
            text[:at] + dice.choice(PIECES) + text[at + dice.randrange(2) :],
            text[:at] + text[at + 1 :],
        ]
    )


def fragment(text):
    data = text.encode(errors="surrogateescape")
    return XmlFragment(data, "deposit.xml", 1, len(data), first=True, last=True)


def rules(policies):
    namespaces = tuple(NAMESPACES.items())
    return [compile_policy(Policy(*each, namespaces, False), load_schemas(), thin=False) for each in policies]


class Readers:
    """The verifier's reader and a reader of every property, with the patterns on or off."""

    def __init__(self, use_patterns, policies=()):
        self.verifier = FragmentReader(xml_types(load_schemas(), {}), rules(policies), use_patterns)
        self._brief = self.verifier._objects
        if not use_patterns:  # so that a fault which the test for details overlooks makes a difference
            self.verifier._objects = self.verifier._detailed
        self.everything = XmlBatchReader(load_schemas(), EVERYTHING, trim, use_patterns=use_patterns)
        self.recognised = 0

    def results(self, text):
        self.recognised = 0
        try:
            result = self.verifier.read(fragment(text))
            parsed = self.everything.parse(fragment(text))
        except FatalFinding as error:
            return error.finding
        self.recognised = sum(len(objects.batch) for objects in parsed.recognised.values())
        records = {name: list(batch.records()) for name, batch in self.everything.batches(parsed).items()}
        return vars(result) | {"findings": list(result.findings), "names": bool(result.names)}, records

    def keep_what_is_learnt(self):
        """Stop the readers from adapting to mutants, which would soon use up their compilations."""
        readers = (self.everything, self._brief, self.verifier._detailed)
        self._learnt = [(each, copy(vars(each))) for each in readers]

    def forget_mutants(self):
        self.verifier._objects = self._brief
        for reader, state in self._learnt:
            vars(reader).update(state | {"_plans": dict(state["_plans"])})


def run(style, count, seed):
    """Compare `count` mutants, and return how many were faulty and how many objects were recognised."""
    dice, tally = random.Random(f"{seed} {style}"), Counter()
    fast, slow = Readers(True, POLICIES), Readers(False, POLICIES)
    fast.results(STYLES[style](OBJECTS))
    fast.verifier._detailed.parse(fragment(STYLES[style](OBJECTS)))
    fast.keep_what_is_learnt()
    originals = [STYLES[style]([a, b]) for a in OBJECTS[:4] for b in OBJECTS if a is not b]
    for _ in range(count):
        text = dice.choice(originals)
        for _ in range(dice.choice([1, 1, 1, 2])):
            text = mutate(text, dice) if "contents" in text else text
        expected = slow.results(text)
        fast.forget_mutants()
        assert fast.results(text) == expected, text
        is_well_formed = isinstance(expected, tuple)
        tally["not well-formed"] += not is_well_formed
        tally["with findings"] += is_well_formed and bool(expected[0]["findings"])
        tally["recognised objects"] += fast.recognised
        tally["mutants"] += 1
    return tally


if __name__ == "__main__":
    count, seed = int(sys.argv[1]), sys.argv[2:]
    print(dict(sum((run(style, -(-count // len(STYLES)), seed) for style in STYLES), Counter())))
