"""The profile and the ordinary verifier's value rules, side by side."""

import pytest

from rdexfer.rst import contents
from tests.rst.deposits import Deposit


def problems(deposit):
    return sorted((f["code"], f["severity"]) for f in deposit["findings"] if f["severity"] != "info")


@pytest.mark.parametrize("model", ["xml", "csv"])
def test_a_fault_is_reported_once_and_a_warning_stays_one(tmp_path, model):
    deposit = Deposit(tmp_path, model)
    deposit.set("contact:cc", "contactPostal fCc", "ZZ").set("rdeDomain:exDate", "domain fExDate", None)
    deposit.set("rdeRegistrar:cc", "registrar fCc", "ZZ").set("rdeRegistrar:voice", "registrar fVoice", None)
    assert problems(deposit.verify()) == [
        ("RDE_CONTACT_HAS_INVALID_CC", "error"),
        ("RDE_COUNTRY_CODE_UNKNOWN", "warning"),
        ("RDE_DOMAIN_HAS_MISSING_EXDATE", "error"),
        ("RDE_REGISTRAR_HAS_NO_ABUSE_CONTACT", "warning"),
    ]


@pytest.mark.parametrize("model", ["xml", "csv"])
def test_a_registrar_without_its_abuse_email_fails_no_case(tmp_path, model):
    result = Deposit(tmp_path, model).set("rdeRegistrar:email", "registrar fEmail", None).verify(expect=0)
    assert problems(result) == [("RDE_REGISTRAR_HAS_NO_ABUSE_CONTACT", "warning")]
    assert "failed" not in {case["status"] for case in result["cases"]}


def test_the_xml_is_read_once(tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "scan_xml", lambda *_: pytest.fail("the XML was read again"))
    assert problems(Deposit(tmp_path).verify(expect=0)) == []
