"""The outcome of opening a sealed deposit from the command line."""

from dataclasses import dataclass
from pathlib import Path

from rdexfer.model import codes
from rdexfer.model.findings import Finding
from rdexfer.model.names import DepositName, name_in
from rdexfer.ryde.authenticate import Authenticated
from rdexfer.ryde.unseal import Unsealed


@dataclass
class Opening:
    """How far a sealed deposit could be opened. ICANN's cases rde-01 to rde-03 are marked from this."""

    ryde: Path
    work: Path
    signed: Authenticated | None = None
    unsealed: Unsealed | None = None
    checks: tuple[Finding, ...] = ()  # the findings about its names and its packing
    refusal: Finding | None = None  # the fault of the deposit that kept it closed
    local_error: str | None = None  # the fault on this machine that kept it closed, such as a missing key

    @property
    def name(self) -> DepositName | None:
        """Return the deposit that the file's name stands for, or None if it is misnamed."""
        return name_in(self.ryde.stem)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """Return the findings of the checks and, if the deposit stayed closed, the reason."""
        if self.unsealed:
            return self.checks
        reason = self.local_error or "the deposit was not opened"
        not_run = codes.CHECK_NOT_RUN.finding(f"not run: the remaining checks, because {reason}")
        if self.refusal:
            return (*self.checks, self.refusal, not_run)
        return (*self.checks, not_run)
