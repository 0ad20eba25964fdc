"""The 15 cases of ICANN's StandardRDE suite (RST v2026.05). model/codes.py says which codes fail each."""

from dataclasses import dataclass

from rdexfer.model.codes import all_codes

PROFILE = "icann-rst"
_CODES = all_codes().values()


@dataclass(frozen=True)
class Case:
    """One of ICANN's test cases, with the names of the finding codes that fail it."""

    id: str
    title: str
    codes: tuple[str, ...]


def _case(number: int, title: str) -> Case:
    return Case(f"rde-{number:02}", title, tuple(code.name for code in _CODES if code.rst_case == number))


CASES = (
    FILE_NAME := _case(1, "File name"),
    SIGNATURE := _case(2, "Signature"),
    DECRYPTION := _case(3, "Decryption"),
    SYNTAX := _case(4, "XML and CSV syntax"),
    OBJECT_TYPES := _case(5, "Object types"),
    COUNTS := _case(6, "Counts"),
    DOMAINS := _case(7, "Domains"),
    HOSTS := _case(8, "Hosts"),
    CONTACTS := _case(9, "Contacts"),
    REGISTRARS := _case(10, "Registrars"),
    IDN_TABLES := _case(11, "IDN tables"),
    NNDNS := _case(12, "NNDNs"),
    EPP_PARAMETERS := _case(13, "EPP parameters"),
    POLICIES := _case(14, "Policy objects"),
    IS_REQUIRED := _case(15, "isRequired on fRegistrant"),
)

# The codes that end ICANN's run.
CRITICAL = tuple(code.name for code in _CODES if code.rst_critical)

# For each code of ours that is finer than ICANN's, ICANN's code for the same fault.
ICANN_ALIASES = {code.name: code.rst_alias.name for code in _CODES if code.rst_alias}
