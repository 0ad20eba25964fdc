"""The result codes of a DVFN. ICANN's draft asks for four digits and leaves their meaning to the agent."""

from rdexfer.model.codes import all_codes

UNLISTED = 4000  # for a stored finding whose code this version does not know
RESULT_CODES = {name: code.result_code for name, code in all_codes().items()}


def result_code(finding_code: str) -> int:
    """Return the number that stands for a finding code in a notice to ICANN."""
    return RESULT_CODES.get(finding_code, UNLISTED)
