"""Groups the problems that have one cause, so that a server that is down is listed once."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

from rdexfer.ledger.incidents import IncidentKind
from rdexfer.service.jobs import FAULTS
from rdexfer.service.problems import Alert, Problem

MAX_NAMED = 3
_FAILING_WORK = {*FAULTS, IncidentKind.STORE}
_DEPOSIT_NAME = re.compile(r"(?<![a-z0-9-])[a-z0-9-]+_\d{4}-\d\d-\d\d_\w+")


@dataclass(frozen=True)
class ProblemGroup:
    """One or more problems with the same cause. The first one's message stands for all."""

    problems: list[Problem]

    @property
    def first(self) -> Problem:
        return self.problems[0]

    @property
    def urgent(self) -> bool:
        return any(problem.urgent for problem in self.problems)

    @property
    def kind(self) -> str:
        return ", ".join(dict.fromkeys(problem.kind for problem in self.problems))

    @property
    def alerts(self) -> list[Alert]:
        return list(dict.fromkeys(problem.alert for problem in self.problems))

    @property
    def tlds(self) -> list[str]:
        return sorted({problem.tld for problem in self.problems if problem.tld})

    @property
    def subject(self) -> str:
        """The subjects, with many TLDs as a count: "40 TLDs to escrow, from escrow"."""
        alike: defaultdict[tuple[bool, str], set[str]] = defaultdict(set)
        for problem in self.problems:
            place = _place(problem)
            alike[(False, problem.subject) if place is None else (True, place)].add(problem.subject)
        parts = [
            f"{len(subjects):,} TLDs{place}" if len(subjects) > 1 else min(subjects)
            for (_, place), subjects in alike.items()
        ]
        return first_few(parts)

    def __str__(self) -> str:
        tlds = f" ({first_few(self.tlds)})" if len(self.tlds) > 1 else ""
        alerts = " ".join(f"[{alert}]" for alert in self.alerts)
        return f"{self.kind}: {self.subject}{tlds}: {self.first.message} {alerts}"


def group_by_cause(problems: Iterable[Problem]) -> list[ProblemGroup]:
    """Group the work that fails with the same error, and the problems that differ only in their TLD.

    Each group takes the position of its first problem. Problems about a particular file or upload stay
    apart, because `rdexfer dismiss` needs their subjects.
    """
    groups: defaultdict[Hashable, list[Problem]] = defaultdict(list)
    for position, problem in enumerate(problems):
        key: Hashable = position
        if problem.kind in _FAILING_WORK:
            key = _without_deposit_names(problem.message)
        elif (place := _place(problem)) is not None:
            key = problem.alert, place, problem.message
        groups[key].append(problem)
    return [ProblemGroup(members) for members in groups.values()]


def _place(problem: Problem) -> str | None:
    """Return what follows the TLD in the subject, such as " to escrow", or None if it starts otherwise."""
    first_word, space, rest = problem.subject.partition(" ")
    return space + rest if first_word == problem.tld else None


def _without_deposit_names(message: str) -> str:
    """Remove the name of the file that a failing job was working on, which differs for each TLD."""
    return _DEPOSIT_NAME.sub("", message) if "_" in message else message


def first_few(texts: Sequence[str], separator: str = ", ") -> str:
    """Join the first few of `texts`, and say how many more there are: "a, b, c and 2 more"."""
    listed = separator.join(texts[:MAX_NAMED])
    if len(texts) <= MAX_NAMED:
        return listed
    before_and = " " if separator == ", " else separator
    return f"{listed}{before_and}and {len(texts) - MAX_NAMED:,} more"
