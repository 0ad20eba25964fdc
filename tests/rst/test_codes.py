"""Each of ICANN's codes: a fault gives it and fails its case.

Those that the ordinary verifier gives have their tests for both models in tests/verify.
"""

import re

import pytest

from rdexfer.model.codes import all_codes
from rdexfer.rst.cases import CASES, CRITICAL, ICANN_ALIASES
from tests.rst.deposits import URN, Deposit, failures, numbers, policy, statuses
from tests.rst.test_sealed import SEALED_FAULTS

XML, CSV, BOTH = ["xml"], ["csv"], ["xml", "csv"]
WATERMARK = "2024-01-07T00:00:00Z"
DOMAIN_ROID = ("rdeDomain:roid", "domain fRoid")
HOST_ROID = ("rdeHost:roid", "host fRoid")
CONTACT_ROID = ("rdeContact:roid", "contact fRoid")
POLICY = r"<rdePolicy:policy.*"
OUR_OWN = {"RDE_NNDN_HAS_INVALID_STATE"}


def setting(*arguments):
    return lambda d: d.set(*arguments)


def cell(place, value):
    return setting(None, place, value)


def replacing(old, new):
    return lambda d: d.sub(old, new)


def no_child_rows(table):
    return lambda d: d.rows(table, lambda rows: [row for row in rows if row[0] != rows[0][0]])


def first_host_has_no_address(d):
    return d.element("rdeHost:addr", None) if d.model == "xml" else no_child_rows("hostAddresses")(d)


def domain_in_both_models(d):
    other = Deposit(d.folder / "xml").xml.read_text()
    declared = "".join(re.findall(r' xmlns:(?:rdeDomain|domain|secDNS|rdePolicy)="[^"]*"', other))
    d.sub("<rde:deposit", f"<rde:deposit{declared}").add(re.search("<rdeDomain:domain>.*", other)[0])
    d.sub("</rde:rdeMenu>", rf"<rde:objURI>{URN.format('rdeDomain')}</rde:objURI>\g<0>")
    count = f'<rdeHeader:count uri="{URN.format("rdeDomain")}">1</rdeHeader:count>'
    return d.sub("</rdeHeader:header>", rf"{count}\g<0>").add(policy("rdeDomain:registrant"))


def transfer(kind, role):
    """A transfer for the first object that has none, with an absent registrar in `role`."""
    p = f"rde{kind.title()}"
    values = {"trStatus": "pending", "reRr": "rar1", "reDate": WATERMARK, "acRr": "rar1", "acDate": WATERMARK}
    data = "".join(f"<{p}:{name}>{value}</{p}:{name}>" for name, value in (values | {role: "gone"}).items())
    return replacing(f"(Date>)(</{p}:{kind}>)", rf"\1<{p}:trnData>{data}</{p}:trnData>\2")


def registrar_of(kind, role):
    return setting(f"rde{kind.title()}:{role}", f"{kind} f{role[0].upper()}{role[1:]}", "gone")


def unused_registrar(*change):
    return lambda d: d.repeat("Registrar", "registrar", "rar1", "spare").cell("registrar", *change, -1)


def attributes_under_objects(d):
    Deposit(d.folder, d.model, hosts=0)  # writes over the files of `d`


# The models, the fault, and the other codes of ICANN's that it cannot but bring.
FAULTS = {
    "MISSING_FILES": (CSV, lambda d: d.table("host").unlink()),
    "XML_PARSE_ERROR": (XML, replacing("</rdeHost:host>", "</rdeHost:guest>")),
    "SCHEMA_VALIDATION_ERROR": (XML, setting(*DOMAIN_ROID, None)),
    "INVALID_CSV": (CSV, lambda d: d.rows("host", lambda rows: [*rows, ["one field"]])),
    "OBJECT_HAS_MIXED_TYPES": (CSV, domain_in_both_models),
    "UNEXPECTED_OBJECT_URI": (
        XML,
        lambda d: d.sub("</rde:rdeMenu>", r"<rde:objURI>urn:x</rde:objURI>\g<0>"),
        "MENU_AND_HEADER_URIS_DIFFER",
    ),
    "MISSING_OBJECT_URI": (XML, lambda d: d.count("Host", lambda n: 0), "OBJECT_COUNT_MISMATCH"),
    "MENU_AND_HEADER_URIS_DIFFER": (
        CSV,
        replacing("</rde:rdeMenu>", rf"<rde:objURI>{URN.format('rdeNNDN')}</rde:objURI>\g<0>"),
    ),
    "OBJECT_COUNT_MISMATCH": (XML, lambda d: d.count("Domain", lambda n: n + 1)),
    "UNEXPECTED_OBJECT": (XML, replacing(r"<rde:objURI>.*NNDN.*", ""), "MENU_AND_HEADER_URIS_DIFFER"),
    "DOMAIN_OBJECT_MISSING": (XML, lambda d: d.without("Domain"), "MISSING_OBJECT_URI"),
    "DOMAIN_HAS_INVALID_NAME": (XML, setting("rdeDomain:name", None, "under_score.example")),
    "DOMAIN_HAS_NON_UNIQUE_NAME": (XML, lambda d: d.repeat("Domain", "domain", r"\bD(?=\w+-EX)", "X")),
    "DOMAIN_HAS_MISSING_ROID": (CSV, setting(*DOMAIN_ROID, None)),
    "DOMAIN_HAS_INVALID_ROID": (XML, setting(*DOMAIN_ROID, "D1-OTHER")),
    "DOMAIN_HAS_NON_UNIQUE_ROID": (
        XML,
        lambda d: d.set(*DOMAIN_ROID, "D1-EXAMPLE").set(*DOMAIN_ROID, "D1-EXAMPLE", 1),
    ),
    "DOMAIN_HAS_MISSING_STATUS": (CSV, no_child_rows("domainStatuses")),
    "DOMAIN_HAS_INVALID_STATUS": (CSV, cell("domainStatuses fStatus", "linked")),
    "DOMAIN_HAS_MISSING_REGISTRANT": (BOTH, setting("rdeDomain:registrant", "domain fRegistrant", None)),
    "DOMAIN_HAS_INVALID_REGISTRANT": (XML, setting("rdeDomain:registrant", "domain fRegistrant", "gone")),
    "DOMAIN_HAS_MISSING_CLID": (CSV, cell("domain fClID", None)),
    "DOMAIN_HAS_MISSING_CONTACT": (XML, setting("rdeDomain:contact", "domainContacts fId", "gone")),
    "DOMAIN_HAS_MISSING_NAMESERVER": (XML, setting("domain:hostObj", "domainNameServers fName", "ns.gone")),
    "DOMAIN_HAS_MISSING_CRDATE": (BOTH, setting("rdeDomain:crDate", "domain fCrDate", None)),
    "DOMAIN_HAS_INVALID_CRDATE": (XML, setting("rdeDomain:crDate", "domain fCrDate", WATERMARK)),
    "DOMAIN_HAS_MISSING_EXDATE": (XML, setting("rdeDomain:exDate", "domain fExDate", None)),
    "DOMAIN_HAS_INVALID_EXDATE": (BOTH, setting("rdeDomain:exDate", "domain fExDate", WATERMARK)),
    **{f"DOMAIN_HAS_INVALID_{r.upper()}": (XML, registrar_of("domain", r)) for r in ("clID", "crRr", "upRr")},
    **{f"DOMAIN_HAS_INVALID_{r.upper()}": (XML, transfer("domain", r)) for r in ("reRr", "acRr")},
    "DOMAIN_HAS_UNEXPECTED_HOST_OBJECTS": (
        BOTH,
        lambda d: d.told(host="attributes"),
        "UNEXPECTED_OBJECT_URI EPP_PARAMS_UNEXPECTED_OBJURI",
    ),
    "DOMAIN_HAS_UNEXPECTED_HOST_ATTRIBUTES": (
        BOTH,
        attributes_under_objects,
        "MISSING_OBJECT_URI HOST_OBJECT_MISSING EPP_PARAMS_MISSING_OBJURI",
    ),
    "HOST_OBJECT_MISSING": (
        CSV,
        lambda d: d.without("Host"),
        "MISSING_OBJECT_URI DOMAIN_HAS_MISSING_NAMESERVER",
    ),
    "HOST_HAS_INVALID_NAME": (
        BOTH,
        setting("rdeHost:name", "host fName", "-ns.example.net"),
        "DOMAIN_HAS_MISSING_NAMESERVER",
    ),
    "HOST_HAS_NON_UNIQUE_NAME": (XML, lambda d: d.repeat("Host", "host", r"\bH(?=\w+-EX)", "X")),
    "HOST_HAS_MISSING_ROID": (
        CSV,
        setting(*HOST_ROID, None),
        "HOST_HAS_MISSING_STATUS HOST_HAS_MISSING_IP_ADDRESS",
    ),
    "HOST_HAS_INVALID_ROID": (XML, setting(*HOST_ROID, "H1-OTHER")),
    "HOST_HAS_NON_UNIQUE_ROID": (XML, lambda d: d.repeat("Host", "host", "ns1", "ns9")),
    "HOST_HAS_MISSING_STATUS": (CSV, no_child_rows("hostStatuses")),
    "HOST_HAS_INVALID_STATUS": (CSV, cell("hostStatuses fStatus", "clientHold")),
    "HOST_HAS_MISSING_IP_ADDRESS": (BOTH, first_host_has_no_address),
    "HOST_HAS_INVALID_IP_ADDRESS": (BOTH, setting("rdeHost:addr", "hostAddresses fAddr", "2001:db8::1")),
    "HOST_HAS_MISSING_CLID": (CSV, cell("host fClID", None)),
    "HOST_HAS_INVALID_CLID": (XML, registrar_of("host", "clID")),
    "CONTACT_OBJECT_MISSING": (
        XML,
        lambda d: d.without("Contact"),
        "MISSING_OBJECT_URI DOMAIN_HAS_INVALID_REGISTRANT DOMAIN_HAS_MISSING_CONTACT",
    ),
    "CONTACT_HAS_NON_UNIQUE_ID": (XML, lambda d: d.repeat("Contact", "contact", r"\bC(?=\w+-EX)", "X")),
    "CONTACT_HAS_INVALID_ROID": (XML, setting(*CONTACT_ROID, "C1-OTHER")),
    "CONTACT_HAS_NON_UNIQUE_ROID": (
        XML,
        lambda d: d.set(*CONTACT_ROID, "C1-EXAMPLE").set(*CONTACT_ROID, "C1-EXAMPLE", 1),
    ),
    "CONTACT_HAS_MULTIPLE_POSTALINFO_TYPES": (
        BOTH,
        lambda d: (
            d.sub("<rdeContact:postalInfo.*?</rdeContact:postalInfo>", r"\g<0>\g<0>")
            if d.model == "xml"
            else d.rows("contactPostal", lambda rows: [*rows, rows[0]])
        ),
    ),
    "CONTACT_HAS_INVALID_CC": (XML, setting("contact:cc", "contactPostal fCc", "UK")),
    "CONTACT_HAS_INVALID_EMAIL": (BOTH, setting("rdeContact:email", "contact fEmail", "secret..name@x.test")),
    **{
        f"CONTACT_HAS_UNKNOWN_{r.upper()}": (XML, registrar_of("contact", r))
        for r in ("clID", "crRr", "upRr")
    },
    **{f"CONTACT_HAS_UNKNOWN_{r.upper()}": (XML, transfer("contact", r)) for r in ("reRr", "acRr")},
    "REGISTRAR_OBJECT_MISSING": (
        XML,
        lambda d: d.without("Registrar"),
        "MISSING_OBJECT_URI HOST_HAS_INVALID_CLID CONTACT_HAS_UNKNOWN_RERR CONTACT_HAS_UNKNOWN_ACRR "
        + " ".join(f"DOMAIN_HAS_INVALID_{r} CONTACT_HAS_UNKNOWN_{r}" for r in ("CLID", "CRRR", "UPRR")),
    ),
    "REGISTRAR_HAS_MISSING_ID": (CSV, unused_registrar("fId", "")),
    "REGISTRAR_HAS_INVALID_ID": (CSV, unused_registrar("fId", "ab")),
    "REGISTRAR_HAS_NON_UNIQUE_ID": (XML, lambda d: d.repeat("Registrar", "registrar")),
    "REGISTRAR_HAS_MISSING_NAME": (BOTH, setting("rdeRegistrar:name", "registrar fName", " ")),
    "REGISTRAR_HAS_INVALID_NAME": (CSV, cell("registrar fName", "n" * 256)),
    "REGISTRAR_HAS_MISSING_GURID": (XML, setting("rdeRegistrar:gurid", "registrar fGurid", None)),
    "REGISTRAR_HAS_INVALID_GURID": (BOTH, setting("rdeRegistrar:gurid", "registrar fGurid", "7")),
    "IDN_OBJECT_INVALID": (BOTH, setting("rdeIDN:url", "idnLanguage fUrl", "tables/de.txt")),
    "IDN_OBJECT_MISSING": (XML, lambda d: d.told(idn_tables="de\nes\nfr")),
    "IDN_OBJECT_UNEXPECTED": (BOTH, lambda d: d.told(idn_tables="DE")),
    "NNDN_HAS_NON_UNIQUE_NAME": (XML, lambda d: d.repeat("NNDN", "NNDN")),
    "NNDN_CONFLICTS_WITH_DOMAIN": (
        XML,
        lambda d: d.element("rdeNNDN:aName", re.search("<rdeDomain:name>(.*?)<", d.xml.read_text())[1]),
    ),
    "NNDN_HAS_INVALID_STATE": (CSV, cell("NNDN fNameState", "reserved")),
    "MISSING_EPP_PARAMS_OBJECT": (XML, lambda d: d.without("EppParams"), "MISSING_OBJECT_URI"),
    "MULTIPLE_EPP_PARAMS_OBJECTS": (XML, lambda d: d.repeat("EppParams", None)),
    "EPP_PARAMS_MISSING_OBJURI": (XML, setting("rdeEppParams:objURI", None, None)),
    "EPP_PARAMS_UNEXPECTED_OBJURI": (
        XML,
        replacing("<rdeEppParams:svcE", r"<rdeEppParams:objURI>urn:x</rdeEppParams:objURI>\g<0>"),
    ),
    "EPP_PARAMS_MISSING_EXTURI": (XML, setting("epp:extURI", None, URN.format("launch"))),
    "EPP_PARAMS_UNEXPECTED_EXTURI": (XML, replacing("<epp:extURI>", r"\g<0>urn:x</epp:extURI>\g<0>")),
    "POLICY_OBJECT_MISSING": (XML, replacing(POLICY, "")),
    "POLICY_OBJECT_INVALID": (XML, lambda d: d.told(data="per-registrar")),
    "POLICY_OBJECT_MISSING_OBJECTS": (XML, replacing(POLICY, policy("rdeDomain:crDate"))),
    "ISREQUIRED_ATTRIBUTE_IS_ABSENT": (CSV, replacing('fRegistrant isRequired="true"', "fRegistrant")),
    "ISREQUIRED_ATTRIBUTE_IS_FALSE": (CSV, replacing('(fRegistrant isRequired=)"true"', r'\1"0"')),
    "ISREQUIRED_ATTRIBUTE_IS_TRUE": (CSV, lambda d: d.told(data="per-registrar")),
}


@pytest.mark.parametrize(("name", "model"), [(name, m) for name, fault in FAULTS.items() for m in fault[0]])
def test_a_fault_fails_its_case_under_icanns_code(tmp_path, name, model):
    _, spoil, *others = FAULTS[name]
    spoil(deposit := Deposit(tmp_path, model))
    result, code = deposit.verify(expect=1), f"RDE_{name}"
    assert failures(result) == {code, *(f"RDE_{other}" for other in "".join(others).split())}
    [number] = (int(case.id[4:]) for case in CASES if code in case.codes)
    assert statuses(result)[number] == "failed"
    assert {finding["severity"] for finding in result["findings"] if finding["code"] == code} == {"error"}
    assert (set(range(5, 16)) <= set(numbers(result, "not run"))) == (code in CRITICAL)
    assert "secret" not in str(result)


def test_every_code_is_triggered():
    triggered = {f"RDE_{name}" for name in FAULTS} | {fault[0] for fault in SEALED_FAULTS.values()}
    assert triggered == {code for case in CASES for code in case.codes}
    assert triggered | set(ICANN_ALIASES) <= set(all_codes())


def test_the_cases_and_codes_are_icanns(published):
    text = published("standards/icann-rst-rde.md").read_text()
    theirs = {
        id: set(re.findall(r"`(RDE_\w+)`", body))
        for id, body in re.findall(r"(?ms)^### (rde-\d\d)(.*?)^(?=##)", text)
    }
    assert {case.id: set(case.codes) - OUR_OWN for case in CASES} == theirs
    assert (len(theirs), sum(map(len, theirs.values()))) == (15, 86)
    assert set(re.findall(r"`(RDE_\w+)` \*\*CRITICAL", text)) == set(CRITICAL)
