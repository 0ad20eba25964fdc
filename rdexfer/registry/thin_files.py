"""Makes each week's thin file from a TLD's exports (Specification 4, section 3.1)."""

from collections.abc import Iterable
from datetime import date

from rdexfer.config import RegistryConfig
from rdexfer.context import RegistryContext
from rdexfer.ledger.exports import Export


def make_due(context: RegistryContext, tld: str) -> bool:
    """Write the thin file that is due, and return whether one was written. The caller has the TLD's lock."""
    return False


def planned(config: RegistryConfig, tld: str, exports: Iterable[Export]) -> list[date]:
    """Return the dates for which a thin file would be made from `exports`, if they prove valid."""
    return []


def needed_exports(context: RegistryContext, tld: str) -> set[str]:
    """Return the paths of the exports from which a thin file may still have to be made."""
    return set()
