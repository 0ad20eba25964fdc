"""Object types that a profile adds (RFC 9022 section 7), and what identifies their objects.

No standard says what the key of such a type is. reader/profile_types.py derives it from the schemas for
the XML model, and relations.py from the file definitions for the CSV model.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum

from rdexfer.model import codes
from rdexfer.model.findings import Finding
from rdexfer.model.keys import SEPARATOR, compound
from rdexfer.model.namespaces import local_name
from rdexfer.model.objects import OBJECT_TYPES, Comparison, ObjectType

KEY = "key"
# The fields for other sets of properties by which a delete may name an object.
ALIASES = ("alias1", "alias2", "alias3")
WHOLE = "."  # in place of a property: the object's whole content

_DNS_NAME_TAGS = {
    tag
    for kind in OBJECT_TYPES
    for field in kind.fields
    if field.form is Comparison.DNS_NAME
    for tag in (field.xml, field.csv)
}


class KeySource(IntEnum):
    """What shows a type's key, from the weakest evidence to the strongest."""

    GUESS = 0
    DELETES = 1  # the properties that its deletes give
    DECLARATION = 2  # an xs:key, or the `parent` fields of a child table
    OPERATOR = 3


@dataclass(frozen=True, kw_only=True)
class ProfileType(ObjectType):
    """An object type that a profile adds. Its `name` is unique, and includes its namespace.

    A property is a child element or attribute by its local name, or a CSV field. The type's fields
    (`KEY` and `ALIASES`) each stand for a sorted tuple of properties.
    """

    short_name: str  # the element's local name, or the table's name
    comparisons: Mapping[str, Comparison]  # how each of its properties is compared
    key_properties: tuple[str, ...]
    key_source: KeySource
    aliases: tuple[tuple[str, ...], ...] = ()

    def __hash__(self) -> int:
        return hash((self.name, self.key_properties))

    @property
    def title(self) -> str:
        """Return what findings call the type."""
        return f"table {self.short_name}" if self.csv_uri else self.xml_tag

    @property
    def key_text(self) -> str:
        """Return what messages call the key."""
        if self.key_properties == (WHOLE,):
            return "their whole content"
        return " and ".join(map(local_name, self.key_properties))

    @property
    def xml_uri(self) -> str:
        """Return the type's namespace, in either model."""
        return self.csv_uri or super().xml_uri

    def comparison(self, name: str) -> Comparison:
        """Return how the values of a property are compared."""
        return self.comparisons.get(name, Comparison.TOKEN)

    def field_for(self, properties: Iterable[str]) -> str:
        """Return the name of the field that stands for `properties`."""
        wanted = tuple(sorted(properties))
        return next((name for name, own in self._fields() if own == wanted), compound(wanted))

    def properties_of(self, field: str) -> tuple[str, ...]:
        """Return the properties for which `field_for` gave the name `field`."""
        return dict(self._fields()).get(field) or tuple(field.lstrip(SEPARATOR).split(SEPARATOR))

    def _fields(self) -> Iterable[tuple[str, tuple[str, ...]]]:
        return zip(self.deleted_by, (self.key_properties, *self.aliases), strict=True)

    def key_finding(self, problem: str) -> Finding:
        """Return the finding for a key that does not work, with the remedy."""
        remedy = (
            f"name the key with --key {self.short_name}=PROPERTY or the setting object_keys"
            f" (properties: {', '.join(map(local_name, self.comparisons)) or 'none'})"
        )
        return codes.OBJECT_HAS_NON_UNIQUE_KEY.finding(f"{problem}; {remedy}", object=self.title)

    def repeated_key_finding(self) -> Finding:
        """Return the finding for two objects of one deposit with the same key."""
        problem = f"objects of one deposit have the same key, {self.key_text}"
        if self.key_source is KeySource.OPERATOR:
            return codes.OBJECT_HAS_NON_UNIQUE_KEY.finding(problem, object=self.title)
        return self.key_finding(f"{problem}, so a DIFF or INCR that changes any of them cannot be applied")


def profile_type(
    uri: str,
    short_name: str,
    properties: Mapping[str, Comparison],
    key: Iterable[str],
    source: KeySource,
    *,
    is_table: bool = False,
    aliases: tuple[tuple[str, ...], ...] = (),
) -> ProfileType:
    """Make the type of the element or table `short_name` in the namespace `uri`."""
    name = f"{{{uri}}}table {short_name}" if is_table else f"{{{uri}}}{short_name}"
    return ProfileType(
        name=name,
        xml_tag=name,
        xml_head=name,
        csv_uri=uri if is_table else None,
        key=(KEY,),
        deleted_by=(KEY, *ALIASES[: len(aliases)]),
        short_name=short_name,
        comparisons=properties,
        key_properties=tuple(sorted(set(key))),
        key_source=source,
        aliases=aliases,
    )


def comparison_of(tag: str) -> Comparison:
    """Return how the values of an element or CSV field are compared. A standard name is caseless anywhere."""
    return Comparison.DNS_NAME if tag in _DNS_NAME_TAGS else Comparison.TOKEN


def named_key(object_keys: Mapping[str, str], uri: str, short_name: str, is_table: bool = False) -> list[str]:
    """Return the properties that the operator gave as a type's key, without their prefixes.

    Where names clash, the operator writes "table price" for a table, and "{urn:x}price" for a namespace.
    """
    names = (f"table {short_name}", short_name) if is_table else (short_name,)
    spellings = (prefix + name for name in names for prefix in (f"{{{uri}}}", ""))
    written = next(filter(None, map(object_keys.get, spellings)), "")
    return [re.split("[:@]", name)[-1] for name in re.split(r"[\s,+]+", written) if name]
