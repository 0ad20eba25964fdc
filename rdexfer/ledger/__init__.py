"""Durable state. Each module holds the queries of one table, and takes the connection to run them on."""

from rdexfer.ledger.database import Busy, Ledger
from rdexfer.ledger.deposits import Deposit, State

__all__ = ["Busy", "Deposit", "Ledger", "State"]
