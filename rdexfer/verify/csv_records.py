"""The former name of `csv_spools`, by which `rdexfer.compare` imports these."""

from rdexfer.verify.csv_spools import ESCAPES, escape

__all__ = ["ESCAPES", "escape"]
