"""What the suite asks of each object by itself (rde-07 to rde-13).

References and repeats are the ordinary verifier's work, under the same codes. No message quotes a value
before it is known to be of its form.
"""

from collections.abc import Callable, Iterator
from datetime import datetime

from rdexfer.clock import rfc3339
from rdexfer.model import codes
from rdexfer.model.envelope import parse_date_time
from rdexfer.model.findings import Code
from rdexfer.model.namespaces import URIS, tag
from rdexfer.model.objects import (
    CONTACT,
    DOMAIN,
    EPP_PARAMS,
    HOST,
    IDN_TABLE,
    NNDN,
    REGISTRAR,
    ObjectType,
    Property,
)
from rdexfer.reader.records import Record
from rdexfer.reader.schemas import SchemaSet
from rdexfer.rst import syntax
from rdexfer.rst.lists import Lists, country_codes
from rdexfer.rst.models import Models

Problems = Iterator[tuple[Code, str]]

EVALUATION_REPOSITORY_ID = "ICANNRST"
_REQUIRED_EXTENSIONS = (URIS["secDNS"], URIS["rgp"])


def _enumeration(profile: SchemaSet, name: str) -> frozenset[str]:
    """Return the values that the schemas allow for the simple type `name`."""
    simple = profile.simple_type(tag(name))
    assert simple, f"the RFCs' schemas define {name}"
    return frozenset(simple.steps[0]["enumeration"])


class Rules:
    """The rules for each type of object, under one registry's TLD, watermark, models and lists."""

    def __init__(
        self, profile: SchemaSet, tld: str | None, watermark: datetime, models: Models, lists: Lists
    ) -> None:
        self._suffix = f".{tld}" if tld else None
        self._watermark = watermark
        self._models = models
        self._lists = lists
        self._statuses = {k.name: _enumeration(profile, f"{k.name}:statusValueType") for k in (DOMAIN, HOST)}
        self._name_states = _enumeration(profile, "rdeNNDN:nameStateValue")
        # For each object type, its rule and the properties that the rule reads. No others are read.
        self.by_kind: dict[str, Callable[[Record], Problems]] = {}
        self.selection: dict[str, list[Property]] = {}
        sponsored = ("roid", "clID", "gurid")
        # Only the form of name server that the host model forbids needs reading.
        servers = ("hostName",) if models.has_hosts else ("hostObj", "hostRoid")
        self._add(
            DOMAIN, self._domain, "name", "status", "registrant", "crDate", "exDate", *servers, *sponsored
        )
        self._add(REGISTRAR, self._registrar, "id", "name", "gurid")
        self._add(IDN_TABLE, self._idn_table, "id", "url", "urlPolicy")
        self._add(NNDN, self._nndn, "aName", "nameState")
        self._add(EPP_PARAMS, self._epp_params, "objURI", "extURI")
        if models.has_hosts:
            self._add(HOST, self._host, "name", "status", "addr", "addrVersion", *sponsored)
        if models.has_contacts:
            self._add(CONTACT, self._contact, "id", "postalType", "cc", "email", *sponsored)

    def _add(self, kind: ObjectType, rule: Callable[[Record], Problems], *reads: str) -> None:
        self.by_kind[kind.name] = rule
        self.selection[kind.name] = [kind.by_name[name] for name in reads]

    def _domain(self, domain: Record) -> Problems:
        name = domain.one("name")
        if not syntax.is_domain_name(name):
            yield codes.DOMAIN_HAS_INVALID_NAME, "expected a name of LDH labels and valid A-labels"
        elif self._suffix and not name.lower().endswith(self._suffix):
            yield codes.DOMAIN_HAS_INVALID_NAME, f"the name does not end in {self._suffix}"
        yield from self._roid(domain, codes.DOMAIN_HAS_MISSING_ROID, codes.DOMAIN_HAS_INVALID_ROID)
        yield from self._status(domain, codes.DOMAIN_HAS_MISSING_STATUS, codes.DOMAIN_HAS_INVALID_STATUS)
        yield from _sponsor(domain, codes.DOMAIN_HAS_MISSING_CLID)
        if self._models.data == "maximum" and not domain.one("registrant"):
            yield codes.DOMAIN_HAS_MISSING_REGISTRANT, "it has no registrant, and the data model is maximum"
        if not self._models.has_hosts and any(domain.all("hostObj") + domain.all("hostRoid")):
            yield codes.DOMAIN_HAS_UNEXPECTED_HOST_OBJECTS, "it has hostObj, and the host model is attributes"
        if self._models.has_hosts and any(domain.all("hostName")):
            yield (
                codes.DOMAIN_HAS_UNEXPECTED_HOST_ATTRIBUTES,
                "it has hostAttr, and the host model is objects",
            )
        yield from self._dates(domain)

    def _dates(self, domain: Record) -> Problems:
        if not (written := domain.one("crDate")):
            yield codes.DOMAIN_HAS_MISSING_CRDATE, "it has no crDate"
        elif (created := parse_date_time(written)) is None:
            yield codes.DOMAIN_HAS_INVALID_CRDATE, "its crDate is not a date in RFC 3339 form"
        elif created >= self._watermark:
            yield (
                codes.DOMAIN_HAS_INVALID_CRDATE,
                f"its crDate {rfc3339(created)} is not before the watermark",
            )
        if not (written := domain.one("exDate")):
            yield codes.DOMAIN_HAS_MISSING_EXDATE, "it has no exDate"
        elif (expires := parse_date_time(written)) is None:
            yield codes.DOMAIN_HAS_INVALID_EXDATE, "its exDate is not a date in RFC 3339 form"
        elif expires <= self._watermark and "pendingDelete" not in domain.all("status"):
            message = f"its exDate {rfc3339(expires)} is not after the watermark, and it is not pendingDelete"
            yield codes.DOMAIN_HAS_INVALID_EXDATE, message

    def _host(self, host: Record) -> Problems:
        name = host.one("name")
        if not syntax.is_host_name(name):
            yield codes.HOST_HAS_INVALID_NAME, "expected a name of two or more LDH labels"
        yield from self._roid(host, codes.HOST_HAS_MISSING_ROID, codes.HOST_HAS_INVALID_ROID)
        yield from self._status(host, codes.HOST_HAS_MISSING_STATUS, codes.HOST_HAS_INVALID_STATUS)
        yield from _sponsor(host, codes.HOST_HAS_MISSING_CLID)
        if self._suffix and name.lower().endswith(self._suffix) and not any(host.all("addr")):
            yield codes.HOST_HAS_MISSING_IP_ADDRESS, f"its name ends in {self._suffix}, and it has no address"
        for address, stated in zip(host.all("addr"), host.all("addrVersion"), strict=True):
            # RFC 5732 section 2.5: v4 unless it says otherwise.
            if address and (found := syntax.ip_version(address)) != (stated or "v4"):
                cause = f"is IP{found}, but is not marked {found}" if found else "is not an IP address"
                yield codes.HOST_HAS_INVALID_IP_ADDRESS, f"an address {cause}"

    def _contact(self, contact: Record) -> Problems:
        yield from self._roid(contact, codes.CONTACT_HAS_INVALID_ROID, codes.CONTACT_HAS_INVALID_ROID)
        yield from _sponsor(contact, codes.CONTACT_HAS_UNKNOWN_CLID)
        types = contact.all("postalType")
        if len(set(types)) < len(types):
            yield codes.CONTACT_HAS_MULTIPLE_POSTALINFO_TYPES, "two of its postalInfo have the same type"
        if not country_codes().issuperset(contact.all("cc") or [""]):
            yield codes.CONTACT_HAS_INVALID_CC, "expected an ISO 3166 alpha-2 code, in capitals, as each cc"
        if not syntax.is_email(contact.one("email")):
            yield codes.CONTACT_HAS_INVALID_EMAIL, "its email is not an address of RFC 5322 section 3.4.1"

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
        elif _unlisted(gurid, self._lists.registrar_ids):
            yield codes.REGISTRAR_HAS_INVALID_GURID, f"its gurid {gurid} is not in the list of registrar ids"

    def _idn_table(self, table: Record) -> Problems:
        if not (id := table.one("id")):
            yield codes.IDN_OBJECT_INVALID, "it has no id"
        elif _unlisted(id.lower(), self._lists.idn_tables):
            yield codes.IDN_OBJECT_UNEXPECTED, "its id is not in the list of the TLD's IDN tables"
        for name in ("url", "urlPolicy"):
            is_given = table.one(name) or table.model == "xml"
            if is_given and not syntax.is_url(table.one(name)):
                yield codes.IDN_OBJECT_INVALID, f"its {name} is not a URL with a scheme and a host"

    def _nndn(self, nndn: Record) -> Problems:
        if nndn.one("nameState") not in self._name_states:
            yield (
                codes.NNDN_HAS_INVALID_STATE,
                f"its nameState is none of {', '.join(sorted(self._name_states))}",
            )

    def _epp_params(self, params: Record) -> Problems:
        models, registered = self._models, self._lists.epp_extensions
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

    def _roid(self, owner: Record, missing: Code, invalid: Code) -> Problems:
        if not (roid := owner.one("roid")):
            yield missing, "it has no ROID"
        elif (repository := syntax.repository_id(roid)) is None:
            yield invalid, "its ROID does not have the form of RFC 5730 section 2.8"
        elif repository == EVALUATION_REPOSITORY_ID:
            yield codes.ROID_FOR_EVALUATION_ONLY, f"ICANN takes {repository} in provider evaluation only"
        elif _unlisted(repository, self._lists.repository_ids):
            yield invalid, f"its ROID ends in {repository}, which is not in the list of repository ids"

    def _status(self, owner: Record, missing: Code, invalid: Code) -> Problems:
        if not any(statuses := owner.all("status")):
            yield missing, "it has no status"
        elif not self._statuses[owner.kind.name].issuperset(statuses):
            yield invalid, f"it has a status that EPP does not define for a {owner.kind.name}"


def _sponsor(owner: Record, missing: Code) -> Problems:
    # The CSV model may name the sponsor by its GURID.
    if not (owner.one("clID") or owner.one("gurid")):
        yield missing, "it has no clID"


def _unlisted(value: str, listed: frozenset[str] | None) -> bool:
    """Return whether a list was given and `value` is not in it."""
    return listed is not None and value not in listed
