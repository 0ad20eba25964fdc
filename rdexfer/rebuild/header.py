"""Counts the objects that remain, and makes the header that says so (RFC 9022 section 5.9)."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from lxml import etree

from rdexfer.model.envelope import Count, Envelope
from rdexfer.model.formats import FORMATS
from rdexfer.model.namespaces import tag, uri_of
from rdexfer.model.objects import DOMAIN, HEADER, NNDN, OBJECT_TYPES, REGISTRAR, Comparison, ObjectType
from rdexfer.rebuild.tombstones import Batch, comparable
from rdexfer.text import printable

T = TypeVar("T")
Part = tuple[str, str | None, str | None]  # a namespace, an RCDN and a registrar's id
_COUNT = tag("rdeHeader:count")


class Tally:
    def __init__(self, last: Envelope) -> None:
        """The header of the chain's `last` deposit says what is to be counted."""
        self.totals = Counter({uri_of(HEADER): 1} if FORMATS[last.format].has_header else {})
        self._last = last
        self._claimed = {claim.uri for claim in last.counts}
        self._rcdns = {claim.rcdn for claim in last.counts}
        self._itemised = any(claim.rcdn or claim.registrar_id for claim in last.counts)
        self._kinds = {uri: kind for kind in OBJECT_TYPES for uri in (kind.xml_uri, kind.csv_uri) if uri}
        # By namespace, an RCDN that the name lies under (or None), and the sponsor's id and GURID.
        self._groups: Counter[tuple[str, str | None, str, str]] = Counter()
        self._gurids: dict[str, str] = {}

    def add(self, batch: Batch[T], ended: set[int]) -> None:
        kind, uri = batch.kind, batch.uri
        if kind in OBJECT_TYPES and uri not in self._kinds:
            # A profile's substitute counts as what it stands for, unless the header counts it apart.
            uri = uri if uri in self._claimed else kind.xml_uri
            self._kinds[uri] = kind
        self.totals[uri] += len(batch.items) - len(ended)
        if not (self._itemised and kind in OBJECT_TYPES and kind.label):
            return
        columns = map(batch.column, (kind.label, "id" if kind is REGISTRAR else "clID", "gurid"))
        for index, (name, sponsor, gurid) in enumerate(zip(*columns, strict=True)):
            if index not in ended:
                self._groups.update((uri, rcdn, sponsor, gurid) for rcdn in (None, *self._rcdns_above(name)))
                if kind is REGISTRAR:
                    self._gurids[sponsor] = gurid

    def counts(self, uris: Sequence[str]) -> list[Count]:
        """The last header's counts made true, and a total for each of `uris` that it leaves out."""
        parts = self._parts()
        claims = [*self._last.counts, *(Count(uri, 0) for uri in uris if uri not in self._claimed)]
        values = (self._value(claim, parts) for claim in claims)
        return [
            c if value is None else replace(c, value=value) for c, value in zip(claims, values, strict=True)
        ]

    def differences(self) -> Iterator[str]:
        """Where the last header is wrong. A kind's namespaces add up, since a registry may change model."""
        parts = self._parts()
        groups: dict[tuple[ObjectType | str, str | None, str | None], dict[str, Count]] = {}
        for claim in self._last.counts:
            subject = self._kinds.get(claim.uri, claim.uri)
            groups.setdefault((subject, claim.rcdn, claim.registrar_id), {})[claim.uri] = claim
        for (subject, rcdn, registrar_id), claims in groups.items():
            uris = {*claims, *(uri for uri, kind in self._kinds.items() if kind is subject)}
            values = [self._value(Count(uri, 0, rcdn, registrar_id), parts) for uri in uris]
            claimed, found = sum(claim.value for claim in claims.values()), sum(filter(None, values))
            if None not in values and claimed != found:
                what = " ".join(filter(None, (*claims, rcdn, registrar_id)))
                yield printable(
                    f"the last header counts {claimed} objects of {what}, but the chain holds {found}"
                )

    def _rcdns_above(self, name: str) -> list[str]:
        labels = name.split(".")
        return [rcdn for start in range(1, len(labels)) if (rcdn := ".".join(labels[start:])) in self._rcdns]

    def _parts(self) -> Counter[Part]:
        parts: Counter[Part] = Counter()
        for (uri, rcdn, sponsor, gurid), objects in self._groups.items():
            parts[uri, rcdn, None] += objects
            # The id is IANA's for an accredited registrar, and the registry's own for any other.
            parts[uri, rcdn, gurid or self._gurids.get(sponsor) or sponsor] += objects
        return parts

    def _value(self, claim: Count, parts: Counter[Part]) -> int | None:
        """None where nothing in the objects says which of them are meant."""
        kind = self._kinds.get(claim.uri)
        registered = kind in (DOMAIN, NNDN)
        # Whatever its name, any other object is "related to registrations" in the TLD.
        rcdn = None if claim.rcdn == self._last.tld and not registered else claim.rcdn
        registrar = comparable([claim.registrar_id], Comparison.NUMBER)[0] if claim.registrar_id else None
        if rcdn is None and registrar is None:
            return self.totals[claim.uri]
        sponsored = kind is not None and any(field.name == "gurid" for field in kind.fields)
        if (rcdn and not registered) or (registrar and not sponsored):
            return None
        return parts[claim.uri, rcdn, registrar]


def set_counts(header: etree._Element, counts: Sequence[Count]) -> None:
    for old in header.findall(_COUNT):
        header.remove(old)
    for count in counts:
        attributes = {"uri": count.uri, "rcdn": count.rcdn, "registrarId": count.registrar_id}
        element = etree.SubElement(header, _COUNT, {name: text for name, text in attributes.items() if text})
        element.text, element.tail = str(count.value), "\n"
    header.extend(header.findall(tag("rdeHeader:contentTag")))  # it follows the counts
