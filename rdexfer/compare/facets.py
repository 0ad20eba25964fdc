"""Divides an object's properties into the parts that are compared, which are the same in both models."""

from dataclasses import dataclass

from rdexfer.model.objects import OBJECT_TYPES, ObjectType, Property

# A property that only the CSV model has, and the one that says the same in both models.
ALTERNATIVES = {"hostObj": "hostRoid", "clID": "gurid"}

# The models spread these tables' values over rows in different ways, so each is compared in parts.
# A part has the rows in which its first property has a value.
_PARTS = {
    "domainStatuses": (("status", "statusDescription", "lang"), ("rgpStatus", "statusDescription", "lang")),
    "domainNameServersAddresses": (("hostName",), ("addr", "addrVersion", "hostName")),
}
_OUTSIDE_ITS_ROWS = {"maxSigLife"}  # one value for all of a domain's keys


@dataclass(frozen=True)
class Facet:
    """One property of the parent row, or a set of child rows."""

    name: str
    properties: tuple[Property, ...]
    has_rows: bool = False
    needs_first: bool = False  # a row belongs to it only if it has the first property


def _facets(kind: ObjectType) -> tuple[Facet, ...]:
    facets: dict[str, Facet] = {}
    compared = [each for each in kind.properties if each.xml or each.name not in ALTERNATIVES.values()]
    for each in compared:
        if each.table in _PARTS:
            for names in _PARTS[each.table]:
                facets[names[0]] = Facet(names[0], tuple(map(kind.by_name.__getitem__, names)), True, True)
        elif each.table is None or each.name in _OUTSIDE_ITS_ROWS:
            facets[each.name] = Facet(each.name, (each,), each.many)
        else:
            earlier = facets[each.table].properties if each.table in facets else ()
            facets[each.table] = Facet(each.table, (*earlier, each), True)
    return tuple(facets.values())


FACETS = {kind.name: _facets(kind) for kind in OBJECT_TYPES}
