"""The patterns recognise what senders write, and never change a finding or a value."""

import pytest

from rdexfer.reader import xml_batches
from rdexfer.sample import SampleRegistry
from rdexfer.verify import verify
from tests.patterns import mutants
from tests.patterns.deposits import OBJECTS, STYLES, deposit
from tests.patterns.mutants import DOMAINS, Readers, fragment
from tests.support.world import edit


def recognised_by_verifier(readers, text):
    parsed = readers.verifier._objects.parse(fragment(text))
    return sum(len(objects.batch) for objects in parsed.recognised.values())


@pytest.mark.parametrize("style", STYLES)
def test_every_object_is_recognised_in_each_style(style):
    text, fast = STYLES[style](OBJECTS), Readers(True, mutants.POLICIES)
    expected = Readers(False, mutants.POLICIES).results(text)
    assert fast.results(text) == expected
    assert (fast.recognised, recognised_by_verifier(fast, text)) == (len(OBJECTS), len(OBJECTS))
    contact = expected[1]["contact"][0]
    assert (contact.all("name"), contact.all("street2")) == (["Zoë 例 <a> b"], ["Floor 2é > 1"])


@pytest.mark.parametrize("style", STYLES)
def test_mutants_give_the_same_findings_and_values_with_and_without_patterns(style):
    tally = mutants.run(style, 150, seed=1)
    assert min(tally["not well-formed"], tally["with findings"], tally["recognised objects"]) > 10


def test_an_odd_object_leaves_its_neighbours_recognised_and_in_order():
    names = [f"n{number}.example" for number in range(5)]
    objects = [OBJECTS[1].replace(">b.example", f">{name}") for name in names]
    objects[2] = objects[2].replace("<rdeDomain:roid>", "<!-- odd --><rdeDomain:roid>")
    fast = Readers(True)
    _, records = fast.results(deposit(objects))
    assert fast.recognised == 4
    assert [(each.one("name"), each.line) for each in records["domain"]] == list(
        zip(names, range(5, 10), strict=True)
    )


@pytest.mark.parametrize(
    ("scope", "element", "recognised", "findings"),
    [
        (DOMAINS, "rdeDomain:exDate", 4, 1),
        (DOMAINS, "rdeDomain:contact[@type='tech']", 4, 1),
        (DOMAINS, "rdeDomain:ns/domain:hostObj", 4, 1),
        (DOMAINS + "/rdeDomain:ns/domain:hostAttr", "domain:hostAddr", 4, 1),
        (DOMAINS, "rdeDomain:unknown", 3, 2),
        (DOMAINS + "[rdeDomain:uName]", "rdeDomain:upDate", 3, 1),
        ("//rdeDomain:status", "@lang", 0, 2),
        ("//rdeDomain:domain//domain:hostAttr", "domain:hostAddr", 3, 1),
        ("/rde:deposit", "rde:contents[rdeHost:host]", 4, 0),
        ("//rde:deposit/rde:contents", "rdeHost:host", 4, 0),
    ],
)
def test_a_policy_binds_recognised_objects_too(scope, element, recognised, findings):
    text, fast = deposit(OBJECTS), Readers(True, [(scope, element)])
    result, _ = fast.results(text)
    assert result == Readers(False, [(scope, element)]).results(text)[0]
    assert sum(finding.code == "RDE_POLICY_ELEMENT_MISSING" for finding in result["findings"]) == findings
    assert recognised_by_verifier(fast, text) == recognised


@pytest.mark.parametrize(
    "repeated",
    [
        '<rdeDomain:contact type="tech">a&amp;b c</rdeDomain:contact>',
        '<rdeDomain:contact type="tech">abc</rdeDomain:contact>' + " " * 20,
        "<rdeDomain:domain><rdeDomain:name>a.example</rdeDomain:name>",
    ],
)
def test_a_long_object_that_nearly_matches_is_given_up(repeated):
    """With time that grew with the square of its length, this would take many minutes."""
    nearly = OBJECTS[1].replace("<rdeDomain:ns>", repeated * 50_000 + "<rdeDomain:ns>").replace("rar1", "r")
    fast = Readers(True, mutants.POLICIES)
    fast.results(deposit(OBJECTS))
    plan = fast.verifier._objects._plans["{urn:ietf:params:xml:ns:rdeDomain-1.0}domain"]
    assert plan.pattern.split(nearly) == [nearly]


def test_many_postal_addresses_without_an_end_tag_are_searched_once():
    """With time that grew with the square of their number, this would take minutes."""
    repeated = '<rdeContact:postalInfo type="int"/>' * 50_000
    contact = OBJECTS[3].replace("<rdeContact:email>", repeated + "<rdeContact:email>")
    result = Readers(True).verifier.read(fragment(deposit([contact])))
    assert "RDE_SCHEMA_VALIDATION_ERROR" in {finding.code for finding in result.findings}


def test_a_whole_verification_reports_the_same_with_and_without_patterns(tmp_path, monkeypatch):
    xml = SampleRegistry("example", domains=1500).write(tmp_path, "FULL")
    edit(xml, "<rdeDomain:registrant>", "<rdeDomain:registrant>x", 3)
    edit(xml, "Z</rdeDomain:exDate>", "</rdeDomain:exDate>")
    edit(xml, '<rdeContact:status s="', '<rdeContact:status s="x')
    reports = []
    for threshold in 2**60, 0:
        monkeypatch.setattr(xml_batches, "MIN_BYTES_FOR_PATTERNS", threshold)
        reports.append(verify(xml).to_json())
    assert reports[0] == reports[1]
    assert {"RDE_DOMAIN_HAS_INVALID_REGISTRANT", "RDE_SCHEMA_VALIDATION_ERROR"} <= {
        finding["code"] for finding in reports[0]["findings"]
    }
