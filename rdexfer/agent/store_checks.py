"""The daemon's store checks."""

from collections.abc import Iterable

from rdexfer.context import AgentContext
from rdexfer.service.jobs import Job


def jobs(context: AgentContext) -> Iterable[Job]:
    """Return the jobs that are due."""
    return ()
