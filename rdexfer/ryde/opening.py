"""The outcome of opening a sealed deposit."""

from dataclasses import dataclass
from pathlib import Path

from rdexfer.model import codes
from rdexfer.model.findings import Finding
from rdexfer.model.names import DepositName, name_in
from rdexfer.ryde.authenticate import Authenticated
from rdexfer.ryde.unseal import Unsealed


@dataclass
class Opening:
    """How far a sealed deposit could be opened."""

    ryde: Path
    work: Path
    signed: Authenticated | None = None
    unsealed: Unsealed | None = None
    refusal: Finding | None = None  # the deposit's fault
    obstacle: str | None = None  # ours, such as a key that we lack

    @property
    def name(self) -> DepositName | None:
        return name_in(self.ryde.stem)

    @property
    def findings(self) -> tuple[Finding, ...]:
        if self.unsealed:
            return self.unsealed.findings
        reason = self.obstacle or "the deposit was not opened"
        not_run = codes.CHECK_NOT_RUN.finding(f"not run: the remaining checks, because {reason}")
        return (self.refusal, not_run) if self.refusal else (not_run,)
