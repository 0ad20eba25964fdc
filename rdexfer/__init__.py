"""Registry data escrow, both ends."""

__version__ = "1.0.0"
