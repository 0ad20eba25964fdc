"""Replays a FULL deposit and its DIFFs or INCR into one FULL deposit. docs/rebuild.md has the rules."""

from rdexfer.rebuild.entry import rebuild
from rdexfer.rebuild.steps import Rebuilt

__all__ = ["Rebuilt", "rebuild"]
