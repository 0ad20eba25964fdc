"""A comparison from start to end: verify and replay both sides, spool their objects, and join them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from rdexfer.compare import reasons
from rdexfer.compare.differences import ObjectDifference, pair
from rdexfer.compare.extras import ExtrasWriter, required_fields
from rdexfer.compare.lines import LineRules
from rdexfer.compare.references import gurid_name, index_hosts, read_registrars, registrar_names
from rdexfer.compare.spool import LineSpool, find_unmatched, read_unmatched
from rdexfer.errors import BadDeposit, ConfigError
from rdexfer.model.objects import OBJECT_TYPES
from rdexfer.progress import Progress, no_progress
from rdexfer.reader.records import trim
from rdexfer.rebuild.chain import NOT_REBUILT, UNUSABLE
from rdexfer.rebuild.state import EVERYTHING, RegistryState, registry_state
from rdexfer.verify import Options
from rdexfer.verify.run import VerifyRun

JOIN_MEMORY_MB = 384
SIDES = ("OLD", "NEW")


class UnusableSide(ConfigError):
    """One side gives no state to compare. It is not a `BadDeposit`, whose status means "they differ"."""


@dataclass(frozen=True)
class ComparedSide:
    """One of the two states, and its objects in scratch."""

    state: RegistryState
    spool: LineSpool


@dataclass(frozen=True)
class ComparisonResult:
    """The outcome of `compare`. It can be read only inside that context."""

    old: ComparedSide
    new: ComparedSide
    not_compared: Mapping[str, str]  # the reason for each part of the registry that was left out
    unmatched: Path

    @property
    def differ(self) -> bool:
        return self.unmatched.stat().st_size > 0

    @property
    def undecided(self) -> list[str]:
        """The parts that were not compared, and in which the states may differ."""
        return [what for what, reason in self.not_compared.items() if reasons.may_hide_difference(reason)]

    @property
    def same(self) -> bool:
        """Whether there is no difference, and none can be hidden in what was not compared."""
        return not self.differ and not self.undecided

    def differences(self, *, with_values: bool = False) -> Iterator[ObjectDifference]:
        """Yield the objects that differ, in the order of their types and keys."""
        return pair(read_unmatched(self.unmatched, self.old.spool, self.new.spool), with_values)


@contextmanager
def compare(
    old: Path,
    new: Path,
    options: Options,
    *,
    ignore_roids: bool = False,
    by_gurid: bool = False,
    force: bool = False,
    progress: Progress = no_progress,
) -> Iterator[ComparisonResult]:
    """Compare two states, each a FULL deposit or a folder with a chain.

    Raises `UnusableSide` if one of them cannot be read, or fails verification without `force`.
    """
    with ExitStack() as stack:
        states = []
        for name, path in zip(SIDES, (old, new), strict=True):
            with _reading(name):
                opening = registry_state([path], options, force=force, progress=progress)
                states.append(stack.enter_context(opening))
        not_compared: dict[str, str] = {}
        if force and any(state.warnings for state in states):
            not_compared["whatever the schemas do not allow, and rows without a parent"] = "a side was forced"
        rules = _rules(states, ignore_roids, by_gurid, not_compared)
        sides = [ComparedSide(state, LineSpool(state.work)) for state in states]
        has_profile_tables = any(each.is_whole_table for state in states for each in state.uncovered_csv())
        for name, side, own_rules in zip(SIDES, sides, rules, strict=True):
            with _reading(name):
                not_compared |= _spool(side, own_rules, has_profile_tables)
        not_compared |= _unlike_requirements(states[0], states[1])
        limited = replace(states[0].options, memory_mb=min(options.memory_mb, JOIN_MEMORY_MB))
        job = VerifyRun(old, limited, states[0].work)
        unmatched = find_unmatched(sides[0].spool, sides[1].spool, job, progress)
        yield ComparisonResult(sides[0], sides[1], dict(sorted(not_compared.items())), unmatched)


@contextmanager
def _reading(side: str) -> Iterator[None]:
    try:
        yield
    except BadDeposit as error:
        cause = str(error).removeprefix(f"{UNUSABLE}, because ").removeprefix(f"{NOT_REBUILT}, because ")
        raise UnusableSide(f"nothing was compared, because {side} cannot be used: {cause}") from error


def _rules(
    states: Sequence[RegistryState], ignore_roids: bool, by_gurid: bool, not_compared: dict[str, str]
) -> list[LineRules]:
    """Return the rules for each side, and add what they leave out to `not_compared`."""
    old_csv, new_csv = (frozenset(kind.name for kind in OBJECT_TYPES if s.has_csv(kind)) for s in states)
    registrars, hosts = [], []
    for name, state in zip(SIDES, states, strict=True):
        with _reading(name):
            # In the XML model this takes a pass over the whole deposit, and GURIDs refer to nothing.
            uses_gurids = any(
                state.has_csv(kind, "gurid") for kind in OBJECT_TYPES if "gurid" in kind.by_name
            )
            registrars.append(read_registrars(state) if by_gurid or uses_gurids else None)
            hosts.append(index_hosts(state))
    if ignore_roids:
        not_compared["ROIDs"] = reasons.IGNORED_ROIDS
    if by_gurid:
        not_compared["registrar ids"] = reasons.MATCHED_BY_GURID
    elif any(not id for side in registrars for id, _ in side or ()):
        by_gurid = True
        not_compared["registrar ids"] = reasons.REGISTRAR_WITHOUT_ID
    across_models = old_csv ^ new_csv
    only_in_xml = frozenset(
        (kind.name, each.name)
        for kind in OBJECT_TYPES
        for each in kind.properties
        if kind.name in across_models
        and each.csv is None
        and not any(state.has_csv(kind, each.name) for state in states)
    )
    rules = []
    for name, state, known, index in zip(SIDES, states, registrars, hosts, strict=True):
        with _reading(name):
            pairs = read_registrars(state) if known is None and by_gurid else known or []
        names = registrar_names(pairs, by_gurid)
        gurids = {id: gurid_name(gurid) for id, gurid in pairs}
        rules.append(
            LineRules(
                ignore_roids, by_gurid, old_csv | new_csv, across_models, only_in_xml, names, gurids, index
            )
        )
    return rules


def _unlike_requirements(old: RegistryState, new: RegistryState) -> dict[str, str]:
    """List `isRequired` as not compared, unless it is the same in every field that both sides have."""
    before, after = required_fields(old), required_fields(new)
    if before and after:
        is_alike = all(after.get(field, stated) == stated for field, stated in before.items())
    else:
        is_alike = all(stated is None for stated in (before | after).values())
    return {} if is_alike else {"isRequired of CSV fields": reasons.STATED_DIFFERENTLY}


def _spool(side: ComparedSide, rules: LineRules, has_profile_tables: bool) -> dict[str, str]:
    """Write the lines of all the side's objects, and return the reason for whatever they leave out."""
    extras = ExtrasWriter(side.state, rules, side.spool, has_profile_tables)
    not_compared: dict[str, str] = {}
    with side.spool.writing():
        with closing(side.state.map(EVERYTHING, rules, trim, on_other=extras.add_member)) as results:
            for packed, left_out in results:
                side.spool.add(packed)
                not_compared |= left_out
        extras.add_uncovered_csv()
    return not_compared | extras.not_compared
