"""What the suite asks of each object by itself (rde-07 to rde-13).

References and repeats are the ordinary verifier's work, under the same codes. No message quotes a value
before its syntax has been checked. The rules for domains, hosts and contacts work on whole columns, and
look closely only at the values that a screen selects.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from itertools import compress

from rdexfer.clock import rfc3339
from rdexfer.model import codes, syntax
from rdexfer.model.envelope import parse_date_time
from rdexfer.model.findings import Code
from rdexfer.model.namespaces import URIS, tag
from rdexfer.model.objects import CONTACT, DOMAIN, EPP_PARAMS, HOST, IDN_TABLE, NNDN, OBJECT_TYPES, REGISTRAR
from rdexfer.model.screens import Absent, NotAmong, Present, Screen, Unlike, Values
from rdexfer.model.syntax import COMMON_DAY
from rdexfer.model.value_rules import (
    ODD_NAME,
    REPEATED_POSTAL_TYPE,
    UNKNOWN_COUNTRY,
    address_fault,
    address_rules,
)
from rdexfer.reader.batches import ObjectBatch
from rdexfer.reader.records import Record, Selection
from rdexfer.reader.schemas import SchemaSet
from rdexfer.rst.lists import Lists
from rdexfer.rst.models import Models
from rdexfer.verify.batch_rules import Fault, Scan, add_faults, faults_of, with_repeats, with_status

Problems = Iterator[tuple[Code, str]]
Faults = Iterator[Fault]

EVALUATION_REPOSITORY_ID = "ICANNRST"
_REQUIRED_EXTENSIONS = (URIS["secDNS"], URIS["rgp"])
_ENUMERATED = {
    DOMAIN.name: "domain:statusValueType",
    HOST.name: "host:statusValueType",
    NNDN.name: "rdeNNDN:nameStateValue",
}

_ODD_DATE = Unlike(
    rf"[12][0-9]{{3}}-(?:{COMMON_DAY})T(?:[01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](?:\.[0-9]++)?Z"
)
_ODD_EMAIL = Unlike(f"{syntax.DOT_ATOM}@{syntax.DOT_ATOM}")
# RFC 5732 section 2.5: an address is v4 unless it says otherwise.
_ADDRESS_RULES = address_rules(
    codes.HOST_HAS_INVALID_IP_ADDRESS, HOST, lambda address, stated: address_fault(address, stated or "v4")
)

# The ordinary verifier's warnings that these rules report as errors, under ICANN's codes.
_REPLACED = {
    codes.NAME_MALFORMED: {(DOMAIN.name, "name"), (HOST.name, "name")},
    codes.IP_ADDRESS_MALFORMED: {(HOST.name, "addr")},
    codes.COUNTRY_CODE_UNKNOWN: {(CONTACT.name, "cc")},
    codes.POSTAL_TYPE_REPEATED: {(CONTACT.name, "postalType")},
    codes.DOMAIN_DATE_MISSING: {(DOMAIN.name, "crDate"), (DOMAIN.name, "exDate")},
    codes.CSV_MANDATORY_VALUE_EMPTY: {
        *((DOMAIN.name, name) for name in ("roid", "status")),
        *((HOST.name, name) for name in ("name", "status")),
        *((CONTACT.name, name) for name in ("roid", "email", "cc")),
        (REGISTRAR.name, "name"),
        (NNDN.name, "nameState"),
    },
}


def allowed_states(profile: SchemaSet) -> dict[str, frozenset[str]]:
    """Return the statuses of domains and hosts, and the states of NNDNs, that the schemas allow."""
    allowed = {}
    for kind, name in _ENUMERATED.items():
        simple = profile.simple_type(tag(name))
        assert simple, f"the RFCs' schemas define {name}"
        allowed[kind] = frozenset(simple.steps[0]["enumeration"])
    return allowed


@dataclass(frozen=True)
class Rules:
    """The rules for each type of object, under one registry's TLD, watermark, models and lists."""

    states: Mapping[str, frozenset[str]]  # as `allowed_states` returns them
    tld: str | None
    watermark: datetime
    models: Models
    lists: Lists

    @property
    def selection(self) -> Selection:
        """The properties that the rules read. Objects of a type that has none are only counted."""
        sponsored = ("roid", "clID", "gurid")
        # Only the form of name server that the host model forbids needs reading.
        servers = ("hostName",) if self.models.has_hosts else ("hostObj", "hostRoid")
        names = {
            DOMAIN.name: ("name", "status", "registrant", "crDate", "exDate", *servers, *sponsored),
            REGISTRAR.name: ("id", "name", "gurid", "email", "voice"),
            IDN_TABLE.name: ("id", "url", "urlPolicy"),
            NNDN.name: ("aName", "nameState"),
            EPP_PARAMS.name: ("objURI", "extURI"),
        }
        if self.models.has_hosts:
            names[HOST.name] = ("name", "status", "addr", "addrVersion", *sponsored)
        if self.models.has_contacts:
            names[CONTACT.name] = ("id", "postalType", "cc", "email", *sponsored)
        return {kind.name: [kind.by_name[name] for name in names.get(kind.name, ())] for kind in OBJECT_TYPES}

    def replaces(self, code: Code, kind: str, name: str) -> bool:
        """Return whether these rules report what one of the ordinary verifier's value rules would."""
        return (kind, name) in _REPLACED.get(code, ()) and bool(self.selection[kind])

    def check(self, batches: Iterable[ObjectBatch]) -> Scan:
        """Count the objects, and check those of the types that the registry's models have."""
        scan, selection = Scan(), self.selection
        for batch in batches:
            scan.counts[batch.kind.name, batch.model] += len(batch)
            if batch.kind is IDN_TABLE and self.lists.idn_tables:
                scan.idn_tables |= {id.lower() for id in batch.column("id") if id} & self.lists.idn_tables
            if selection[batch.kind.name]:
                add_faults(scan.findings, [(batch, self._faults(batch))])
        return scan

    def _faults(self, batch: ObjectBatch) -> Faults:
        for_columns = {
            DOMAIN.name: self._domains,
            HOST.name: self._hosts,
            CONTACT.name: self._contacts,
            NNDN.name: self._nndns,
        }
        if batch.kind.name in for_columns:
            return for_columns[batch.kind.name](batch)
        # A registry has few objects of the other types.
        for_records = {
            REGISTRAR.name: self._registrar,
            IDN_TABLE.name: self._idn_table,
            EPP_PARAMS.name: self._epp_params,
        }
        rule = for_records[batch.kind.name]
        return ((at, *problem) for at, record in enumerate(batch.records()) for problem in rule(record))

    def _domains(self, batch: ObjectBatch) -> Faults:
        names, code = batch.column("name"), codes.DOMAIN_HAS_INVALID_NAME
        malformed = _failing(names, ODD_NAME, syntax.is_domain_name)
        yield from _each(malformed, code, "expected a name of LDH labels and valid A-labels")
        if self.tld:
            outside = set(range(len(batch))).difference(self._in_tld(names), malformed)
            yield from _each(outside, code, f"the name does not end in .{self.tld}")
        yield from self._roids(batch, codes.DOMAIN_HAS_MISSING_ROID, codes.DOMAIN_HAS_INVALID_ROID)
        yield from self._statuses(batch, codes.DOMAIN_HAS_MISSING_STATUS, codes.DOMAIN_HAS_INVALID_STATUS)
        yield from _sponsors(batch, codes.DOMAIN_HAS_MISSING_CLID)
        if self.models.data == "maximum":
            message = "it has no registrant, and the data model is maximum"
            without = Absent().positions(batch.column("registrant"))
            yield from _each(without, codes.DOMAIN_HAS_MISSING_REGISTRANT, message)
        if self.models.has_hosts:
            message = "it has hostAttr, and the host model is objects"
            yield from _each(_having(batch, "hostName"), codes.DOMAIN_HAS_UNEXPECTED_HOST_ATTRIBUTES, message)
        else:
            message = "it has hostObj, and the host model is attributes"
            with_objects = _having(batch, "hostObj") | _having(batch, "hostRoid")
            yield from _each(with_objects, codes.DOMAIN_HAS_UNEXPECTED_HOST_OBJECTS, message)
        yield from self._creation_dates(batch)
        yield from self._expiry_dates(batch)

    def _creation_dates(self, batch: ObjectBatch) -> Faults:
        dates, code = batch.column("crDate"), codes.DOMAIN_HAS_INVALID_CRDATE
        yield from _each(Absent().positions(dates), codes.DOMAIN_HAS_MISSING_CRDATE, "it has no crDate")
        # Dates of the usual form sort as text.
        day = self.watermark.date().isoformat()
        late = (position for position, date in enumerate(dates) if date and date >= day)
        for position in {*_ODD_DATE.positions(dates), *late}:
            if (created := parse_date_time(dates[position] or "")) is None:
                yield position, code, "its crDate is not a date in RFC 3339 form"
            elif created >= self.watermark:
                yield position, code, f"its crDate {rfc3339(created)} is not before the watermark"

    def _expiry_dates(self, batch: ObjectBatch) -> Faults:
        dates, code = batch.column("exDate"), codes.DOMAIN_HAS_INVALID_EXDATE
        yield from _each(Absent().positions(dates), codes.DOMAIN_HAS_MISSING_EXDATE, "it has no exDate")
        end_of_day = f"{self.watermark.date().isoformat()}T24"
        early = (position for position, date in enumerate(dates) if date and date < end_of_day)
        suspects = {*_ODD_DATE.positions(dates), *early}
        excused = with_status(batch, "pendingDelete") if suspects else set()
        for position in suspects:
            if (expires := parse_date_time(dates[position] or "")) is None:
                yield position, code, "its exDate is not a date in RFC 3339 form"
            elif expires <= self.watermark and position not in excused:
                when = rfc3339(expires)
                yield (
                    position,
                    code,
                    f"its exDate {when} is not after the watermark, and it is not pendingDelete",
                )

    def _hosts(self, batch: ObjectBatch) -> Faults:
        names = batch.column("name")
        malformed = _failing(names, ODD_NAME, syntax.is_host_name)
        yield from _each(malformed, codes.HOST_HAS_INVALID_NAME, "expected a name of two or more LDH labels")
        yield from self._roids(batch, codes.HOST_HAS_MISSING_ROID, codes.HOST_HAS_INVALID_ROID)
        yield from self._statuses(batch, codes.HOST_HAS_MISSING_STATUS, codes.HOST_HAS_INVALID_STATUS)
        yield from _sponsors(batch, codes.HOST_HAS_MISSING_CLID)
        if self.tld:
            without = set(self._in_tld(names)) - _having(batch, "addr")
            message = f"its name ends in .{self.tld}, and it has no address"
            yield from _each(without, codes.HOST_HAS_MISSING_IP_ADDRESS, message)
        for rule in _ADDRESS_RULES:
            yield from faults_of(rule, batch)

    def _contacts(self, batch: ObjectBatch) -> Faults:
        yield from self._roids(batch, codes.CONTACT_HAS_INVALID_ROID, codes.CONTACT_HAS_INVALID_ROID)
        yield from _sponsors(batch, codes.CONTACT_HAS_UNKNOWN_CLID)
        postal = batch.rows("postalType")
        repeated = with_repeats(postal, "postalType")
        yield from _each(repeated, codes.CONTACT_HAS_MULTIPLE_POSTALINFO_TYPES, REPEATED_POSTAL_TYPE)
        message = "expected an ISO 3166 alpha-2 code, in capitals, as each cc"
        without = set(range(len(batch))).difference(postal.parents)
        yield from _each(
            without | _with_other(batch, "cc", UNKNOWN_COUNTRY), codes.CONTACT_HAS_INVALID_CC, message
        )
        malformed = _failing(batch.column("email"), _ODD_EMAIL, syntax.is_email)
        message = "its email is not an address of RFC 5322 section 3.4.1"
        yield from _each(malformed, codes.CONTACT_HAS_INVALID_EMAIL, message)

    def _nndns(self, batch: ObjectBatch) -> Faults:
        states, allowed = batch.column("nameState"), self.states[NNDN.name]
        others = NotAmong(allowed).positions(states) + Absent().positions(states)
        message = f"its nameState is none of {', '.join(sorted(allowed))}"
        yield from _each(others, codes.NNDN_HAS_INVALID_STATE, message)

    def _registrar(self, registrar: Record) -> Problems:
        if not (id := registrar.one("id")):
            yield codes.REGISTRAR_HAS_MISSING_ID, "it has no id"
        elif not syntax.is_client_id(id):
            yield codes.REGISTRAR_HAS_INVALID_ID, "expected an id of 3 to 16 printable characters"
        if not (name := registrar.one("name")):
            yield codes.REGISTRAR_HAS_MISSING_NAME, "it has no name"
        elif len(name) > 255 or min(name) < " ":
            yield codes.REGISTRAR_HAS_INVALID_NAME, "expected a name of up to 255 characters, and no controls"
        if not (written := registrar.one("gurid")):
            yield codes.REGISTRAR_HAS_MISSING_GURID, "it has no gurid"
        elif (gurid := syntax.positive_integer(written)) is None:
            yield codes.REGISTRAR_HAS_INVALID_GURID, "its gurid is not a positive integer"
        elif _unlisted(gurid, self.lists.registrar_ids):
            yield codes.REGISTRAR_HAS_INVALID_GURID, f"its gurid {gurid} is not in the list of registrar ids"
        # ICANN's advisory on the Registration Data Policy puts the abuse contact in these two.
        for field, what in (("email", "e-mail address"), ("voice", "telephone number")):
            if not registrar.one(field):
                message = f"it has no {field}, which is where its abuse {what} is escrowed"
                yield codes.REGISTRAR_HAS_NO_ABUSE_CONTACT, message

    def _idn_table(self, table: Record) -> Problems:
        if not (id := table.one("id")):
            yield codes.IDN_OBJECT_INVALID, "it has no id"
        elif _unlisted(id.lower(), self.lists.idn_tables):
            yield codes.IDN_OBJECT_UNEXPECTED, "its id is not in the list of the TLD's IDN tables"
        for name in ("url", "urlPolicy"):
            is_given = table.one(name) or table.model == "xml"
            if is_given and not syntax.is_url(table.one(name)):
                yield codes.IDN_OBJECT_INVALID, f"its {name} is not a URL with a scheme and a host"

    def _epp_params(self, params: Record) -> Problems:
        models, registered = self.models, self.lists.epp_extensions
        demands = {
            URIS["domain"]: (True, "every registry needs it"),
            URIS["host"]: (models.has_hosts, f"the host model is {models.host}"),
            URIS["contact"]: (models.has_contacts, f"the data model is {models.data}"),
        }
        for uri, (is_needed, reason) in demands.items():
            if is_needed and uri not in params.all("objURI"):
                yield codes.EPP_PARAMS_MISSING_OBJURI, f"objURI lacks {uri}, and {reason}"
            elif not is_needed and uri in params.all("objURI"):
                yield codes.EPP_PARAMS_UNEXPECTED_OBJURI, f"objURI has {uri}, and {reason}"
        for uri in params.all("objURI"):
            if uri not in demands and _unlisted(uri, registered):
                yield codes.EPP_PARAMS_UNEXPECTED_OBJURI, f"{uri} is not in the list of EPP extensions"
        for uri in _REQUIRED_EXTENSIONS:
            if uri not in params.all("extURI"):
                yield codes.EPP_PARAMS_MISSING_EXTURI, f"extURI lacks {uri}"
        for uri in params.all("extURI"):
            if uri not in _REQUIRED_EXTENSIONS and _unlisted(uri, registered):
                yield codes.EPP_PARAMS_UNEXPECTED_EXTURI, f"{uri} is not in the list of EPP extensions"

    def _in_tld(self, names: Values) -> list[int]:
        suffix = f".{self.tld}"
        return [position for position, name in enumerate(names) if name and name.lower().endswith(suffix)]

    def _roids(self, batch: ObjectBatch, missing: Code, invalid: Code) -> Faults:
        roids = batch.column("roid")
        yield from _each(Absent().positions(roids), missing, "it has no ROID")
        # Nearly all ROIDs end like the first, and share its verdict.
        first = next(filter(None, roids), "")
        if repository := syntax.repository_id(first):
            others = Unlike(f"[A-Za-z0-9_]{{1,80}}-{re.escape(repository)}").positions(roids)
            if problem := self._roid_problem(first, invalid):
                yield from _each(set(Present().positions(roids)).difference(others), *problem)
        else:
            others = Present().positions(roids)
        for position in others:
            if problem := self._roid_problem(roids[position] or "", invalid):
                yield position, *problem

    def _roid_problem(self, roid: str, invalid: Code) -> tuple[Code, str] | None:
        if (repository := syntax.repository_id(roid)) is None:
            return invalid, "its ROID does not have the form of RFC 5730 section 2.8"
        if repository == EVALUATION_REPOSITORY_ID:
            return codes.ROID_FOR_EVALUATION_ONLY, f"ICANN takes {repository} in provider evaluation only"
        if _unlisted(repository, self.lists.repository_ids):
            return invalid, f"its ROID ends in {repository}, which is not in the list of repository ids"
        return None

    def _statuses(self, batch: ObjectBatch, missing: Code, invalid: Code) -> Faults:
        kind = batch.kind.name
        without = set(range(len(batch))) - _having(batch, "status")
        yield from _each(without, missing, "it has no status")
        unknown = _with_other(batch, "status", NotAmong(self.states[kind])) - without
        yield from _each(unknown, invalid, f"it has a status that EPP does not define for a {kind}")


def _each(positions: Iterable[int], code: Code, message: str) -> Faults:
    return ((position, code, message) for position in positions)


def _failing(values: Values, screen: Screen, is_valid: Callable[[str], bool]) -> list[int]:
    """Return the positions of the values that are absent or invalid. `screen` selects every invalid one."""
    suspects = screen.positions(values)
    return Absent().positions(values) + [each for each in suspects if not is_valid(values[each] or "")]


def _having(batch: ObjectBatch, name: str) -> set[int]:
    """Return the positions of the objects that have a child row with a value for `name`."""
    rows = batch.rows(name)
    return set(compress(rows.parents, rows.column(name)))


def _with_other(batch: ObjectBatch, name: str, screen: Screen) -> set[int]:
    """Return the positions of the objects with a child row whose `name` is absent or selected by `screen`."""
    rows = batch.rows(name)
    values = rows.column(name)
    return {rows.parents[row] for row in screen.positions(values) + Absent().positions(values)}


def _sponsors(batch: ObjectBatch, missing: Code) -> Faults:
    # The CSV model may name the sponsor by its GURID.
    gurids = batch.column("gurid")
    without = (each for each in Absent().positions(batch.column("clID")) if not gurids[each])
    return _each(without, missing, "it has no clID")


def _unlisted(value: str, listed: frozenset[str] | None) -> bool:
    """Return whether a list was given and `value` is not in it."""
    return listed is not None and value not in listed
