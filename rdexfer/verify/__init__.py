"""Checks that a registry could be rebuilt from its deposits (RFC 9022 section 8)."""

from rdexfer.verify.chain import verify_chain
from rdexfer.verify.layer import DamagedLayer, layer_is_usable
from rdexfer.verify.report import Options, Report
from rdexfer.verify.steps import verify

__all__ = ["DamagedLayer", "Options", "Report", "layer_is_usable", "verify", "verify_chain"]
