"""RFC 8909 section 2: a deposit repeats the changes of the deposits between its base and itself."""

import pytest

from rdexfer.api import BadDeposit, Options, Severity, rebuild, verify_chain
from tests.support.world import rdexfer
from tests.verify.model import contact, domain, edit, found, host, registrar, write

both_models = pytest.mark.parametrize("model", ["xml", "csv"])
A, B, NS = domain("a.test"), domain("b.test"), host("ns.other.example", "H1-T")
STATE = [registrar(), registrar("reg2", "22"), contact("con1"), NS, A, B]
MOVED = domain("a.test", clID="reg2")
OMITTED = "RDE_CHANGE_OMITTED"


def later(folder, model, day, objects, total=STATE, type="DIFF", **more):
    return write(folder, objects, model, type=type, day=day, total=total, **more)


@both_models
@pytest.mark.parametrize("how", [{"type": "INCR"}, {"prev": 0}], ids=["INCR", "DIFF that skips"])
def test_a_change_that_is_left_out_is_named(tmp_path, model, how):
    earlier = write(tmp_path, STATE, model), later(tmp_path, model, 1, [MOVED])
    assert found(*earlier, later(tmp_path, model, 2, [B, MOVED], **how)) == []
    forgetful = later(tmp_path, model, 2, [B], **how)
    assert found(*earlier, forgetful) == [(OMITTED, "domain a.test")]
    lenient = Options(severities={OMITTED: Severity.WARNING})
    assert all(report.ok for report in verify_chain([*earlier, forgetful], lenient))


@pytest.mark.parametrize("delete", [("host", "roid", "H1-T"), ("host", "name", "NS.other.example")])
def test_a_delete_that_is_left_out_is_named_and_either_identifier_repeats_it(tmp_path, delete):
    rest = [each for each in STATE if each is not NS]
    earlier = write(tmp_path, STATE), later(tmp_path, "xml", 1, [], rest, deletes=[delete])
    assert found(*earlier, later(tmp_path, "xml", 2, [], type="INCR")) == [(OMITTED, "host ns.other.example")]
    repeated = later(tmp_path, "xml", 2, [], rest, "INCR", deletes=[("host", "roid", "H1-T")])
    assert found(*earlier, repeated) == []


@both_models
def test_an_object_that_came_and_went_may_be_left_out(tmp_path, model):
    came = later(tmp_path, model, 1, [domain("c.test")], [*STATE, domain("c.test")])
    assert found(write(tmp_path, STATE, model), came, later(tmp_path, model, 2, [], type="INCR")) == []


@both_models
def test_a_full_that_is_skipped_shows_changes_too(tmp_path, model):
    fulls = write(tmp_path, STATE, model), write(tmp_path, [*STATE[:-2], MOVED, B], model, day=1)
    assert found(*fulls, later(tmp_path, model, 2, [MOVED], prev=0)) == []
    assert found(*fulls, later(tmp_path, model, 2, [B], prev=0)) == [(OMITTED, "domain a.test")]


def test_a_resend_takes_the_place_of_its_lower_revision(tmp_path):
    (again := tmp_path / "again").mkdir()
    resend = edit(later(again, "xml", 1, [MOVED]), 'id="id1"', 'id="id1" resend="1"')
    files = write(tmp_path, STATE), later(tmp_path, "xml", 1, [B]), resend, later(tmp_path, "xml", 2, [])
    assert found(*files) == []


def test_a_diff_on_a_failed_base_is_told_so(tmp_path):
    full = write(tmp_path, [*STATE, domain("c.test", clID="gone")])
    diff = later(tmp_path, "xml", 1, [domain("c.test")], [*STATE, domain("c.test")])
    codes = {finding.code for finding in verify_chain([full, diff])[1].findings}
    assert codes == {"RDE_BASE_NOT_ACCEPTED", "RDE_CHECK_NOT_RUN"}
    assert f"{diff}: NOT VERIFIED" in rdexfer("verify", full, diff, expect=1).out


@pytest.mark.parametrize("type", ["FULL", "DIFF"])
@pytest.mark.parametrize("first", ["tld", "registrar", "ppsp", "reseller"])
def test_a_chain_is_of_one_repository(tmp_path, first, type):
    def of(file, element, value):
        return edit(
            file, "<rdeHeader:tld>test</rdeHeader:tld>", f"<rdeHeader:{element}>{value}</rdeHeader:{element}>"
        )

    full = of(write(tmp_path, STATE), first, "test" if first == "tld" else "111")
    second = of(later(tmp_path, "xml", 1, STATE, type=type), "registrar", "222")
    assert found(full, second) == [("RDE_CHAIN_BROKEN", "deposit")]
    with pytest.raises(BadDeposit, match="one repository"):
        rebuild([full, second], tmp_path / "out")


def test_two_different_files_cannot_be_one_revision(tmp_path):
    (other := tmp_path / "other").mkdir()
    reports = verify_chain([write(tmp_path, STATE), write(other, STATE[:-1])])
    assert [report.findings[0].code for report in reports] == ["RDE_REVISION_CONFLICT"] * 2
