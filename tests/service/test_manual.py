"""The manual, as the daemon serves it."""

import lxml.html
import pytest

from rdexfer.service import manual
from rdexfer.service.page import NoSuchPage
from rdexfer.service.problems import Alert


def served(name):
    return lxml.html.fromstring(manual.manual_page(manual.find(name), "agent"))


def test_every_alert_has_an_anchor():
    assert {alert.lower() for alert in Alert} <= set(served("runbook.md").xpath("//h2/@id"))


@pytest.mark.parametrize("name", ["runbook.md", "monitoring.md"])
def test_every_link_leads_to_a_page_and_a_heading(name):
    links = [link.partition("#") for link in served(name).xpath("//article//@href")]
    anchors = {target: served(target or name).xpath("//@id") for target in {link[0] for link in links}}
    assert links and [link for link in links if link[2] and link[2] not in anchors[link[0]]] == []


def test_anchors_follow_the_headings():
    document = manual.to_html("# A & b\n## `rdexfer check`\n## Why, then?\n## Why then")
    anchors = lxml.html.fromstring(document.html).xpath("//@id")
    assert (document.title, anchors) == ("A & b", ["a--b", "rdexfer-check", "why-then", "why-then-1"])


def test_markup_stays_text():
    html = manual.to_html("<script>x</script> [a](javascript:x) [b](../README.md)\n\n|c|\n|-:|\n|d|").html
    document = lxml.html.fromstring(html)
    assert "<script>x</script>" in document.text_content() and document.xpath("//td/text()") == ["d"]
    assert not document.xpath("//script | //@href | //@style")


@pytest.mark.parametrize("name", ["", "..", "../README.md", "*.md", "runbook", "runbook.md\0"])
def test_only_the_manuals_own_files_are_found(name):
    with pytest.raises(NoSuchPage):
        manual.find(name)
