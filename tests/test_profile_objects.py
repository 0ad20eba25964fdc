"""Verifying and rebuilding agree on a profile's objects, and on the parent of each CSV table."""

import random
from dataclasses import replace

import duckdb
import pytest
from lxml import etree

from rdexfer.errors import BadDeposit, ConfigError
from rdexfer.model.findings import Severity
from rdexfer.model.namespaces import URIS
from rdexfer.progress import no_progress
from rdexfer.rebuild import rebuild
from rdexfer.rebuild.steps import replay_accepted
from rdexfer.verify import DamagedLayer, Options, dataset, readers, verify, verify_chain
from rdexfer.verify.xml_fragment import MAX_NAMES
from tests.rebuild.deposits import EXT, deposit, element, named, table
from tests.rebuild.readback import read_rows

BAD_KEY = "RDE_OBJECT_HAS_NON_UNIQUE_KEY"
PARENT = ' parent="true"'
NAME, ROID = "csvDomain:fName", "rdeCsv:fRoid"
LABEL, AMOUNT, NOTE = "ext:fLabel", "ext:fAmount", "ext:fNote"
REGISTRAR = element("rdeRegistrar:registrar", id="one", name="One")


def tokens(names, occurs=""):
    return "".join(f'<element name="{name}" type="token" {occurs}/>' for name in names.split())


def declare(name, model, head="rde:content", base="rde:contentType", attributes="", constraint=""):
    return (
        f'<element name="{name}" substitutionGroup="{head}"><complexType><complexContent>'
        f'<extension base="{base}">{model}{attributes}</extension>'
        f"</complexContent></complexType>{constraint}</element>"
    )


def declare_delete(name, model):
    return declare(name, model, "rde:delete", "rde:deleteType")


MANY = 'maxOccurs="unbounded"'
TABLES = f'<sequence><element ref="rdeCsv:csv" {MANY}/></sequence>'
DOMAIN_TYPE = "rdeDomain:abstractContentType"
DECLARATIONS = [
    declare("domain", f"<sequence>{tokens('tier')}</sequence>", "rdeDomain:abstractDomain", DOMAIN_TYPE),
    declare("application", f"<sequence>{tokens('tier')}</sequence>", base=DOMAIN_TYPE),
    declare("premium", f"<sequence>{tokens('tier')}</sequence>", attributes='<attribute name="label"/>'),
    declare("reseller", f"<sequence>{tokens('id email')}</sequence>"),
    declare("invoice", f"<sequence>{tokens('id amount')}</sequence>"),
    declare("price", f"<sequence>{tokens('amount label currency')}</sequence>"),
    declare(
        "coupon",
        f"<sequence>{tokens('amount code')}</sequence>",
        constraint='<key name="k"><selector xpath="."/><field xpath="ext:code"/></key>',
    ),
    declare_delete("resellerDelete", f"<choice {MANY}>{tokens('id email')}</choice>"),
    declare_delete("priceDelete", f"<sequence {MANY}>{tokens('label currency')}</sequence>"),
    declare_delete("remove", f"<sequence>{tokens('id', MANY)}</sequence>"),
    declare("contents", TABLES),
    declare_delete("deletes", TABLES),
    *(
        f'<element name="{name}" type="rdeCsv:fTokenType" substitutionGroup="rdeCsv:field"/>'
        for name in ("fLabel", "fAmount", "fNote")
    ),
    '<simpleType name="tier">'
    '<restriction base="token"><enumeration value="gold"/></restriction></simpleType>',
]


class Registry:
    """Writes one deposit after another, with one registrar and the profile above."""

    def __init__(self, folder):
        self.folder, self.files, self.keys = folder, [], {}
        self.schemas = (folder / "ext.xsd",)
        used = ("rde", "rdeDomain", "rdeCsv")
        self.schemas[0].write_text(
            f'<schema xmlns="{URIS["xs"]}" targetNamespace="{EXT}" xmlns:ext="{EXT}"'
            + "".join(f' xmlns:{prefix}="{URIS[prefix]}"' for prefix in used)
            + ' elementFormDefault="qualified">'
            + "".join(f'<import namespace="{URIS[prefix]}"/>' for prefix in used)
            + "".join(DECLARATIONS)
            + "</schema>"
        )

    def day(self, contents="", deletes="", **counts):
        counts = [("rdeRegistrar", 1), *counts.items()]
        contents += "" if self.files else REGISTRAR
        self.files.append(deposit(self.folder, len(self.files) + 1, contents, deletes, counts=counts))

    def tables(self, tag, *each):
        return element(tag, "".join(table(self.folder, *one) for one in each))

    def domains(self, *labels, more=()):
        dates = "2020-01-01T00:00:00Z,2030-01-01T00:00:00Z"
        rows = "".join(f"{label}.example,D{label}-X,one,{dates}\n" for label in labels)
        statuses = "".join(f"{label}.example,ok\n" for label in labels)
        return self.tables(
            "csvDomain:contents",
            ("domain", [NAME, ROID, "rdeCsv:fClID", "rdeCsv:fCrDate", "rdeCsv:fExDate"], rows),
            ("domainStatuses", [NAME + PARENT, "csvDomain:fStatus"], statuses),
            *more,
        )

    @property
    def options(self):
        return Options(schemas=self.schemas, object_keys=self.keys, workers=1)

    def problems(self):
        """The errors and warnings of the last deposit."""
        report = verify_chain(self.files, self.options)[-1]
        return [finding for finding in report.findings if finding.severity is not Severity.INFO]

    def rebuilt(self, **options):
        """The root of the result. Unless there are `options`, the chain and the result must be valid."""
        out = self.folder / "out"
        result = rebuild(self.files, out, schemas=self.schemas, object_keys=self.keys, **options)
        self.warnings = " ".join(result.warnings)
        assert options or verify(result.xml, self.options).ok
        return etree.parse(result.xml)

    def objects(self, root, name):
        return sorted([child.text for child in each] for each in root.iter(f"{{{EXT}}}{name}"))

    def rows(self, root, name):
        definitions = root.iterfind(f".//{{*}}csv[@name='{name}']")
        return sorted(
            ",".join(row.values()) for each in definitions for row in read_rows(self.folder / "out", each)
        )


@pytest.fixture
def registry(tmp_path):
    return Registry(tmp_path)


def like_a_domain(tag, roid):
    plain = named("domain", "a.example", roid).replace("rdeDomain:domain", tag)
    return plain.replace(f"</{tag}>", f"<ext:tier>gold</ext:tier></{tag}>")


def premium(label, tier="gold"):
    return f'<ext:premium label="{label}"><ext:tier>{tier}</ext:tier></ext:premium>'


def reseller(id, email="shop@mail.example"):
    return element("ext:reseller", id=id, email=email)


def roids(root):
    return [found.text for found in root.iter("{*}roid")]


# The XML model


def test_only_a_substitute_replaces_a_domain(registry):
    registry.day(named("domain", "a.example", "D1-X"), rdeDomain=1)
    registry.day(like_a_domain("ext:domain", "D2-X"), rdeDomain=1)
    registry.day(like_a_domain("ext:application", "A1-X"), rdeDomain=1, ext=1)
    assert roids(registry.rebuilt()) == ["D2-X", "A1-X"]
    assert registry.warnings == ""


def test_a_delete_removes_objects_of_one_type_by_any_property_that_it_allows(registry):
    resellers = reseller(7) + reseller(8, "b@mail.example") + reseller(9, "c@mail.example")
    registry.day(resellers + element("ext:invoice", id=7, amount=90), ext=4)
    registry.day(deletes=element("ext:resellerDelete", id=" 7 ", email="c@mail.example"), ext=2)
    root = registry.rebuilt()
    assert registry.objects(root, "reseller") == [["8", "b@mail.example"]]
    assert registry.objects(root, "invoice") == [["7", "90"]]


def test_a_delete_that_fits_two_types_is_refused_until_the_operator_names_one(registry):
    registry.day(reseller(7) + element("ext:invoice", id=7, amount=90), ext=2)
    registry.day(deletes=element("ext:remove", id=7), ext=1)
    assert any(f.code == BAD_KEY and "--key remove=TYPE" in f.message for f in registry.problems())
    registry.keys = {"remove": "invoice"}
    root = registry.rebuilt()
    assert (len(registry.objects(root, "reseller")), registry.objects(root, "invoice")) == (1, [])


def test_an_xs_key_names_the_key(registry):
    registry.day(element("ext:coupon", amount=5, code="a") + element("ext:coupon", amount=5, code="b"), ext=2)
    registry.day(element("ext:coupon", amount=6, code="a"), ext=2)
    assert registry.objects(registry.rebuilt(), "coupon") == [["5", "b"], ["6", "a"]]


def test_a_guessed_key_that_repeats_is_refused_once_a_diff_changes_the_type(registry):
    registry.day(premium("a") + premium("b"), ext=2)
    assert [(f.code, f.severity) for f in registry.problems()] == [(BAD_KEY, Severity.WARNING)]
    registry.day(reseller(7), ext=3)
    assert registry.problems() == []
    registry.day(premium("c") + premium("a", "silver"), ext=4)
    [finding] = registry.problems()
    assert (finding.code, finding.severity) == (BAD_KEY, Severity.ERROR)
    assert "--key premium=PROPERTY" in finding.message
    with pytest.raises(BadDeposit):
        registry.rebuilt()
    registry.keys = {"premium": "label"}
    found = {each.get("label"): each[0].text for each in registry.rebuilt().iter(f"{{{EXT}}}premium")}
    assert found == {"a": "silver", "b": "gold", "c": "gold"}


def test_an_accepted_chain_with_a_repeated_key_is_restored_with_a_warning(registry):
    registry.day(premium("a") + premium("b"), ext=2)
    registry.day(premium("c", "silver"), ext=3)
    assert len(registry.objects(registry.rebuilt(accepted=True), "premium")) == 3
    assert "--key premium=PROPERTY" in registry.warnings


@pytest.mark.parametrize(
    ("contents", "deletes", "cause"),
    [
        (premium("c"), "", "--key premium=PROPERTY"),
        ("<ext:unknown/>", "", "no schema defines"),
        ("", element("ext:remove", id=7), "--key remove=TYPE"),
    ],
)
def test_a_strict_replay_refuses_what_it_would_have_to_guess(registry, contents, deletes, cause):
    registry.day(premium("a") + premium("b"), ext=2)
    registry.day(contents, deletes, ext=2)
    with pytest.raises(BadDeposit, match=cause):
        replay_accepted(
            registry.files, registry.folder / "out", None, registry.options, no_progress, lenient=False
        )


def test_the_paths_for_large_deposits_know_the_keys(registry, monkeypatch):
    monkeypatch.setattr(dataset, "MAX_COPIED_LAYER_BYTES", 0)
    monkeypatch.setattr(readers, "MIN_BYTES_FOR_PROCESSES", 0)
    registry.keys = {"premium": "label"}
    registry.day(premium("a") + premium("b") + reseller(7), ext=3)
    registry.day(premium("a"), element("ext:resellerDelete", email="shop@mail.example"), ext=2)
    report = verify_chain(registry.files, replace(registry.options, workers=2))[-1]
    assert (report.ok, report.counts[EXT]) == (True, 2)


def test_a_named_key_must_exist_and_be_unique(registry):
    registry.day(premium("a") + premium("b"), ext=2)
    registry.keys = {"premium": "tier"}
    assert [(f.code, f.severity) for f in registry.problems()] == [(BAD_KEY, Severity.ERROR)]
    registry.keys = {"premium": "colour"}
    with pytest.raises(ConfigError, match="no property colour for its key; it has: label, tier"):
        registry.problems()


def test_a_diffs_count_of_profile_objects_is_checked(registry):
    registry.day(reseller(7), ext=1)
    registry.day(reseller(7) + reseller(8), ext=3)
    assert [(f.code, f.object) for f in registry.problems()] == [("RDE_OBJECT_COUNT_MISMATCH", EXT)]


def test_a_layer_has_only_digests_and_is_outdated_by_another_key(registry):
    registry.day(reseller("pat-person"), ext=1)
    registry.day(ext=1)
    layer = registry.folder / "layer"
    verify(registry.files[0], registry.options, layer=layer)
    rows = duckdb.connect().execute(f"FROM read_parquet('{layer}') WHERE kind LIKE '%reseller'").fetchall()
    assert len(rows) == 1 and "pat-person" not in str(rows) and "mail.example" not in str(rows)
    assert verify(registry.files[1], registry.options, base=[layer]).ok
    registry.keys = {"reseller": "email"}
    with pytest.raises(DamagedLayer, match="other object keys"):
        verify(registry.files[1], registry.options, base=[layer])


@pytest.mark.parametrize("model", ["xml", "csv"])
def test_a_random_history_of_objects_with_a_key_of_two_properties(registry, model):
    dice, prices = random.Random(model), {}
    names = [(label, currency) for label in "abc" for currency in ("EUR", "USD")]
    for day in range(5):
        gone = dice.sample(sorted(prices), min(2, len(prices)))
        new = {name: str(dice.randrange(3)) for name in dice.sample(names, 3 if day else 5)}
        prices = {name: amount for name, amount in prices.items() if name not in gone} | new
        if model == "xml":
            contents = "".join(
                element("ext:price", amount=v, label=a, currency=b) for (a, b), v in new.items()
            )
            pairs = "".join(f"<ext:label>{a}</ext:label><ext:currency>{b}</ext:currency>" for a, b in gone)
            deletes = element("ext:priceDelete", pairs)
        else:
            registry.keys = {"table price": "fNote,ext:fLabel"}
            rows = "".join(f"{amount},{a},{b}\n" for (a, b), amount in new.items())
            contents = registry.tables("ext:contents", ("price", [AMOUNT, LABEL, NOTE], rows))
            deletes = registry.tables(
                "ext:deletes", ("price", [NOTE, LABEL], "".join(f"{b},{a}\n" for a, b in gone))
            )
        registry.day(contents, deletes if gone else "", ext=len(prices))
    root, expected = registry.rebuilt(), sorted([amount, *name] for name, amount in prices.items())
    found = registry.objects(root, "price") or [row.split(",") for row in registry.rows(root, "price")]
    assert found == expected


def test_different_names_are_limited_wherever_they_are(registry):
    names = "".join(f'<ext:n{i} a{i}=""/>' for i in range(MAX_NAMES // 2))
    registry.day(element("ext:reseller", names), ext=1)
    [finding] = registry.problems()
    assert (finding.code, str(MAX_NAMES) in finding.message) == ("RDE_CONTENT_LIMIT_EXCEEDED", True)


# The CSV model


def test_a_tables_key_is_kept_from_the_deposit_that_showed_it(registry):
    notes = ("notes", [LABEL + PARENT, NOTE], "a,x\nb,y\nc,z\n")
    registry.day(registry.tables("ext:contents", ("price", [AMOUNT, LABEL], "1,a\n1,b\n1,c\n"), notes), ext=3)
    registry.day(registry.tables("ext:contents", ("price", [AMOUNT, LABEL], "2,a\n")), ext=3)
    registry.day(deletes=registry.tables("ext:deletes", ("price", [NOTE, LABEL], "unpaid,b\n")), ext=2)
    root = registry.rebuilt()
    assert (registry.rows(root, "price"), registry.rows(root, "notes")) == (["1,c", "2,a"], ["c,z"])


def test_a_tables_name_stays_text(registry):
    name = "it's} a;--"
    registry.day(registry.tables("ext:contents", (name, [LABEL, AMOUNT], "a,1\nb,2\n")), ext=2)
    registry.day(registry.tables("ext:contents", (name, [AMOUNT, LABEL], "3,a\n")), ext=2)
    definition = registry.rebuilt().find(".//{*}csv")
    assert [list(row.values()) for row in read_rows(registry.folder / "out", definition)] == [
        ["b", "2"],
        ["a", "3"],
    ]


def test_deletes_by_another_field_than_the_guessed_key_need_the_key_named(registry):
    registry.day(registry.tables("ext:contents", ("price", [AMOUNT, LABEL], "1,a\n2,b\n")), ext=2)
    registry.day(deletes=registry.tables("ext:deletes", ("price", [LABEL], "a\n")), ext=1)
    assert {(f.code, f.object) for f in registry.problems()} == {(BAD_KEY, "table price")}
    assert registry.rows(registry.rebuilt(accepted=True), "price") == ["2,b"]


def test_a_standard_table_follows_the_standard_key_whichever_field_is_marked(registry):
    def servers(roid):
        return [("domainNameServers", [NAME, ROID + PARENT], f"a.example,{roid}\n")]

    hosts = named("host", "ns1.other.test", "H1-X") + named("host", "ns2.other.test", "H2-X")
    registry.day(registry.domains("a", more=servers("H1-X")) + hosts, csvDomain=1, rdeHost=2)
    registry.day(registry.domains("a", more=servers("H2-X")), csvDomain=1, rdeHost=2)
    assert registry.rows(registry.rebuilt(), "domainNameServers") == ["a.example,H2-X"]


@pytest.mark.parametrize(("field", "value"), [(NAME, "{}.example"), (ROID, "D{}-X")])
def test_a_child_of_the_domains_may_be_in_the_profiles_namespace(registry, field, value):
    def tiers(tier, *labels):
        rows = "".join(f"{value.format(label)},{tier}\n" for label in labels)
        return registry.tables("ext:contents", ("domainTier", [field + PARENT, NOTE], rows))

    registry.day(registry.domains(*"abc") + tiers("old", *"abc"), csvDomain=3)
    deletes = registry.tables("csvDomain:deletes", ("domain", [NAME], "b.example\n"))
    registry.day(registry.domains("a") + tiers("new", "a"), deletes, csvDomain=2)
    expected = [value.format("a") + ",new", value.format("c") + ",old"]
    assert registry.rows(registry.rebuilt(), "domainTier") == expected
    registry.day(tiers("alone", "c"), csvDomain=2)
    assert [finding.code for finding in registry.problems()] == ["RDE_CSV_ROW_WITHOUT_PARENT"]


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("domainNameservers", "domainNameServers"),
        ("domainContact", "domainContacts"),
        ("DNSSEC", "dnssec"),
        ("domains", "domain"),
        ("domainTier", None),
        ("domainX", None),
    ],
)
def test_a_misspelt_standard_table_gets_a_warning(registry, name, meant):
    registry.day(registry.domains("a", more=[(name, [NAME + PARENT, NOTE], "a.example,x\n")]), csvDomain=1)
    found = [(f.code, f.severity, f.message.split("; ")[-1]) for f in registry.problems()]
    assert found == (
        [("RDE_UNKNOWN_CSV_DEFINITION", Severity.WARNING, f"is {meant} meant?")] if meant else []
    )


def test_a_prefix_that_only_a_fields_type_uses_is_kept(registry):
    typed = f'rdeCsv:fCustom name="tier" xmlns:t="{EXT}" type="t:tier"'
    registry.day(registry.domains("a"), csvDomain=1)
    registry.day(
        registry.domains("a", more=[("tiers", [NAME + PARENT, typed], "a.example,gold\n")]), csvDomain=1
    )
    assert registry.rebuilt().find(".//{*}fCustom").nsmap["t"] == EXT


def test_a_registrar_given_only_by_its_iana_id_replaces_the_one_that_has_it(registry):
    def registrars(fields, rows):
        return registry.tables(
            "csvRegistrar:contents", ("registrar", [f"csvRegistrar:f{f}" for f in fields], rows)
        )

    registry.day(registrars(["Id", "Gurid", "Name"], "two,7,Old\n"), csvRegistrar=1)
    registry.day(registrars(["Gurid", "Name"], "07,New\n"), csvRegistrar=1)
    assert registry.rows(registry.rebuilt(), "registrar") == ["07,New"]
