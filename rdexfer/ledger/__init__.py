"""Durable state. Every query is a named function in this package, and takes the connection to run on."""

from rdexfer.ledger.database import Busy, Ledger
from rdexfer.ledger.deposits import Deposit
from rdexfer.ledger.received_deposits import ReceivedDeposit
from rdexfer.ledger.sent_deposits import SentDeposit
from rdexfer.ledger.states import ReceivedState, SentState

__all__ = ["Busy", "Deposit", "Ledger", "ReceivedDeposit", "ReceivedState", "SentDeposit", "SentState"]
