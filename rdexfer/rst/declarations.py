"""What a deposit declares, against the registry's models: rde-05, rde-06, rde-14 and rde-15."""

import re
from collections.abc import Collection, Iterator

from lxml import etree

from rdexfer.model import codes
from rdexfer.model.findings import Finding
from rdexfer.model.namespaces import uri_of
from rdexfer.model.objects import (
    CONTACT,
    DOMAIN,
    EPP_PARAMS,
    HEADER,
    HOST,
    IDN_TABLE,
    OBJECT_TYPES,
    POLICY,
    REGISTRAR,
)
from rdexfer.model.policy import Policy
from rdexfer.reader.manifest import Manifest
from rdexfer.rst.models import REGISTRANT, Models, last_tag, registrant_fields, requires_registrant
from rdexfer.verify import Report

# ICANN's table has neither, yet the RFC's own examples list the header.
EXCUSED_URIS = frozenset({uri_of(HEADER), uri_of(POLICY)})


def object_types(outline: Manifest, models: Models, has_idn_tables: bool) -> Iterator[Finding]:
    menu, counts = set(outline.menu), outline.envelope.counts
    listed = menu | {count.uri for count in counts}
    demands = {kind.name: (True, "every deposit needs it") for kind in (DOMAIN, REGISTRAR, EPP_PARAMS)}
    demands[CONTACT.name] = models.has_contacts, f"the data model is {models.data}"
    demands[HOST.name] = models.has_hosts, f"the host model is {models.host}"
    if has_idn_tables:
        demands[IDN_TABLE.name] = True, "the TLD has IDN tables"
    for kind in (kind for kind in OBJECT_TYPES if kind.name in demands):
        uris, (is_needed, reason) = [uri for uri in (kind.xml_uri, kind.csv_uri) if uri], demands[kind.name]
        if not is_needed:
            for uri in filter(listed.__contains__, uris):
                yield codes.UNEXPECTED_OBJECT_URI.finding(f"it is listed, and {reason}", object=uri)
        elif not any(count.value > 0 and count.uri in menu for count in counts if count.uri in uris):
            message = f"expected it in the menu, and in the header with a count above 0, since {reason}"
            yield codes.MISSING_OBJECT_URI.finding(message, object=" or ".join(uris))
    for uri in sorted(listed - EXCUSED_URIS - {uri for k in OBJECT_TYPES for uri in (k.xml_uri, k.csv_uri)}):
        yield codes.UNEXPECTED_OBJECT_URI.finding(
            "it is listed, and is no object type of RFC 9022", object=uri
        )


def unlisted_objects(outline: Manifest, report: Report) -> Iterator[Finding]:
    """The ordinary verifier looks in the header only, and excuses the EPP parameters."""
    told = {finding.object for finding in report.findings if finding.code == codes.UNEXPECTED_OBJECT.name}
    places = {"menu": set(outline.menu), "header": {count.uri for count in outline.envelope.counts}}
    for uri, count in report.counts.items():
        lacking = " and the ".join(place for place, uris in places.items() if uri not in uris)
        if count and lacking and uri not in told | EXCUSED_URIS:
            message = f"the deposit has {count} of these objects, which are not listed in the {lacking}"
            yield codes.UNEXPECTED_OBJECT.finding(message, object=uri)


def policy_objects(policies: Collection[Policy], models: Models) -> Iterator[Finding]:
    for policy in policies:
        if fault := _policy_fault(policy, models):
            message = f"the policy for {policy.element[:200]} in {policy.scope[:200]} {fault}"
            yield codes.POLICY_OBJECT_INVALID.finding(message, object="policy")
    if models.data == "maximum" and not policies:
        message = "the deposit has no policy object, and the data model is maximum"
        yield codes.POLICY_OBJECT_MISSING.finding(message, object="policy")
    elif models.data == "maximum" and not any(map(requires_registrant, policies)):
        message = "no policy requires rdeDomain:registrant of every domain, and the data model is maximum"
        yield codes.POLICY_OBJECT_MISSING_OBJECTS.finding(message, object="policy")


def _policy_fault(policy: Policy, models: Models) -> str | None:
    try:
        for path in policy.scope, policy.element:
            etree.XPath(path)  # compiled only, and never run
    except etree.XPathError:
        return "is not XPath"
    # An axis, or a colon in a string, looks like a prefix to `Policy.assumed`.
    if policy.assumed and not re.search(r"""::|['"][^'"\]]*:""", policy.scope + policy.element):
        return "uses a prefix that the deposit does not declare"
    named = {last_tag(re.sub(r"\[[^\]]*\]", "", path), policy) for path in (policy.scope, policy.element)}
    about_contacts = named & {REGISTRANT.xml, DOMAIN.field("contact").xml} or CONTACT.xml_uri in map(
        uri_of, named
    )
    if not models.has_contacts and about_contacts:
        return "is about contacts, and the data model is minimum"
    if models.data == "per-registrar" and requires_registrant(policy):
        return "binds every domain, and the data model is per-registrar"
    return None


def is_required_attributes(outline: Manifest, models: Models) -> Iterator[Finding]:
    for definition, field in registrant_fields(outline):
        stated, is_maximum = field.is_required if field else None, models.data == "maximum"
        if bool(stated) == is_maximum:
            continue
        code, found = {
            None: (codes.ISREQUIRED_ATTRIBUTE_IS_ABSENT, "has no isRequired" if field else "is not defined"),
            False: (codes.ISREQUIRED_ATTRIBUTE_IS_FALSE, "has isRequired false"),
            True: (codes.ISREQUIRED_ATTRIBUTE_IS_TRUE, "has isRequired true"),
        }[stated]
        message = f"rdeCsv:fRegistrant {found}, and the data model is {models.data}"
        yield code.finding(message, object=f"CSV definition {definition.name}")
