"""The public Python API. Every other module is internal, and may change in any release."""

from rdexfer.errors import BadDeposit, ConfigError, RdexferError, Retryable
from rdexfer.model.envelope import Envelope
from rdexfer.model.findings import Finding, Severity
from rdexfer.rebuild import Rebuilt, rebuild
from rdexfer.verify import Options, Report, verify_chain

__all__ = [
    "BadDeposit",
    "ConfigError",
    "Envelope",
    "Finding",
    "Options",
    "RdexferError",
    "Rebuilt",
    "Report",
    "Retryable",
    "Severity",
    "rebuild",
    "verify_chain",
]
