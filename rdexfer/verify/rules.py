"""The references and unique values that the verifier checks, taken from the table in `model.objects`."""

from dataclasses import dataclass

from rdexfer.model.findings import Code
from rdexfer.model.formats import Format
from rdexfer.model.objects import ObjectType


@dataclass(frozen=True)
class Reference:
    """Each value of `field` must be the `target_field` of some `target`."""

    kind: ObjectType
    field: str
    target: ObjectType
    target_field: str
    code: Code


@dataclass(frozen=True)
class Unique:
    """No two objects of the type `kind` may have the same value of `field`."""

    kind: ObjectType
    field: str  # "key" for what identifies the object
    code: Code


def references_in(format: Format) -> list[Reference]:
    """Return the references between the object types that `format` has."""
    kinds = {kind.name: kind for kind in format.kinds}
    return [
        Reference(kind, field.name, kinds[link.kind], link.field, link.code)
        for kind in format.kinds
        for field in kind.fields
        if (link := field.refers_to) and link.kind in kinds
    ]


def uniques_in(format: Format) -> list[Unique]:
    """Return the keys and the other fields that must be unique in `format`."""
    rules = []
    for kind in format.kinds:
        if kind.duplicate:
            rules.append(Unique(kind, "key", kind.duplicate))
        rules += [Unique(kind, field.name, field.duplicate) for field in kind.fields if field.duplicate]
    return rules
