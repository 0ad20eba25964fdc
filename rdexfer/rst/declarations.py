"""Checks what a deposit declares against the registry's models: rde-05, rde-06, rde-14 and rde-15."""

import re
from collections.abc import Collection, Iterator

from lxml import etree

from rdexfer.model import codes
from rdexfer.model.counts import EXCUSED_URIS
from rdexfer.model.findings import Finding
from rdexfer.model.namespaces import uri_of
from rdexfer.model.objects import (
    CONTACT,
    DOMAIN,
    EPP_PARAMS,
    HOST,
    IDN_TABLE,
    OBJECT_TYPES,
    REGISTRAR,
)
from rdexfer.model.policy import Policy
from rdexfer.reader.manifest import Manifest
from rdexfer.rst import cases
from rdexfer.rst.case_results import CaseResults
from rdexfer.rst.models import REGISTRANT, Models, last_tag, registrant_fields, requires_registrant
from rdexfer.verify import Report


def object_types(manifest: Manifest, models: Models, has_idn_tables: bool) -> Iterator[Finding]:
    """Report object types that the menu and header list but must not, or must list but do not (rde-05)."""
    menu, counts = set(manifest.menu), manifest.envelope.counts
    listed = menu | {count.uri for count in counts}
    demands = {kind.name: (True, "every deposit needs it") for kind in (DOMAIN, REGISTRAR, EPP_PARAMS)}
    demands[CONTACT.name] = models.has_contacts, f"the data model is {models.data}"
    demands[HOST.name] = models.has_hosts, f"the host model is {models.host}"
    if has_idn_tables:
        demands[IDN_TABLE.name] = True, "the TLD has IDN tables"
    for kind in (kind for kind in OBJECT_TYPES if kind.name in demands):
        uris = [uri for uri in (kind.xml_uri, kind.csv_uri) if uri]
        is_needed, reason = demands[kind.name]
        if not is_needed:
            for uri in uris:
                if uri in listed:
                    yield codes.UNEXPECTED_OBJECT_URI.finding(f"it is listed, and {reason}", object=uri)
        elif not any(count.value > 0 and count.uri in menu for count in counts if count.uri in uris):
            message = f"expected it in the menu, and in the header with a count above 0, since {reason}"
            yield codes.MISSING_OBJECT_URI.finding(message, object=" or ".join(uris))
    for uri in sorted(listed - EXCUSED_URIS - {uri for k in OBJECT_TYPES for uri in (k.xml_uri, k.csv_uri)}):
        yield codes.UNEXPECTED_OBJECT_URI.finding(
            "it is listed, and is no object type of RFC 9022", object=uri
        )


def unlisted_objects(manifest: Manifest, report: Report) -> Iterator[Finding]:
    """Report objects of a type that the menu or the header does not list (rde-06).

    The ordinary verifier looks only in the header, and excuses the EPP parameters.
    """
    reported = {finding.object for finding in report.findings if finding.code == codes.UNEXPECTED_OBJECT.name}
    places = {"menu": set(manifest.menu), "header": {count.uri for count in manifest.envelope.counts}}
    for uri, count in report.counts.items():
        missing_from = " and the ".join(place for place, uris in places.items() if uri not in uris)
        if count and missing_from and uri not in reported | EXCUSED_URIS:
            message = f"the deposit has {count} of these objects, which are not listed in the {missing_from}"
            yield codes.UNEXPECTED_OBJECT.finding(message, object=uri)


def policy_objects(policies: Collection[Policy], models: Models) -> Iterator[Finding]:
    """Report policies that are invalid, and those that the data model needs but are missing (rde-14)."""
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


def remark_on_prefixes(results: CaseResults, policies: Collection[Policy]) -> None:
    """Add a remark to rde-14 if a policy uses an undeclared prefix. ICANN's cases do not mention that."""
    # An axis, or a colon in a string, looks like a prefix to `Policy.assumed`.
    if any(p.assumed and not re.search(r"""::|['"][^'"\]]*:""", p.scope + p.element) for p in policies):
        text = "excused here, and perhaps not by ICANN: a policy uses a prefix that is not declared"
        results.remark(cases.POLICIES, text)


def _policy_fault(policy: Policy, models: Models) -> str | None:
    """Return why a policy is invalid, or None if it is valid."""
    try:
        for path in policy.scope, policy.element:
            etree.XPath(path)  # compiled only, and never run
    except etree.XPathError:
        return "is not XPath"
    named = {last_tag(re.sub(r"\[[^\]]*\]", "", path), policy) for path in (policy.scope, policy.element)}
    references = {REGISTRANT.xml, DOMAIN.field("contact").xml}
    about_contacts = any(tag in references or uri_of(tag) == CONTACT.xml_uri for tag in named)
    if not models.has_contacts and about_contacts:
        return "is about contacts, and the data model is minimum"
    if models.data == "per-registrar" and requires_registrant(policy):
        return "binds every domain, and the data model is per-registrar"
    return None


def is_required_attributes(manifest: Manifest, models: Models) -> Iterator[Finding]:
    """Report each fRegistrant whose isRequired does not fit the data model (rde-15)."""
    for definition, field in registrant_fields(manifest):
        stated = field.is_required if field else None
        if bool(stated) == (models.data == "maximum"):
            continue
        code, found = {
            None: (codes.ISREQUIRED_ATTRIBUTE_IS_ABSENT, "has no isRequired" if field else "is not defined"),
            False: (codes.ISREQUIRED_ATTRIBUTE_IS_FALSE, "has isRequired false"),
            True: (codes.ISREQUIRED_ATTRIBUTE_IS_TRUE, "has isRequired true"),
        }[stated]
        message = f"rdeCsv:fRegistrant {found}, and the data model is {models.data}"
        yield code.finding(message, object=f"CSV definition {definition.name}")
