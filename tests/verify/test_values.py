"""The rules that the schemas do not enforce: each fault gives one warning, in either model."""

import ipaddress
import random

import duckdb
import idna
import pytest

from rdexfer.model import syntax
from rdexfer.model.findings import Severity
from rdexfer.model.formats import RFC
from rdexfer.model.value_rules import value_rules
from rdexfer.reader import xml_batches
from rdexfer.verify import Options, verify
from tests.verify import model as m
from tests.verify.model import URN, domain, edit, host, nndn, policy, registry, write

IDN = "xn--bcher-kva.test"
XML, CSV, BOTH = ["xml"], ["csv"], ["xml", "csv"]
TWO = "domain two.test"


def adding(*objects):
    return lambda folder, model: write(folder, registry(*objects), model)


def editing(xml=None, csv=None, objects=()):
    """`xml` is a pattern and its replacement. `csv` is a list of those with a table, or None for the XML."""

    def make(folder, model):
        deposit = write(folder, registry(*objects), model)
        for table, old, new in [(None, *xml)] if model == "xml" else csv:
            edit(m.table(deposit, table) if table else deposit, old, new)
        return deposit

    return make


def with_table(stem, name, fields, rows):
    def make(folder, model):
        deposit = write(folder, registry(domain("two.test")), model)
        rows_by_field = [(name, dict(zip(fields, row, strict=True))) for row in rows]
        section = m.csv_section(deposit, f"csv{stem}:contents", rows_by_field, False)
        return edit(deposit, "</rde:contents>", section + "</rde:contents>")

    return make


def by_model(xml, csv):
    return lambda folder, model: (xml if model == "xml" else csv)(folder, model)


def address(text, version, required="true"):
    fields = ['rdeCsv:fRoid parent="true"']
    fields += [f'csvHost:{name} isRequired="{required}"' for name in ("fAddr", "fAddrVersion")]
    element = rf'<rdeHost:addr ip="{version}">{text}</rdeHost:addr>\g<0>'
    csv = with_table("Host", "hostAddresses", fields, [("H1-T", text, version)])
    return by_model(editing(("<rdeHost:clID>", element)), csv)


def host_attribute(owner, name, text):
    fields = ['csvDomain:fName parent="true"', "csvHost:fName", "csvHost:fAddr"]
    inner = f"<domain:hostName>{name}</domain:hostName><domain:hostAddr>{text}</domain:hostAddr>"
    element = rf"\1<rdeDomain:ns><domain:hostAttr>{inner}</domain:hostAttr></rdeDomain:ns>\2"
    xml = editing((r"(>two\.test<.*?)(<rdeDomain:clID>)", element), objects=[domain("two.test")])
    return by_model(xml, with_table("Domain", "domainNameServersAddresses", fields, [(owner, name, text)]))


def idn_with(name, value):
    """An NNDN that is an IDN, with a uName or an originalName."""
    element = f"<rdeNNDN:{name}>{value}</rdeNNDN:{name}>"
    before = "<rdeNNDN:idnTableId>" if name == "uName" else "<rdeNNDN:nameState>"
    field = "<rdeCsv:fUName/>" if name == "uName" else "<csvNNDN:fOriginalName/>"
    csv = [(None, "<csvNNDN:fNameState/>", rf"\g<0>{field}"), ("NNDN", r".+", f"{IDN},de,blocked,{value}\n")]
    return editing((rf"blocked\.test(.*?)({before})", rf"{IDN}\1{element}\2"), csv)


def registrar_addresses(*addresses):
    parts = "<rdeRegistrar:city>{}</rdeRegistrar:city><rdeRegistrar:cc>{}</rdeRegistrar:cc>"
    parts = f"<rdeRegistrar:addr>{parts}</rdeRegistrar:addr>"
    info = f'<rdeRegistrar:postalInfo type="{{}}">{parts}</rdeRegistrar:postalInfo>'
    xml = ("</rdeRegistrar:gurid>", r"\g<0>" + "".join(info.format(*each) for each in addresses))
    form, city, cc = addresses[0]
    fields = "".join(f'<csvContact:{name} isLoc="{int(form == "loc")}"/>' for name in ("fCity", "fCc"))
    return editing(
        xml, [(None, "<csvRegistrar:fGurid/>", rf"\g<0>{fields}"), ("registrar", "\n", f",{city},{cc}\n")]
    )


def counting(attribute, number):
    def make(folder, model):
        deposit = write(folder, registry(domain("a.co.test", clID="reg2"), m.registrar("reg2", "22")), model)
        return edit(deposit, r'(count uri="[^"]*Domain-1.0")>2', rf"\1 {attribute}>{number}")

    return make


def policy_for(scope):
    return lambda folder, model: write(folder, model=model, extra=policy(scope=scope))


AS_INT = editing(('type="loc"', 'type="int"'), [("contactPostal", "loc", "int")])
NO_EXDATE = [domain("two.test", exDate="")]
HOST, CONTACT, REGISTRAR = "host ns1.one.test", "contact con1", "registrar reg1"
OPTIONAL_ROID = (None, "(<csvDomain:fName/><rdeCsv:fRoid)", r'\1 isRequired="false"')

# The code without RDE_, the models, the deposit, and the object's name if it is the same in both models
FAULTS = [
    ("NAME_MALFORMED", BOTH, adding(domain("a b!..test")), None),
    ("NAME_MALFORMED", BOTH, adding(domain("bücher.test")), None),
    ("NAME_MALFORMED", BOTH, adding(domain("a" * 64 + ".test")), None),
    ("NAME_MALFORMED", BOTH, adding(domain("xn--a.test", idnTableId="de")), "domain xn--a.test"),
    ("NAME_MALFORMED", BOTH, adding(host("192.0.2.1", "H2-T")), None),
    ("NAME_MALFORMED", BOTH, adding(nndn("-a.test")), None),
    ("NAME_MALFORMED", BOTH, host_attribute("two.test", "ns_1.test", "192.0.2.1"), TWO),
    ("NAME_MALFORMED", BOTH, idn_with("originalName", "büro.test"), f"NNDN {IDN}"),
    ("IP_ADDRESS_MALFORMED", BOTH, address("192.0.2.256", "v4"), HOST),
    ("IP_ADDRESS_MALFORMED", BOTH, address("2001:db8::1", "v4"), HOST),
    ("IP_ADDRESS_MALFORMED", BOTH, address("192.0.2.1", "v6"), HOST),
    ("IP_ADDRESS_MALFORMED", BOTH, host_attribute("two.test", "ns.two.test", "none"), TWO),
    ("IP_ADDRESS_NOT_CANONICAL", BOTH, address("2001:DB8::1", "v6"), HOST),
    ("IP_ADDRESS_NOT_CANONICAL", BOTH, address("2001:db8:0:0:0:0:0:1", "v6"), HOST),
    ("COUNTRY_CODE_UNKNOWN", BOTH, editing((">DE<", ">UK<"), [("contactPostal", "DE", "de")]), CONTACT),
    ("COUNTRY_CODE_UNKNOWN", BOTH, registrar_addresses(("loc", "Köln", "ZZ")), REGISTRAR),
    ("INT_FORM_NOT_ASCII", BOTH, AS_INT, CONTACT),
    ("INT_FORM_NOT_ASCII", XML, editing(('type="loc"(.*?)ö', r"type = 'int'\1&#246;")), CONTACT),
    ("INT_FORM_NOT_ASCII", XML, editing(('type="loc">', 'type="int"><!-- </postalInfo> -->')), CONTACT),
    ("INT_FORM_NOT_ASCII", CSV, editing(csv=[(None, ":fCity", ':fCity isLoc="false"')]), CONTACT),
    ("INT_FORM_NOT_ASCII", BOTH, registrar_addresses(("int", "Köln", "DE")), REGISTRAR),
    (
        "POSTAL_TYPE_REPEATED",
        BOTH,
        editing(
            ("<rdeContact:postalInfo.*postalInfo>", r"\g<0>\g<0>"), [("contactPostal", ".+", r"\g<0>" * 3)]
        ),
        CONTACT,
    ),
    ("POSTAL_TYPE_REPEATED", XML, registrar_addresses(("int", "A", "DE"), ("int", "B", "DE")), REGISTRAR),
    ("DOMAIN_DATE_MISSING", BOTH, adding(*NO_EXDATE), TWO),
    ("DOMAIN_DATE_MISSING", BOTH, adding(domain("two.test", crDate="")), TWO),
    ("IDN_WITHOUT_TABLE", BOTH, adding(domain(IDN)), f"domain {IDN}"),
    ("IDN_WITHOUT_TABLE", BOTH, adding(nndn(IDN)), f"NNDN {IDN}"),
    ("UNAME_DIFFERS", BOTH, idn_with("uName", "bucher.test"), f"NNDN {IDN}"),
    ("VARIANT_OF_ITSELF", BOTH, idn_with("originalName", IDN.upper()), f"NNDN {IDN}"),
    (
        "CSV_MANDATORY_VALUE_EMPTY",
        CSV,
        editing(csv=[OPTIONAL_ROID], objects=[domain("two.test", roid="")]),
        TWO,
    ),
    ("CSV_TOO_MANY_ROWS", CSV, editing(csv=[("hostStatuses", ".+", r"\g<0>" * 8)]), HOST),
    (
        "CSV_TOO_MANY_ROWS",
        CSV,
        editing(
            csv=[("domainTransfer", ".+", r"\g<0>" * 2)],
            objects=[domain("two.test", reRr="reg1", acRr="reg1")],
        ),
        TWO,
    ),
    ("CSV_TOO_MANY_ROWS", CSV, host_attribute("one.test", "ns.two.test", "192.0.2.1"), "domain one.test"),
    ("CSV_IS_REQUIRED_WRONG", CSV, editing(csv=[(None, 'fUrl isRequired="true"', "fUrl")]), None),
    ("OBJECTS_NOT_COUNTED", BOTH, counting('registrarId="99"', 0), None),
    ("OBJECTS_NOT_COUNTED", BOTH, counting('registrarId="22"', 1), None),
    ("OBJECTS_NOT_COUNTED", BOTH, counting('rcdn="co.test"', 1), None),
    ("POLICY_MATCHES_NOTHING", BOTH, policy_for("//rde:deposit/rde:contents/rdeDomain:Domain"), "policy"),
    ("POLICY_MATCHES_NOTHING", XML, policy_for("/rde:deposit/rdeDomain:domain"), "policy"),
]
VALUE_CODES = {f"RDE_{fault[0]}" for fault in FAULTS} | {"RDE_DEPOSIT_ID_REUSED"}

VALID = [
    adding(domain(IDN, idnTableId="de"), domain("ab--cd.test"), domain("A" * 63 + ".test")),
    address("2001:db8:0:1:1:1:1:1", "v6"),
    address("::ffff:192.0.2.1", "v6"),
    address("192.0.2.0", "v4"),
    idn_with("uName", "bücher.test"),
    idn_with("originalName", "one.test"),
    registrar_addresses(("loc", "Köln", "DE")),
    counting('rcdn="test"', 2),
    editing(
        (r'(>two\.test<.*?)"ok"', r'\1"pendingCreate"'),
        [("domainStatuses", "two.test,ok", "two.test,pendingCreate")],
        NO_EXDATE,
    ),
]


@pytest.fixture(params=["xml", "xml by patterns", "csv"])
def model(request, monkeypatch):
    if "patterns" in request.param:
        monkeypatch.setattr(xml_batches, "MIN_BYTES_FOR_PATTERNS", 0)
    return request.param[:3]


@pytest.mark.parametrize(
    ("model", "code", "make", "name"),
    [(model, f"RDE_{code}", make, name) for code, models, make, name in FAULTS for model in models],
)
def test_a_fault_gives_one_warning(tmp_path, model, code, make, name):
    [finding] = m.problems(make(tmp_path, model))
    assert (finding.code, finding.severity, finding.total) == (code, "warning", 1)
    assert name in (None, finding.object)
    assert not [value for value in (*m.PERSONAL, "Köln") if value in str(finding)]


@pytest.mark.parametrize("model", BOTH)
@pytest.mark.parametrize("make", VALID)
def test_a_valid_value_gives_none(tmp_path, model, make):
    assert m.found(make(tmp_path, model)) == []


def test_totals_are_true_and_the_severity_can_be_set(tmp_path, model):
    domains = [domain(f"d_{number}.test", exDate="", roid=f"D{number}-T") for number in range(25)]
    deposit = write(tmp_path, registry(*domains), model)
    edit(
        *(
            (deposit, '"loc"', '"int"')
            if model == "xml"
            else (m.table(deposit, "contactPostal"), "loc", "int")
        )
    )
    report = verify(deposit, Options(workers=1, severities={"RDE_NAME_MALFORMED": Severity.ERROR}))
    totals = {(f.code, f.severity): f.total for f in report.findings if f.severity != "info"}
    assert totals == {
        ("RDE_NAME_MALFORMED", "error"): 25,
        ("RDE_DOMAIN_DATE_MISSING", "warning"): 25,
        ("RDE_INT_FORM_NOT_ASCII", "warning"): 1,
    }


def test_a_recognised_contact_is_enough_to_have_the_details_read(tmp_path, model):
    assert m.found(AS_INT(tmp_path, model)) == [("RDE_INT_FORM_NOT_ASCII", CONTACT)]


def test_a_malformed_name_in_csv_is_not_quoted(tmp_path):
    [finding] = m.problems(write(tmp_path, registry(host(m.PERSONAL[1], "H2-T")), "csv"))
    assert (finding.code, finding.object, finding.line) == ("RDE_NAME_MALFORMED", "host", 2)


def test_a_thin_file_needs_no_idn_table(tmp_path):
    assert m.found(write(tmp_path, [m.registrar(), domain(IDN)]), bulk_type="thin") == []


@pytest.mark.parametrize("type", ["FULL", "DIFF"])
def test_an_id_that_an_earlier_deposit_has(tmp_path, type):
    later = edit(write(tmp_path, type=type, day=1), 'id="id1"', 'id="id0"')
    assert m.found(write(tmp_path), later) == [("RDE_DEPOSIT_ID_REUSED", "deposit")]


def test_counts_that_together_cover_every_object(tmp_path):
    other = f'<rdeHeader:count uri="{URN.format("rdeDomain")}" registrarId="11">1</rdeHeader:count>'
    deposit = counting('registrarId="22"', 1)(tmp_path, "xml")
    assert m.found(edit(deposit, "</rdeHeader:header>", other + r"\g<0>")) == []


def random_values(dice, count):
    parts = ["a", "B", "1", "0", "-", ".", ".", "xn--", "é", "test", " ", "'", "DE"]
    for _ in range(count):
        yield "".join(dice.choices(parts, k=dice.randint(1, 6)))
        yield ".".join(dice.choices(["0", "01", "9", "199", "255", "256"], k=dice.choice([3, 4, 4, 4])))
        yield ":".join(dice.choices(["", "0", "1", "1", "db8", "0a", "F"], k=dice.randint(3, 9)))


def test_a_screen_selects_the_same_in_both_models_and_hides_no_fault():
    values = [None, *set(random_values(random.Random(1), 1500))]
    with duckdb.connect() as database:
        database.execute("CREATE TABLE t AS SELECT unnest(?) AS v", [values])
        for screen in {rule.screen for rule in value_rules(RFC)}:
            in_sql = database.execute(f"SELECT rowid FROM t WHERE {screen.sql('v')} ORDER BY 1").fetchall()
            assert screen.positions(values) == [row for (row,) in in_sql]
    for rule in value_rules(RFC):
        if rule.code.name in ("RDE_NAME_MALFORMED", "RDE_IP_ADDRESS_NOT_CANONICAL"):
            passed = set(filter(None, values)) - {values[each] for each in rule.screen.positions(values)}
            assert passed and not [value for value in passed if rule.fault(value) and ".xn--" not in value]
            assert rule.name != "addr" or all(ipaddress.IPv6Address(each) for each in passed)


def test_a_labels_are_those_that_the_idna_library_accepts():
    dice, verdicts = random.Random(2), set()
    for _ in range(3000):
        text = "".join(dice.choices("aab1--üÜß中א٣\u0301\u00b7l\u200d😀", k=dice.randint(1, 5)))
        label = "xn--" + text.encode("punycode").decode()
        try:
            expected = idna.alabel(idna.ulabel(label)).decode() == label
        except UnicodeError:
            expected = False
        assert syntax.has_valid_a_labels(label) == expected, label
        verdicts.add(expected)
    assert verdicts == {True, False}
