"""Which format a deposit is in, and what happens when a chain changes it."""

import re

import pytest

from rdexfer.reader.manifest import read_envelope
from rdexfer.sample import SampleRegistry
from rdexfer.verify import verify_chain
from tests.drafts import deposits as d
from tests.drafts.deposits import deposit, found, full_2011, full_2013
from tests.support.world import edit, rdexfer

MENU = "<rde:rdeMenu><rde:version>1.0</rde:version><rde:objURI>urn:x</rde:objURI></rde:rdeMenu>"
BROKEN = [("RDE_CHAIN_BROKEN", "deposit")]


def without(xml, *names):
    for name in names:
        text, removed = re.subn(rf"(?s)<{name}>.*</{name}>", "", xml.read_text())
        assert removed
        xml.write_text(text)
    return xml


@pytest.mark.parametrize("model", ["xml", "csv"])
@pytest.mark.parametrize("lacks", ["rde:rdeMenu", "rdeHeader:header", "rde:rdeMenu rdeHeader:header"])
def test_an_rfc_deposit_that_lacks_something_is_no_draft(tmp_path, model, lacks):
    xml = without(SampleRegistry("example", domains=3, model=model).write(tmp_path, "FULL"), *lacks.split())
    [report] = verify_chain([xml])
    assert (report.envelope.format, report.ok) == ("rfc", False)
    edit(xml, ' id="', ' id="FULL-')
    assert read_envelope(xml).format == "rfc"


@pytest.mark.parametrize("menu", ["", MENU])
def test_an_empty_diff_with_a_plain_id_is_a_draft_only_if_told(tmp_path, menu):
    chain = full_2013(tmp_path, plain_id=True, menu=menu), deposit(tmp_path, 1, plain_id=True, menu=menu)
    assert (read_envelope(chain[0]).format, found(chain[0])) == ("draft-2013", [])
    assert ("RDE_HEADER_MISSING", "deposit") in found(chain[1])
    assert BROKEN[0] in found(*chain)
    assert found(*chain, format="draft-2013") == []
    rdexfer("rebuild", *chain, "--out", tmp_path / "out", "--format", "draft-2013")
    assert found(*(tmp_path / "out").glob("*.xml")) == []


@pytest.mark.parametrize(("full", "format"), [(full_2011, "draft-2011"), (full_2013, "draft-2013")])
def test_an_empty_diff_with_a_drafts_id_follows_its_base(tmp_path, full, format):
    diff = d.diff_2011 if full is full_2011 else d.diff_2013
    chain = full(tmp_path), deposit(tmp_path, 1), diff(tmp_path, 2), diff(tmp_path, 3, type="INCR")
    assert [(report.envelope.format, report.ok) for report in verify_chain(chain)] == [(format, True)] * 4
    assert f"(format {format})" in rdexfer("rebuild", *chain[:3], "--out", tmp_path / "out").out


@pytest.mark.parametrize(("full", "diff"), [(full_2011, d.diff_2013), (full_2013, d.diff_2011)])
def test_a_diff_cannot_change_the_format(tmp_path, full, diff):
    chain = full(tmp_path), deposit(tmp_path, 1), diff(tmp_path, 2)
    assert found(*chain) == BROKEN
    refusal = rdexfer("rebuild", *chain, "--out", tmp_path / "out", expect=1)
    assert "a change of format starts with a FULL" in refusal.err


def test_another_format_than_the_one_named(tmp_path):
    full = full_2011(tmp_path)
    assert found(full, format="rfc") == [("RDE_FORMAT_UNEXPECTED", "deposit")]
    refusal = rdexfer("rebuild", full, "--out", tmp_path / "out", "--format", "draft-2013", expect=1)
    assert "it has objects in wrappers, as in draft-2011" in refusal.err


def test_the_tld_is_the_one_given_or_else_the_one_in_the_name(tmp_path):
    full, diff = full_2011(tmp_path), d.diff_2011(tmp_path)
    assert {code for code, _ in found(full, tld="other")} == {"RDE_DOMAIN_OUTSIDE_TLD"}
    other = diff.rename(tmp_path / "other_2010-10-18_diff.xml")
    assert BROKEN[0] in found(full, other)
    assert "of one TLD" in rdexfer("rebuild", full, other, "--out", tmp_path / "out", expect=1).err
    assert found(full, other.rename(tmp_path / "monday_1.xml")) == []
