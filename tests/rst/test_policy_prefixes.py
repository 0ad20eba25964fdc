"""A policy with an undeclared prefix gets a remark, and fails no case: ICANN's cases do not mention it."""

from pathlib import Path

import pytest

from rdexfer.model.policy import Policy
from rdexfer.rst import cases, declarations
from rdexfer.rst.case_results import CaseResults
from rdexfer.verify import Report
from tests.rst.deposits import Deposit, failures, policy, statuses


@pytest.mark.parametrize(("element", "status"), [("rdeDom:crDate", "passed"), ("other:crDate", "partly run")])
def test_an_undeclared_prefix_fails_no_case(tmp_path, element, status):
    result = Deposit(tmp_path).add(policy(element)).verify(expect=0)
    assert (failures(result), statuses(result)[14]) == (set(), status)


@pytest.mark.parametrize(
    ("element", "assumed", "remarked"),
    [("rdeDom:crDate", True, True), ("rdeDomain:crDate", False, False), ("child::crDate", True, False)],
)
def test_the_remark(element, assumed, remarked):
    results = CaseResults(Report(Path("full.xml"), None, {}, []))
    declarations.remark_on_prefixes(results, [Policy("//domain", element, (), assumed)])
    [case] = (case for case in results.report({}).cases if case.id == cases.POLICIES.id)
    assert (case.status, "not declared" in "".join(case.reasons)) == ("passed", remarked)
