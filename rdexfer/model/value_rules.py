"""The rules of RFC 9022 sections 4 to 6 for single values, where the schemas do not enforce them.

A rule is the same for both models. Its screens select the rows that may break it, and its `fault` decides.
A value that may be personal data is only ever screened: it is not given to `fault`, and no message quotes it.
"""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass

from rdexfer.model import codes, syntax
from rdexfer.model.findings import Code
from rdexfer.model.formats import RFC, Format
from rdexfer.model.objects import CONTACT, DOMAIN, HOST, NNDN, REGISTRAR, ObjectType
from rdexfer.model.screens import (
    Absent,
    Is,
    IsNot,
    NotAmong,
    NotAscii,
    Present,
    Screen,
    StartsWithALabel,
    Unlike,
    Values,
)

NOT_ALLOCATED = "pendingCreate"  # the status of a domain that needs no dates yet
REPEATED_POSTAL_TYPE = "two of its postalInfo have the same type"
ADDRESS_LINES = ("street0", "street1", "street2", "city", "sp", "pc")
# The schemas' limits on the statuses of one object (RFC 9022 sections 9.2, 9.4 and 9.6)
MAX_STATUSES = {DOMAIN.name: 11, HOST.name: 7, CONTACT.name: 7}

# These patterns match only values that are surely right. The header's checks look at the TLD itself.
_LABEL = "[A-Za-z0-9]++(?:-[A-Za-z0-9]++)*"
ODD_NAME = Unlike(rf"(?:{_LABEL}\.)+(?:xn--)?[A-Za-z0-9]*[A-Za-z][0-9]*(?:-[A-Za-z0-9]++)*", longest=63)
_OCTET = "(?:1[0-9][0-9]|2[0-4][0-9]|25[0-5]|[1-9]?[0-9])"
_ODD_IPV4 = Unlike(rf"{_OCTET}(?:\.{_OCTET}){{3}}")
_GROUP = "[1-9a-f][0-9a-f]{0,3}"
_SHORTENED = (f"(?:{_GROUP}:){{1,{6 - after}}}(?::{_GROUP}){{{after}}}" for after in range(1, 5))
_ODD_IPV6 = Unlike("|".join((*_SHORTENED, f"{_GROUP}(?::{_GROUP}){{7}}")))
UNKNOWN_COUNTRY = NotAmong(syntax.country_codes())

_Condition = tuple[str, Screen]  # a property, and what selects its value


@dataclass(frozen=True)
class ValueRule:
    """A rule for the property `name` of one object type. Its other properties are in the same row."""

    code: Code
    kind: str
    name: str
    screen: Screen
    # The message for every selected row, or a function of `name` and `also` that returns one or None.
    fault: str | Callable[..., str | None]
    _: KW_ONLY
    also: tuple[str, ...] = ()
    only_if: _Condition | None = None
    only_if_allocated: bool = False

    @property
    def conditions(self) -> tuple[_Condition, ...]:
        """All that a row must meet to be selected."""
        own = (self.name, self.screen)
        return (own, self.only_if) if self.only_if else (own,)

    @property
    def arguments(self) -> tuple[str, ...]:
        """The properties that `fault` is given."""
        return () if isinstance(self.fault, str) else (self.name, *self.also)

    @property
    def reads(self) -> set[str]:
        """The properties of the row that the rule needs."""
        return {*self.arguments, *(name for name, _ in self.conditions)}

    def faults(self, column: Callable[[str], Values]) -> Iterator[tuple[int, str]]:
        """Yield each row that breaks the rule, with the message. `column` returns a property's values."""
        rows = self.screen.positions(column(self.name))
        if rows and self.only_if:
            name, screen = self.only_if
            values = column(name)
            rows = [rows[each] for each in screen.positions([values[row] for row in rows])]
        arguments = [column(name) for name in self.arguments]
        for row in rows:
            if isinstance(self.fault, str):
                yield row, self.fault
            elif message := self.fault(*(values[row] or "" for values in arguments)):
                yield row, message


def value_rules(format: Format, *, is_thin: bool = False) -> list[ValueRule]:
    """Return the rules for a deposit of this format. A draft gets only those that come from EPP."""
    rules = _EPP_RULES
    if format is RFC:
        rules = rules + _RFC_RULES
    if format is RFC and not is_thin:  # a thin file has no IDN tables
        rules = rules + _IDN_TABLE_RULES
    properties = {kind.name: set(kind.by_name) for kind in format.kinds}
    return [rule for rule in rules if rule.reads <= properties.get(rule.kind, set())]


def not_ascii(name: str) -> str:
    """Return the message for a value of the internationalized form that is not US-ASCII."""
    return f'its {name} is in the form "int", and has a character outside US-ASCII'


def address_fault(address: str, stated: str) -> str | None:
    """Return what is wrong with an IP address that is marked with the version `stated`, or with none."""
    found = syntax.ip_version(address)
    if found is None:
        return "an address is not an IP address"
    return f"an address is IP{found}, but is not marked {found}" if stated not in ("", found) else None


def address_rules(code: Code, kind: ObjectType, fault: Callable[[str, str], str | None]) -> list[ValueRule]:
    """Return rules that give `fault` each IP address that is not surely of its stated version."""
    return [
        ValueRule(code, kind.name, "addr", screen, fault, also=("addrVersion",), only_if=("addrVersion", is_))
        for screen, is_ in ((_ODD_IPV4, IsNot("v6")), (_ODD_IPV6, Is("v6")))
    ]


def _name_rule(kind: ObjectType, name: str) -> ValueRule:
    def fault(value: str) -> str | None:
        if not value.isascii():
            return f"its {name} is not in US-ASCII; an IDN is written with A-labels"
        if not syntax.is_host_name(value):
            return f"its {name} is not two or more labels of letters, digits and hyphens"
        if not syntax.has_valid_a_labels(value):
            return f'its {name} has a label that starts with "xn--" and is not a valid A-label'
        return None

    return ValueRule(codes.NAME_MALFORMED, kind.name, name, ODD_NAME, fault)


def _country_rule(kind: ObjectType, name: str) -> ValueRule:
    message = "its cc is not an ISO 3166-1 alpha-2 code in capitals"
    return ValueRule(codes.COUNTRY_CODE_UNKNOWN, kind.name, name, UNKNOWN_COUNTRY, message)


def _ascii_rule(kind: ObjectType, name: str, only_if: _Condition | None = None) -> ValueRule:
    return ValueRule(codes.INT_FORM_NOT_ASCII, kind.name, name, NotAscii(), not_ascii(name), only_if=only_if)


def _date_rule(name: str) -> ValueRule:
    message = f"it has no {name}, which an allocated domain must have"
    return ValueRule(codes.DOMAIN_DATE_MISSING, DOMAIN.name, name, Absent(), message, only_if_allocated=True)


def _canonical_rule(kind: ObjectType) -> ValueRule:
    def fault(address: str) -> str | None:
        if syntax.ip_version(address) != "v6" or syntax.is_canonical_ipv6(address):
            return None
        return "an IPv6 address is not in the form of RFC 5952: lower case, and as short as possible"

    is_v6 = ("addrVersion", IsNot("v4"))
    return ValueRule(codes.IP_ADDRESS_NOT_CANONICAL, kind.name, "addr", _ODD_IPV6, fault, only_if=is_v6)


def _unicode_name_rule(kind: ObjectType) -> ValueRule:
    def fault(unicode_name: str, name: str) -> str | None:
        is_same = syntax.is_unicode_form(unicode_name, name)
        return None if is_same else f"its uName is not its {kind.key[0]} in Unicode"

    return ValueRule(codes.UNAME_DIFFERS, kind.name, "uName", Present(), fault, also=kind.key)


def _variant_rule(kind: ObjectType) -> ValueRule:
    def fault(original: str, name: str) -> str | None:
        is_own = original.lower() == name.lower()
        return "its originalName is its own name, so it is not a variant" if is_own else None

    return ValueRule(codes.VARIANT_OF_ITSELF, kind.name, "originalName", Present(), fault, also=kind.key)


def _idn_table_rule(kind: ObjectType) -> ValueRule:
    message, no_table = "it is an IDN, and has no idnTableId", ("idnTableId", Absent())
    code = codes.IDN_WITHOUT_TABLE
    return ValueRule(code, kind.name, kind.key[0], StartsWithALabel(), message, only_if=no_table)


_EPP_RULES = [
    _name_rule(DOMAIN, "name"),
    _name_rule(DOMAIN, "hostName"),
    _name_rule(HOST, "name"),
    _name_rule(NNDN, "aName"),
    *address_rules(codes.IP_ADDRESS_MALFORMED, DOMAIN, address_fault),  # section 4.5
    *address_rules(codes.IP_ADDRESS_MALFORMED, HOST, address_fault),
    _country_rule(CONTACT, "cc"),  # section 4.2
    _country_rule(REGISTRAR, "cc"),
    _country_rule(REGISTRAR, "ccLoc"),
    # Section 4.6.3
    *(_ascii_rule(CONTACT, name, ("postalType", Is("int"))) for name in ("name", "org", *ADDRESS_LINES)),
    *(_ascii_rule(REGISTRAR, name) for name in ADDRESS_LINES),
]
# Sections 4.5, 5.1.1.1 and 5.6.1.1
_RFC_RULES = [
    _date_rule("crDate"),
    _date_rule("exDate"),
    *map(_canonical_rule, (DOMAIN, HOST)),
    *map(_unicode_name_rule, (DOMAIN, NNDN)),
    *map(_variant_rule, (DOMAIN, NNDN)),
    *(_name_rule(kind, "originalName") for kind in (DOMAIN, NNDN)),
]
_IDN_TABLE_RULES = [_idn_table_rule(DOMAIN), _idn_table_rule(NNDN)]
