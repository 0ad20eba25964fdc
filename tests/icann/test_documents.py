from dataclasses import replace
from datetime import UTC, date, datetime, timedelta, timezone

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from rdexfer.files import combined_sha256
from rdexfer.icann.documents import DepositReport, notification, report, report_id
from rdexfer.icann.results import RESULT_CODES, result_code
from rdexfer.model.codes import all_codes
from rdexfer.model.envelope import Count
from rdexfer.model.findings import Finding, Severity
from rdexfer.model.namespaces import URIS
from tests.support.icann_server import reporting_schema

DAY = date(2026, 1, 4)
MIDNIGHT = datetime(2026, 1, 4, tzinfo=UTC)
COUNTS = [Count(URIS["rdeDomain"], 2), Count(URIS["rdeRegistrar"], 1), Count(URIS["rdeEppParams"], 1)]
REPORT = DepositReport(
    "example", "20260104001", 0, MIDNIGHT + timedelta(minutes=20), "FULL", MIDNIGHT, COUNTS
)


def outline(root):
    return [(etree.QName(e).localname, (e.text or "").strip(), dict(e.attrib)) for e in root.iter("{*}*")]


def validated(document):
    """Return the root of a document whose namespaces, order and types the schema accepts."""
    root = etree.fromstring(document)
    reporting_schema().assertValid(root)
    return root


def test_a_report_describes_the_deposit_in_utc():
    elsewhere = replace(REPORT, watermark=MIDNIGHT.astimezone(timezone(timedelta(hours=-5))), kind="full")
    assert outline(validated(report(elsewhere))) == [
        ("report", "", {}),
        ("id", "20260104001", {}),
        ("version", "1", {}),
        ("rydeSpecEscrow", "RFC8909", {}),
        ("rydeSpecMapping", "RFC9022", {}),
        ("resend", "0", {}),
        ("crDate", "2026-01-04T00:20:00Z", {}),
        ("kind", "FULL", {}),
        ("watermark", "2026-01-04T00:00:00Z", {}),
        ("header", "", {}),
        ("tld", "example", {}),
        ("count", "2", {"uri": "urn:ietf:params:xml:ns:rdeDomain-1.0"}),
        ("count", "1", {"uri": "urn:ietf:params:xml:ns:rdeRegistrar-1.0"}),
        ("count", "1", {"uri": "urn:ietf:params:xml:ns:rdeEppParams-1.0"}),
    ]


@pytest.mark.parametrize(
    ("status", "after_status"),
    [
        ("DVPN", ["reDate", "vaDate", "lastFullDate"]),
        ("DVFN", ["results", "result", "msg", "description", "reDate", "vaDate", "lastFullDate"]),
        ("DRFN", ["lastFullDate"]),
    ],
)
def test_a_notification_has_the_elements_that_its_status_calls_for(status, after_status):
    expected = ["notification", "deaName", "version", "repDate", "status", *after_status]
    times = {}
    if status != "DRFN":
        times = {"received": MIDNIGHT, "verified": MIDNIGHT}
        expected += [name for name, *_ in outline(validated(report(REPORT)))]
    findings = [Finding("RDE_MISSING_FILES", Severity.ERROR, "gone")]
    ours = notification("Example", status, DAY, report=REPORT, findings=findings, last_full=DAY, **times)
    assert [name for name, *_ in outline(validated(ours))] == expected


@pytest.mark.parametrize("name", ["report", "iirdea_good", "iirdea_bad"])
def test_the_schemas_accept_the_documents_of_another_implementation(published, name):
    reporting_schema().assertValid(etree.parse(published(f"samples/nomulus/{name}.xml")))


def test_results_are_the_errors_one_for_each_code():
    findings = [
        Finding("RDE_DIFF_ON_SUNDAY", Severity.WARNING, "only a warning"),
        Finding("RDE_XML_PARSE_ERROR", Severity.ERROR, "first <one>", file="a.xml", line=3, total=50),
        Finding("RDE_XML_PARSE_ERROR", Severity.ERROR, "second", total=50),
        Finding("RDE_FROM_A_LATER_VERSION", Severity.ERROR, "new"),
    ]
    root = etree.fromstring(notification("Example", "DVFN", DAY, report=REPORT, findings=findings))
    assert [(r.get("code"), r[0].text, r[1].text) for r in root.iter("{*}result")] == [
        ("4001", "RDE_XML_PARSE_ERROR", "first <one> (a.xml:3); 50 in all"),
        ("4000", "RDE_FROM_A_LATER_VERSION", "new"),
    ]


def test_every_finding_code_has_a_number_of_its_own():
    assert len(set(RESULT_CODES.values())) == len(RESULT_CODES)
    assert all(4000 < result_code(name) <= 4999 for name in all_codes())


def test_the_released_numbers_never_change():
    """The digest is of the 161 pairs of code and number in release 1.0.0."""
    released = sorted(f"{name} {number}" for name, number in RESULT_CODES.items() if number <= 4161)
    assert combined_sha256(released) == "667bbd60fef942e6d36c29b16acef980aab1baa2f84d44a1ff06937f5cd16346"


@pytest.mark.parametrize("bad", ["", "a_b", "a-b", "x" * 14, "a b", "\0"])
def test_unusable_id_gives_way_to_date_and_revision(bad):
    assert report_id(replace(REPORT, id=bad, resend=2)) == "20260104002"


def test_any_deposit_gives_valid_documents():
    schema = reporting_schema()
    text = st.text(st.characters(), max_size=15) | st.sampled_from(["%zz", "::", "7", "0", " ", "x" * 300])
    counts = st.builds(Count, text, st.integers(), st.none() | text, st.none() | text)
    findings = st.builds(Finding, text, st.sampled_from(Severity), text, text, text)
    moments = st.datetimes(timezones=st.just(UTC))

    @settings(derandomize=True, deadline=None, max_examples=200, database=None)
    @given(text.filter(bool), text, st.integers(), moments, st.lists(counts), st.lists(findings))
    def check(agent, deposit_id, resend, moment, counts, findings):
        broken = DepositReport("example", deposit_id, resend, moment, "DIFF", moment, counts)
        schema.assertValid(etree.fromstring(report(broken)))
        failed = notification(agent, "DVFN", moment.date(), report=broken, findings=findings, received=moment)
        schema.assertValid(etree.fromstring(failed))

    check()


@pytest.mark.parametrize(("others", "domains"), [("rdeHost", "rdeDomain"), ("csvHost", "csvDomain")])
def test_a_tld_without_domains_still_has_its_count_of_them(others, domains):
    empty = replace(REPORT, counts=[Count(URIS[others], 1)])
    root = etree.fromstring(notification("Example", "DVPN", DAY, report=empty))
    counts = {count.get("uri"): count.text for count in root.iter("{*}count")}
    assert counts == {URIS[domains]: "0", URIS[others]: "1"}
