"""Counts the objects that remain, and makes the header that says so (RFC 9022 section 5.9)."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TypeVar

from lxml import etree

from rdexfer.model.counts import CountMismatch, Inventory, sponsor_field
from rdexfer.model.envelope import Count, Envelope
from rdexfer.model.formats import FORMATS
from rdexfer.model.namespaces import tag, uri_of
from rdexfer.model.objects import HEADER, REGISTRAR
from rdexfer.reader.schemas import SchemaSet
from rdexfer.rebuild.tombstones import Batch
from rdexfer.text import printable

T = TypeVar("T")
SPONSOR_FIELDS = ("clID", "gurid")  # what a count by registrar reads, beside an object's key
_COUNT = tag("rdeHeader:count")


class Tally:
    """Counts the objects of a replay as the header of the chain's last deposit does."""

    def __init__(self, last: Envelope, schemas: SchemaSet | None = None) -> None:
        """Without `schemas`, what a profile's namespace holds is learnt from the objects."""
        self._claims = last.counts
        self.is_itemised = any(claim.rcdn or claim.registrar_id for claim in last.counts)
        self._inventory = Inventory(last, last.tld)
        if schemas:
            self._inventory.declare_elements(schemas.content_tags, schemas.kinds)
        if FORMATS[last.format].has_header:
            self._inventory.add(uri_of(HEADER), 1)

    @property
    def totals(self) -> Counter[str]:
        """Return the number of objects by the namespace under which the header counts them."""
        return self._inventory.totals()

    def add(self, batch: Batch[T], ended: set[int]) -> None:
        """Count the objects of `batch`, except those whose index is in `ended`."""
        kind, inventory = batch.kind, self._inventory
        uri = inventory.declare(batch.uri, kind)
        inventory.add(uri, len(batch.items) - len(ended))
        if not (self.is_itemised and kind.label):
            return
        columns = map(batch.column, (kind.label, sponsor_field(kind) or "clID", "gurid"))
        for index, (name, sponsor, gurid) in enumerate(zip(*columns, strict=True)):
            if index not in ended:
                inventory.add_detail(uri, name, sponsor, gurid)
                if kind is REGISTRAR and sponsor:
                    inventory.gurids[sponsor] = gurid

    def counts(self, uris: Sequence[str]) -> list[Count]:
        """Return the last header's counts, corrected, and a total for each of `uris` that it leaves out."""
        claimed = {claim.uri for claim in self._claims}
        added = (Count(uri, 0) for uri in uris if uri not in claimed)
        return self._inventory.true_counts([*self._claims, *added])

    def differences(self) -> Iterator[str]:
        """Yield a message for each count that the last header has wrong."""
        for result in self._inventory.compare():
            if isinstance(result, CountMismatch):
                first, uris = result.claims[0], dict.fromkeys(claim.uri for claim in result.claims)
                subject = " ".join(filter(None, (*uris, first.rcdn, first.registrar_id)))
                claim = f"the last header counts {result.claimed} objects of {subject}"
                yield printable(f"{claim}, but the chain holds {result.found}")


def set_counts(header: etree._Element, counts: Sequence[Count]) -> None:
    """Replace the counts in a header element."""
    for old in header.findall(_COUNT):
        header.remove(old)
    for count in counts:
        attributes = {"uri": count.uri, "rcdn": count.rcdn, "registrarId": count.registrar_id}
        element = etree.SubElement(header, _COUNT, {name: text for name, text in attributes.items() if text})
        element.text, element.tail = str(count.value), "\n"
    header.extend(header.findall(tag("rdeHeader:contentTag")))  # it follows the counts
