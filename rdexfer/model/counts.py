"""What a header counts, and the comparison of its counts with the objects (RFC 9022 sections 5.9 and 8).

Verifying and rebuilding each fill an `Inventory`. These rules then apply to both:

- A count covers the objects of its namespace. After a FULL a registry may change its model, so in a
  DIFF or INCR the XML and CSV counts of one object type add up.
- A profile's substitute for a standard object (section 7) is an object of the standard type. If the
  profile's namespace has only substitutes, its count adds up with those of the standard types. If it
  also has object types of its own, its count covers those, and the substitutes of each type for
  which the header has no other count above zero.
- `rcdn` selects the domains and NNDNs below that name. The RFC says both "in the same and lower
  levels" and "under", so a count may include the name itself or leave it out.
- `registrarId` selects by the sponsor's IANA id, or by the registry's own id for a sponsor without one.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from rdexfer.model.envelope import Count, DepositType, Envelope
from rdexfer.model.namespaces import uri_of
from rdexfer.model.objects import EPP_PARAMS, HEADER, OBJECT_TYPES, POLICY, ObjectType

_TYPES_BY_URI = {uri: kind for kind in OBJECT_TYPES for uri in (kind.xml_uri, kind.csv_uri) if uri}
# These describe the deposit. The RFC's own examples list the header without counting it, and leave the
# policy out; ICANN's table of object types has neither.
EXCUSED_URIS = frozenset({uri_of(HEADER), uri_of(POLICY)})
# Senders differ on whether these are counted.
_OPTIONAL_URIS = EXCUSED_URIS | {EPP_PARAMS.xml_uri}


@dataclass(frozen=True)
class CountMismatch:
    """Counts of the header that the objects contradict."""

    claims: tuple[Count, ...]
    claimed: int
    found: int


@dataclass(frozen=True)
class UncheckedCount:
    """Counts of the header that the objects can neither confirm nor contradict."""

    claims: tuple[Count, ...]
    reason: str


class _Selection(NamedTuple):
    rcdn: str | None = None
    registrar: str | None = None


@dataclass
class _Group:
    """The header's counts that together describe one set of objects."""

    claims: list[Count]
    uris: set[str]  # the standard namespaces of those objects, or a profile's for its own types
    selection: _Selection


def standard_uri(kind: ObjectType, model: str) -> str:
    """Return the namespace under which objects of `kind` in the model "xml" or "csv" are counted."""
    return kind.csv_uri if model == "csv" and kind.csv_uri else kind.xml_uri


def has_rcdn(kind: ObjectType | None) -> bool:
    """Return whether an object's name places it under one RCDN."""
    return kind is not None and kind.is_registered_name


def sponsor_field(kind: ObjectType | None) -> str | None:
    """Return the field with the id of an object's registrar. A registrar counts as its own sponsor."""
    names = {field.name for field in kind.fields} if kind else set()
    if "gurid" not in names:
        return None
    return "clID" if "clID" in names else "id"


def reported(totals: Mapping[str, int], envelope: Envelope) -> dict[str, int]:
    """Return the totals for a report: each namespace in the header, and any other that has objects."""
    claimed = {count.uri: totals.get(count.uri, 0) for count in envelope.counts}
    return claimed | {uri: n for uri, n in totals.items() if uri not in EXCUSED_URIS}


class Inventory:
    """The numbers of a registry's objects, as finely divided as one header needs them."""

    def __init__(self, envelope: Envelope, tld: str | None, *, has_profile_totals: bool = True) -> None:
        """Start an empty inventory for the header in `envelope`.

        `has_profile_totals` is false if only the standard object types were followed through the chain.
        """
        self.rcdns = {claim.rcdn for claim in envelope.counts if claim.rcdn}
        self.gurids: dict[str, str] = {}  # each registrar's IANA id, by the registry's id for it
        self._envelope = envelope
        self._tld = tld
        self._has_profile_totals = has_profile_totals
        # For each profile namespace: the standard namespaces of its substitutes, and itself for other types.
        self._profile: dict[str, set[str]] = {}
        self._totals: Counter[str] = Counter()
        # By standard namespace, RCDN (None for all), whether the name is that RCDN, sponsor and IANA id.
        self._details: Counter[tuple[str, str | None, bool, str | None, str | None]] = Counter()
        # By standard namespace, all the RCDNs that the name is at or below, sponsor and IANA id.
        self._places: Counter[tuple[str, tuple[str, ...], str | None, str | None]] = Counter()

    # Filling

    def declare(self, uri: str, kind: ObjectType | None) -> str:
        """Note that the namespace `uri` has objects of `kind`, and return the namespace to add them to."""
        if uri in _TYPES_BY_URI:
            return uri
        counted_as = kind.xml_uri if kind and kind.xml_uri in _TYPES_BY_URI else uri
        self._profile.setdefault(uri, set()).add(counted_as)
        return counted_as

    def declare_elements(self, tags: Iterable[str], kinds: Mapping[str, ObjectType]) -> None:
        """Declare each element that the schemas allow in <contents>. `kinds` gives known types by tag."""
        for tag in tags:
            self.declare(uri_of(tag), kinds.get(tag))

    def add(self, uri: str, number: int) -> None:
        """Add `number` objects to the total of a namespace."""
        self._totals[uri] += number

    def detailed_uris(self) -> set[str]:
        """Return the namespaces whose objects must also be given to `add_detail`."""
        claims = [claim for claim in self._envelope.counts if claim.rcdn or claim.registrar_id]
        uris = {uri for claim in claims for uri in self._profile.get(claim.uri, {claim.uri})}
        return _in_both_models(uris) & _TYPES_BY_URI.keys()

    def add_detail(
        self, uri: str, name: str, sponsor: str | None, gurid: str | None, number: int = 1
    ) -> None:
        """Note the name and sponsor of objects. Only the name's parent matters, unless it is in `rcdns`."""
        self._details[uri, None, False, sponsor, gurid] += number
        labels, zones = name.split("."), []
        for start in range(len(labels)):
            if (rcdn := ".".join(labels[start:])) in self.rcdns:
                self._details[uri, rcdn, start == 0, sponsor, gurid] += number
                zones.append(rcdn)
        self._places[uri, tuple(zones), sponsor, gurid] += number

    # Asking

    def compare(self, *, whole_registry: bool = True) -> Iterator[CountMismatch | UncheckedCount]:
        """Yield what is wrong with the header's counts, and which of them cannot be checked.

        Without the `whole_registry`, only a count below the number of objects is known to be wrong.
        """
        index = self._index()
        for group in self._groups(self._envelope.counts, self._is_full):
            if reason := self._why_unchecked(group):
                yield UncheckedCount(tuple(group.claims), reason)
            else:
                yield from self._mismatches(group, index, whole_registry)

    def uncounted(self) -> dict[str, int]:
        """Return the totals of the namespaces that have objects and no count in the header."""
        groups = self._groups(self._envelope.counts, self._is_full)
        counted = _OPTIONAL_URIS.union(*(group.uris for group in groups))
        return {uri: number for uri, number in self._totals.items() if number and uri not in counted}

    def outside_selections(self) -> dict[str, int]:
        """Return, by namespace, how many objects are in none of its counts by rcdn or registrarId."""
        selections: dict[str, set[_Selection]] = {}
        for group in self._groups(self._envelope.counts, self._is_full):
            # A count that cannot be checked may cover anything.
            selection = _Selection() if self._why_unchecked(group) else group.selection
            for uri in group.uris:
                selections.setdefault(uri, set()).add(selection)
        outside: Counter[str] = Counter()
        for (uri, zones, sponsor, gurid), number in self._places.items():
            registrars = (None, self._registrar(sponsor, gurid))
            own = {_Selection(zone, registrar) for zone in (None, *zones) for registrar in registrars}
            if uri in selections and own.isdisjoint(selections[uri]):
                outside[uri] += number
        return dict(sorted(outside.items()))

    def true_counts(self, claims: Sequence[Count]) -> list[Count]:
        """Return `claims` corrected for a FULL of these objects. A count that cannot be checked is kept."""
        index = self._index()
        corrected: dict[Count, int] = {}
        for group in self._groups(claims, is_full=True):
            if not self._why_unchecked(group) and any(self._mismatches(group, index, whole_registry=True)):
                shares = self._shares(group, index)
                corrected |= {claim: shares[claim.uri] for claim in group.claims}
        return [replace(claim, value=corrected.get(claim, claim.value)) for claim in claims]

    def totals(self) -> Counter[str]:
        """Return the number of objects by the namespace under which the header counts them."""
        claims = [claim for claim in self._envelope.counts if not (claim.rcdn or claim.registrar_id)]
        totals, index = self._totals.copy(), self._index()
        for group in self._groups(claims, is_full=True):
            for uri in group.uris:
                del totals[uri]
            totals.update(self._shares(group, index))
        return totals

    @property
    def _is_full(self) -> bool:
        return self._envelope.type == DepositType.FULL

    def _groups(self, claims: Sequence[Count], is_full: bool) -> list[_Group]:
        """Join the counts that select alike and cover objects in common."""
        above_zero = {claim.uri for claim in claims if claim.value}
        if not is_full:
            above_zero = _in_both_models(above_zero)
        groups: dict[tuple[_Selection, str], _Group] = {}
        for claim in claims:
            uris = self._profile.get(claim.uri, {claim.uri})
            if claim.uri in uris:
                uris = (uris - above_zero) | {claim.uri}
            selection = self._selection(claim, uris)
            uris = set(uris) if is_full else _in_both_models(uris)
            overlapping = _distinct(groups.get((selection, uri)) for uri in sorted(uris))
            group, *others = *overlapping, _Group([claim], uris, selection)
            for other in others:
                group.claims += other.claims
                group.uris |= other.uris
            groups |= {(selection, uri): group for uri in group.uris}
        return _distinct(groups.values())

    def _selection(self, claim: Count, uris: set[str]) -> _Selection:
        registrar = (claim.registrar_id or "").lstrip("+0") or None
        # Whatever its name, a host or a contact is "related to registrations" in the TLD.
        if claim.rcdn == self._tld and not all(has_rcdn(_TYPES_BY_URI.get(uri)) for uri in uris):
            return _Selection(None, registrar)
        return _Selection(claim.rcdn, registrar)

    def _why_unchecked(self, group: _Group) -> str | None:
        kinds = [_TYPES_BY_URI.get(uri) for uri in group.uris]
        if None in kinds and not self._has_profile_totals and group.uris != {uri_of(HEADER)}:
            return "only a FULL shows how many of these there are"
        if group.selection.rcdn and not all(map(has_rcdn, kinds)):
            return "these objects belong to no one RCDN"
        if group.selection.registrar and not all(map(sponsor_field, kinds)):
            return "these objects have no sponsoring registrar"
        return None

    def _registrar(self, sponsor: str | None, gurid: str | None) -> str | None:
        """Return IANA's id for an accredited registrar, and the registry's own for any other."""
        return gurid or self.gurids.get(sponsor or "") or sponsor or None

    def _index(self) -> "_Index":
        index: _Index = Counter()
        for (uri, rcdn, is_rcdn, sponsor, gurid), number in self._details.items():
            for registrar in {None, self._registrar(sponsor, gurid)}:
                index[uri, _Selection(rcdn, registrar), is_rcdn] += number
        for uri, number in self._totals.items():
            index[uri, _Selection(), False] = number
        return index

    def _mismatches(self, group: _Group, index: "_Index", whole_registry: bool) -> Iterator[CountMismatch]:
        below, with_rcdn = _found(index, group.uris, group.selection)
        wrong = [
            claimed
            for claimed in _sums(group.claims)
            if claimed < below or (whole_registry and claimed not in (below, with_rcdn))
        ]
        yield from (CountMismatch(tuple(group.claims), claimed, below) for claimed in wrong)
        if wrong or not whole_registry:
            return
        # Where a profile's count joins several object types, one may not make up for another.
        for claim in group.claims:
            if claim.uri in _TYPES_BY_URI:
                below, with_rcdn = _found(index, _in_both_models({claim.uri}), group.selection)
                if claim.value > with_rcdn:
                    yield CountMismatch((claim,), claim.value, below)

    def _shares(self, group: _Group, index: "_Index") -> dict[str, int]:
        """Divide a group's objects among its counts, under the standard namespace wherever that has one."""
        shares = dict.fromkeys((claim.uri for claim in group.claims), 0)
        for uri in group.uris:
            owner = uri if uri in shares else next(u for u in shares if uri in self._profile.get(u, ()))
            shares[owner] += index[uri, group.selection, False]
        return shares


# Numbers of objects by namespace, selection, and whether their name is the selected RCDN itself.
_Index = Counter[tuple[str, _Selection, bool]]


def _found(index: _Index, uris: set[str], selection: _Selection) -> tuple[int, int]:
    """Return the number of selected objects, without and with those whose name is the RCDN itself."""
    below = sum(index[uri, selection, False] for uri in uris)
    return below, below + sum(index[uri, selection, True] for uri in uris)


def _sums(claims: list[Count]) -> list[int]:
    """Return what the counts add up to. A namespace that is counted twice must be right both times."""
    values: dict[str, list[int]] = {}
    for claim in claims:
        values.setdefault(claim.uri, []).append(claim.value)
    return sorted({sum(map(min, values.values())), sum(map(max, values.values()))})


def _in_both_models(uris: set[str]) -> set[str]:
    kinds = [_TYPES_BY_URI[uri] for uri in uris if uri in _TYPES_BY_URI]
    return uris | {standard_uri(kind, model) for kind in kinds for model in ("xml", "csv")}


def _distinct(groups: Iterable[_Group | None]) -> list[_Group]:
    return list({id(group): group for group in groups if group}.values())
