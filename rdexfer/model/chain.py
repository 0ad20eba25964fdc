"""Decides which deposit each DIFF and INCR builds on (RFC 8909 sections 2 and 5.1). No I/O.

`verify`, `rebuild`, the agent and the registry all ask this module, so they cannot disagree. The rules:

1. `prevId` names the nearest earlier deposit with that id, since senders reuse ids.
2. A DIFF builds on the deposit that it names. An INCR builds on the FULL that it names or, if it names
   none, on the newest FULL before it. An INCR never skips a FULL that failed.
3. Only a deposit that passed can be built on. Another revision may replace the named one only if it
   supersedes it or has its id, and does not have an earlier watermark.
4. A deposit *covers* those that passed between its base and itself, and must repeat their changes.
5. A higher revision that passed supersedes a lower one, unless a standing deposit builds on the lower one.
   A deposit is *standing* if it passed and is not superseded.
"""

import datetime as dt
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Generic, Protocol, TypeVar

from rdexfer.model.envelope import DepositType

FULL, DIFF, INCR = DepositType.FULL, DepositType.DIFF, DepositType.INCR
_TYPE_ORDER = {FULL: 0, DIFF: 1, INCR: 2, None: 3}


class Link(Protocol):
    """What the rules need to know of one revision of a deposit.

    The id and the watermark are None if it could not be read. The type is None for a thin or thick file,
    which is no part of any chain.
    """

    @property
    def key(self) -> str: ...
    @property
    def name(self) -> str: ...
    @property
    def date(self) -> dt.date: ...
    @property
    def deposit_type(self) -> DepositType | None: ...
    @property
    def revision(self) -> int: ...
    @property
    def deposit_id(self) -> str | None: ...
    @property
    def prev_id(self) -> str | None: ...
    @property
    def watermark(self) -> dt.datetime | None: ...


L = TypeVar("L", bound=Link)


class Outcome(Enum):
    """What is known of a deposit's verification."""

    PASSED = auto()  # together with all that it builds on
    FAILED = auto()
    UNAVAILABLE = auto()  # it waits for its base, has not been verified yet, or is no longer kept


@dataclass(frozen=True)
class Gap(Generic[L]):
    """The reason why a deposit has no base."""

    deposit: L
    obstacle: L | None = None  # the deposit that it needs and that did not pass; None if that is missing

    @property
    def needs(self) -> str:
        """Name the deposit that is needed."""
        if self.obstacle is not None:
            has_id = self.obstacle.deposit_id
            return f"{self.obstacle.name} (id {has_id})" if has_id else self.obstacle.name
        if self.deposit.prev_id is None:
            return "a FULL" if self.deposit.deposit_type is INCR else "a deposit that no prevId names"
        if self.deposit.deposit_type is INCR:
            return f"the FULL that its prevId {self.deposit.prev_id} leads to"
        return f"the deposit with id {self.deposit.prev_id}"


@dataclass(frozen=True)
class Resolution(Generic[L]):
    """A deposit's place in its chain."""

    bases: tuple[L, ...] = ()  # what it is applied to, oldest first; from a FULL on, unless there is a gap
    covered: tuple[L, ...] = ()  # the deposits whose changes it must repeat
    gap: Gap[L] | None = None  # where the way back to a FULL ends, at this deposit or at one of `bases`


def moment(link: Link) -> dt.datetime:
    """Return the watermark, or the start of the day for a deposit that could not be read."""
    return link.watermark or dt.datetime.combine(link.date, dt.time(), dt.UTC)


def order(link: Link) -> tuple[dt.datetime, int, int]:
    """Return a sort key: oldest first, and deposits with one watermark as FULL, DIFF, INCR."""
    return moment(link), _TYPE_ORDER[link.deposit_type], link.revision


def continues(later: Link, earlier: Link) -> bool:
    """Tell whether `later` is a further DIFF on the date of `earlier` that builds on it, and so no resend."""
    return (
        later.deposit_type is DIFF
        and _date_and_type(later) == _date_and_type(earlier)
        and later.prev_id == earlier.deposit_id
        and later.prev_id != earlier.prev_id
    )


def _date_and_type(link: Link) -> tuple[dt.date, DepositType | None]:
    return link.date, link.deposit_type


class Chain(Generic[L]):
    """All the known deposits of one repository, whether they passed or not.

    `fixed_bases` gives, by key, the deposit that a link is taken to name whatever its prevId says. The
    methods also take a deposit that is not among `links`, such as one that has just arrived.
    """

    def __init__(
        self,
        links: Iterable[L],
        outcome: Callable[[L], Outcome],
        fixed_bases: Mapping[str, str] | None = None,
    ) -> None:
        self.links = sorted((link for link in links if link.deposit_type is not None), key=order)
        self._outcome = outcome
        self.by_key = {link.key: link for link in self.links}
        self._fixed_bases = fixed_bases or {}
        self._fulls = [link for link in self.links if link.deposit_type is FULL]
        self._by_id: defaultdict[str | None, list[L]] = defaultdict(list)
        self._revisions: defaultdict[tuple[dt.date, DepositType | None], list[L]] = defaultdict(list)
        for link in self.links:
            if link.deposit_id is not None:
                self._by_id[link.deposit_id].append(link)
            self._revisions[_date_and_type(link)].append(link)
        self._bases: dict[str, L | Gap[L]] = {}

    def passed(self, link: L) -> bool:
        return self._outcome(link) is Outcome.PASSED

    def resolve(self, link: L, *, afresh: bool = False) -> Resolution[L]:
        """Find what `link` builds on and covers. With `afresh`, its own fixed base is disregarded."""
        bases, gap = self._walk(link, afresh)
        return Resolution(bases, () if gap or not bases else self._covered(link, bases), gap)

    def bases(self, link: L) -> tuple[L, ...]:
        """Return what `link` builds on, oldest first, as far back as there is no gap."""
        return self._walk(link, afresh=False)[0]

    @cached_property
    def standing(self) -> list[L]:
        """The deposits that passed and are not superseded, oldest first."""
        passed = list(filter(self.passed, self.links))
        outranked = {link.key for link in passed if self._is_outranked(link)}
        superseded = set(outranked)
        for link in self._possibly_built_on(outranked):
            if link.key not in outranked and self.passed(link):
                step = link
                while step.deposit_type is not FULL:
                    base = self._base(step)
                    if isinstance(base, Gap) or base.key not in superseded:
                        break
                    superseded.remove(base.key)
                    step = base
        return [link for link in passed if link.key not in superseded]

    def newest(self, until: dt.date = dt.date.max) -> list[L]:
        """Return the standing deposits with the latest watermark up to a date, the best to restore first."""
        return next(self._by_moment(until), [])

    def restorable(self, until: dt.date = dt.date.max) -> Iterator[list[L]]:
        """Yield each complete chain that ends on or before a date, the latest state first."""
        for same_moment in self._by_moment(until):
            for link in same_moment:
                bases, gap = self._walk(link, afresh=False)
                if gap is None:
                    yield [*bases, link]

    def before(self, link: L) -> L | None:
        """Return the newest deposit that passed before `link`, other than its own revisions."""
        earlier = self.links[: bisect_left(self.links, order(link), key=order)]
        others = (other for other in reversed(earlier) if _date_and_type(other) != _date_and_type(link))
        return next(filter(self.passed, others), None)

    def in_verification_order(self) -> list[L]:
        """Return the links oldest first, except that each follows every revision of the one it names."""
        ordered: dict[str, L] = {}
        begun: set[str] = set()

        def place(link: L) -> None:
            if link.key in begun:
                return
            begun.add(link.key)
            for named in self._named_by(link):
                for revision in self._revisions[_date_and_type(named)]:
                    if moment(revision) <= moment(named) and not continues(revision, link):
                        place(revision)
            ordered[link.key] = link

        for link in self.links:
            place(link)
        return list(ordered.values())

    def _possibly_built_on(self, keys: Iterable[str]) -> list[L]:
        """Return every link whose base may have one of `keys`, and maybe others. No base is resolved."""
        revisions = [other for key in keys for other in self._revisions[_date_and_type(self.by_key[key])]]
        if not revisions:
            return []
        ids, revision_keys = {other.deposit_id for other in revisions}, {other.key for other in revisions}
        return [
            link
            for link in self.links
            if link.prev_id in ids
            or link.deposit_type is INCR
            or self._fixed_bases.get(link.key) in revision_keys
        ]

    def _by_moment(self, until: dt.date) -> Iterator[list[L]]:
        """Yield the standing deposits of each watermark, latest first, without those that others extend."""
        moments: defaultdict[dt.datetime, list[L]] = defaultdict(list)
        for link in self.standing:
            if link.date <= until:
                moments[moment(link)].append(link)
        for links in reversed(moments.values()):
            extended = {base.key for link in links for base in self.bases(link)} if links[1:] else set()
            ends = [link for link in links if link.key not in extended] or links
            yield sorted(ends, key=lambda link: (_TYPE_ORDER[link.deposit_type], -link.revision))

    def _walk(self, link: L, afresh: bool) -> tuple[tuple[L, ...], Gap[L] | None]:
        """Follow the bases back from `link` to a FULL, or to a gap."""
        bases: dict[str, L] = {}
        step = link
        while step.deposit_type in (DIFF, INCR):
            base = self._find_base(step, None) if afresh and step is link else self._base(step)
            if not isinstance(base, Gap) and (base.key == link.key or base.key in bases):
                base = Gap(step)  # the ids go round in a circle
            if isinstance(base, Gap):
                return tuple(reversed(bases.values())), base
            bases[base.key] = step = base
        return tuple(reversed(bases.values())), None

    def _base(self, link: L) -> L | Gap[L]:
        if link.key not in self._bases:
            fixed = self.by_key.get(self._fixed_bases.get(link.key, ""))
            self._bases[link.key] = self._find_base(link, fixed)
        return self._bases[link.key]

    def _find_base(self, link: L, fixed: L | None) -> L | Gap[L]:
        if fixed is not None:
            return self._stand_in(fixed, link) or Gap(link, fixed)
        wanted = self._full_of(link) if link.deposit_type is INCR else self._named_by(link)
        base = next(filter(None, (self._stand_in(named, link) for named in wanted)), None)
        if base is None:
            return Gap(link, wanted[0] if wanted else None)
        if link.deposit_type is INCR and (failed := self._failed_full_between(base, link)):
            return Gap(link, failed)
        return base

    def _named_by(self, link: L) -> list[L]:
        """Return the deposits of the one moment that prevId names, the likeliest first (rule 1)."""
        if link.deposit_type is FULL:
            return []
        # A revision of `link` itself has its prevId, and may have that id too.
        candidates = [
            other
            for other in self._by_id.get(link.prev_id, ())
            if _date_and_type(other) != _date_and_type(link) or other.prev_id != link.prev_id
        ]
        if not candidates:
            return []
        # A later deposit is taken only so that the verification can say what is wrong with the watermark.
        earlier = [moment(other) for other in candidates if moment(other) <= moment(link)]
        nearest = max(earlier, default=moment(candidates[0]))
        named = [other for other in candidates if moment(other) == nearest]
        # If one of them builds on another that has the same id, it is the later of the two.
        named = [other for other in named if other.prev_id == other.deposit_id] or named
        return sorted(named, key=lambda other: (other.deposit_type is FULL, other.revision), reverse=True)

    def _full_of(self, incr: L) -> list[L]:
        """Return the FULL that an INCR refers to (rule 2), or nothing if the ids lead to none."""
        if incr.prev_id is None:
            return self._newest_full(moment(incr))
        named = self._named_by(incr)
        if not named or named[0].deposit_type is FULL:
            return named[:1]
        # It names the deposit just before it. A deposit that is missing on the way back may be a newer FULL.
        fulls, step, seen = self._newest_full(moment(named[0])), named[0], {incr.key}
        while fulls and moment(step) > moment(fulls[0]) and (step.deposit_type is DIFF or step.prev_id):
            seen.add(step.key)
            if not (named := self._named_by(step)) or named[0].key in seen:
                return []
            step = named[0]
        return fulls

    def _newest_full(self, until: dt.datetime) -> list[L]:
        return [full for full in self._fulls if full.watermark and full.watermark <= until][-1:]

    def _failed_full_between(self, base: L, incr: L) -> L | None:
        """Return a FULL after `base` that failed and was not corrected. The INCR may really build on it."""
        for full in self._fulls:
            is_before = moment(full) <= moment(incr) if incr.prev_id is None else moment(full) < moment(incr)
            if is_before and moment(full) > moment(base) and self._outcome(full) is Outcome.FAILED:
                revisions = self._revisions[_date_and_type(full)]
                if not any(self.passed(other) and moment(other) >= moment(full) for other in revisions):
                    return full
        return None

    def _stand_in(self, named: L, link: L) -> L | None:
        """Return the revision of `named` that `link` is applied to (rule 3)."""
        revisions = self._revisions[_date_and_type(named)]
        if len(revisions) == 1:  # as nearly always
            return named if named.key != link.key and self.passed(named) else None
        usable = [
            other
            for other in revisions
            if other.key != link.key
            and self.passed(other)
            and (other.revision >= named.revision or other.deposit_id == named.deposit_id)
            and not (continues(other, named) or continues(named, other))
            # The changes since one moment include those since a later one, but not since an earlier one.
            and moment(named) <= moment(other) <= max(moment(named), moment(link))
        ]
        return max(
            usable,
            key=lambda other: (other.revision, moment(other), other.key == named.key),
            default=None,
        )

    def _covered(self, link: L, bases: tuple[L, ...]) -> tuple[L, ...]:
        """Return the deposits between the last of `bases` and `link` (rule 4), each in one revision."""
        base, own = bases[-1], {link.key, *(base.key for base in bases)}
        covered: dict[tuple[dt.datetime, DepositType | None], L] = {}
        for other in self.links[bisect_left(self.links, moment(base), key=moment) :]:
            if moment(other) > moment(link):
                break
            if other.key not in own and self.passed(other) and self._is_between(other, base, link):
                covered[moment(other), other.deposit_type] = other
        return tuple(covered.values())

    def _is_between(self, other: L, base: L, link: L) -> bool:
        """Tell whether all the changes in `other` happened after `base`, and by the time of `link`."""
        if other.deposit_type is FULL:
            return moment(base) < moment(other) < moment(link)
        start = self._base(other)
        if isinstance(start, Gap) or moment(start) < moment(base):
            return False
        if moment(other) == moment(link):
            return (link.deposit_type, other.deposit_type) == (INCR, DIFF) and start.key != link.key
        return moment(other) > moment(base) or start.key == base.key

    def _is_outranked(self, link: L) -> bool:
        """Tell whether a higher revision has passed that `link` does not itself build on (rule 5)."""
        revisions = self._revisions[_date_and_type(link)]
        if len(revisions) == 1:
            return False
        higher = {other.key for other in revisions if other.revision > link.revision and self.passed(other)}
        return bool(higher and higher - {base.key for base in self.bases(link)})
