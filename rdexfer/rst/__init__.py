"""The profile icann-rst: the escrow cases of ICANN's Registry System Testing. See docs/rst.md."""

from rdexfer.rst.case_results import RstReport
from rdexfer.rst.lists import Lists, list_files
from rdexfer.rst.suite import Suite

__all__ = ["Lists", "RstReport", "Suite", "list_files"]
