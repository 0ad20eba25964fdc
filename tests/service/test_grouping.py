"""Problems with one cause are listed once."""

import lxml.html

from rdexfer.ledger import incidents
from rdexfer.ledger.incidents import Incident, IncidentKind
from rdexfer.service import page
from rdexfer.service.grouping import group_by_cause
from rdexfer.service.keys_and_disks import Machine
from rdexfer.service.problems import Alert, Problem


def incident(kind, subject, tld, message="down"):
    return Problem.from_incident(Incident(IncidentKind(kind), subject, tld, message))


def lines(*problems):
    return [str(group) for group in group_by_cause(problems)]


def test_a_dead_server_is_one_line_and_another_error_has_its_own():
    uploads = [incident("upload", f"{tld} to escrow", tld) for tld in "edcba"]
    other = incident("upload", "f to escrow", "f", "full")
    assert lines(uploads[0], other, *uploads[1:], incident("receipt", "from escrow", None)) == [
        "upload, receipt: 5 TLDs to escrow, from escrow (a, b, c and 2 more): down "
        "[RdexferUploadFailing] [RdexferWorkFailing]",
        "upload: f to escrow: full [RdexferUploadFailing]",
    ]


def test_a_dead_store_is_listed_with_the_work_that_it_stops():
    work = [incident("process", tld, tld) for tld in "ab"]
    assert lines(incident("store", "disk", None), *work) == [
        "store, process: disk, 2 TLDs (a, b): down [RdexferStoreMissing] [RdexferWorkFailing]"
    ]


def test_the_name_of_the_file_does_not_split_a_group():
    tlds = "a", "xn--p1ai"
    failing = [
        incident("upload", f"{t} to x", t, f"cannot write {t}_2024-01-07_full_S1_R0.ryde") for t in tlds
    ]
    assert [group.subject for group in group_by_cause(failing)] == ["2 TLDs to x"]


def test_other_days_other_destinations_and_uploads_that_can_be_dismissed_stay_apart():
    routes = ("a", "x", "Monday"), ("b", "x", "Monday"), ("c", "x", "Friday"), ("a", "y", "Monday")
    missed = [Problem("missed", Alert.DEPOSIT_MISSED, f"{tld} to {to}", day, tld) for tld, to, day in routes]
    refused = [incident("refused", f"acme/{tld}_1", tld) for tld in "ab"]
    subjects = [group.subject for group in group_by_cause(missed + refused)]
    assert subjects == ["2 TLDs to x", "c to x", "a to y", "acme/a_1", "acme/b_1"]


def test_the_page_lists_a_dead_server_once_and_a_search_finds_one_tld(world):
    tlds = [f"t{number:02}" for number in range(70)]
    world.registry.configure(defaults={"days": []}, tlds={tld: {"destinations": ["escrow"]} for tld in tlds})
    with world.registry.context() as context:
        with context.ledger.write() as db:
            for tld in tlds:
                incidents.report(db, Incident(IncidentKind.UPLOAD, f"{tld} to escrow", tld, "down"))
        whole, found = (
            lxml.html.fromstring(page.calendar_page(context, Machine({}, []), query))
            for query in ({}, {"q": "t69"})
        )
    [problem] = whole.get_element_by_id("problems")
    assert problem.xpath(".//b/text()") == ["70 TLDs to escrow"] and "and 10 more" in problem.text_content()
    assert problem.xpath(".//@href")[-1] == "docs/runbook.md#rdexferuploadfailing"
    assert found.xpath("//*[@id='problems']//b/text()") == ["t69 to escrow"]
    assert len(world.registry.status()["incidents"]) == 70
