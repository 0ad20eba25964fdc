"""The records that describe an object type and its properties."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from enum import Enum, auto
from functools import cached_property

from rdexfer.model.findings import Code
from rdexfer.model.namespaces import tag, uri_of
from rdexfer.model.objects.paths import parse_paths


class Comparison(Enum):
    """The rule by which two values are the same. An identifier has one of the first three."""

    TOKEN = auto()  # whatever their surrounding or repeated whitespace
    DNS_NAME = auto()  # whatever their case
    NUMBER = auto()  # whatever their leading zeros
    TEXT = auto()  # an xs:normalizedString, in which every space counts
    DATE_TIME = auto()  # the same instant
    BOOLEAN = auto()  # "1" is "true", and "0" is "false"
    IP_ADDRESS = auto()  # the same address
    HEX = auto()  # the same bytes
    BASE64 = auto()  # the same bytes


class XmlValue(Enum):
    """The way in which the XML model gives a property's value."""

    TEXT = auto()  # the element's text, or the attribute's value
    PRESENCE = auto()  # true if the element is there
    MARKUP = auto()  # the whole element


@dataclass(frozen=True)
class ForeignKey:
    """A reference to another object, which the registry must have."""

    kind: str  # the name of that object's type
    field: str  # the identifier by which it is named
    code: Code  # the finding if there is no such object


@dataclass(frozen=True)
class Field:
    """An identifier as the verifier and the replay read it. It is made from a `Property`.

    Only fields reach the verifier's dataset and layers, so a field is never personal data.
    """

    name: str
    xml: str | None  # the element's tag, or "@name" for an attribute of the object
    csv: str | None  # the tag of the CSV field
    form: Comparison = Comparison.TOKEN
    table: str | None = None  # the child CSV file definition that has it, if not the parent
    many: bool = False  # an XML object may have several
    shown: str | None = None  # what findings call it, if not `name`
    refers_to: ForeignKey | None = None
    duplicate: Code | None = None


@dataclass(frozen=True)
class Property:
    """A value of an object, and its place in each model."""

    name: str  # unique within the object type
    xml: str | None  # an XPath from the object's element (see `paths`); None if only CSV has the value
    csv: str | None  # the CSV field, such as "rdeCsv:fRoid"; None if only XML has the value
    form: Comparison = Comparison.TOKEN
    _: KW_ONLY

    # Whether the verifier keeps it, on disk and unencrypted. Never set this for personal data.
    identifier: bool = False
    refers_to: ForeignKey | None = None
    duplicate: Code | None = None  # the finding if two objects have the same value
    shown: str | None = None  # what findings call it, if not `name`

    many: bool = False  # an object may have several values
    table: str | None = None  # the child CSV file definition that has it, if not the parent
    # An XPath for the elements that are the rows of `table`. If one of them contains others, only those are
    # rows, and each has the outer element's values too.
    xml_rows: str | None = None

    xml_value: XmlValue = XmlValue.TEXT
    xml_default: str | None = None  # the schema's value for an attribute that is left out
    csv_index: int | None = None  # the field's `index` attribute
    csv_is_localized: bool | None = None  # the field's `isLoc` attribute, where it tells two properties apart
    may_be_empty: bool = False  # the empty string is a value, and not the same as none

    def __post_init__(self) -> None:
        if (self.refers_to or self.duplicate) and not self.identifier:
            raise ValueError(
                f"{self.name} must be an identifier, since only those are compared across objects"
            )

    def as_field(self) -> Field:
        """Return this identifier with tags in the place of its path and its CSV field's name."""
        xml = None
        for path in parse_paths(self.xml):
            xml = f"@{path.attribute}" if path.attribute else path.steps[-1].tag
        csv = tag(self.csv) if self.csv else None
        many = self.many and xml is not None
        return Field(
            self.name, xml, csv, self.form, self.table, many, self.shown, self.refers_to, self.duplicate
        )

    def respelled(self, spellings: Mapping[str, str]) -> "Property":
        """Return this property in a format that has other local names for some elements and CSV fields."""

        def respell(names: str | None) -> str | None:
            return names and re.sub(r"(?<=:)\w+", lambda local: spellings.get(local[0], local[0]), names)

        return replace(self, xml=respell(self.xml), xml_rows=respell(self.xml_rows), csv=respell(self.csv))


@dataclass(frozen=True)
class CsvTable:
    """What RFC 9022 requires of the CSV file definitions that have one name."""

    name: str
    # The fields that MUST be used. Each entry is a choice, and each choice a set of tags.
    needs: tuple[tuple[frozenset[str], ...], ...]
    filled: frozenset[str] = frozenset()  # fields whose isRequired "MUST equal true"
    for_every_parent: bool = False  # every object has a row, since the XML model requires one
    row_key: tuple[str, ...] = ()  # see `Format.loose_children`


@dataclass(frozen=True)
class ObjectType:
    """A type of object: how it is named, identified and deleted in both models, and what it contains."""

    name: str
    xml_tag: str
    xml_head: str  # the head of its substitution group (section 7)
    csv_uri: str | None = None
    key: tuple[str, ...] = ()  # the first of these fields that has a value identifies the object
    deleted_by: tuple[str, ...] = ()  # the fields by which a delete may name it
    fields: tuple[Field, ...] = ()  # the identifiers among `properties`, unless given
    tables: tuple[CsvTable, ...] = ()  # the parent first; deletes use its name too
    # A field that, together with the last key field, identifies an object whose earlier key fields are
    # empty. The draft of 2013 identifies a host without a ROID by name and sponsor.
    key_qualifier: str | None = None
    _: KW_ONLY
    # In the order of the XML schema. They are left out of `==` and `hash`, which run for each object.
    properties: tuple[Property, ...] = dataclasses.field(default=(), compare=False, repr=False)
    duplicate: Code | None = None  # the finding if a deposit has two objects with the same key
    is_registered_name: bool = False  # its key is a name in a zone, so a header may count it by `rcdn`
    deletes_one: bool = False  # its <delete> element names a single object, not a list

    def __post_init__(self) -> None:
        if not self.fields:
            identifiers = tuple(each.as_field() for each in self.properties if each.identifier)
            object.__setattr__(self, "fields", identifiers)

    @property
    def xml_uri(self) -> str:
        """The namespace of the type's elements in the XML model."""
        return uri_of(self.xml_tag)

    @property
    def xml_delete(self) -> str:
        """The tag of the element that deletes objects of this type."""
        return f"{{{self.xml_uri}}}delete"

    @property
    def label(self) -> str | None:
        """The name of the field by which people know the object."""
        return self.fields[0].name if self.fields else None

    @cached_property
    def by_name(self) -> Mapping[str, Property]:
        """The type's properties by their names."""
        return {each.name: each for each in self.properties}

    def field(self, name: str) -> Field:
        """Return the identifier called `name`, which must exist."""
        return next(field for field in self.fields if field.name == name)

    def table(self, name: str) -> CsvTable | None:
        """Return the CSV table called `name`, if this type has one."""
        return next((table for table in self.tables if table.name == name), None)

    def delete_tag(self, field: Field) -> str:
        """Return the tag of the child of `xml_delete` that names an object by `field`."""
        return f"{{{self.xml_uri}}}{field.name}"
