"""Compares the ledger with the archive."""

from rdexfer.context import AgentContext


def require_current(context: AgentContext, tld: str, *, locked: bool = False) -> None:
    """Bring the ledger up to date with the archive. `locked` says that the caller has the TLD's lock."""
