"""Each rule of a replay, on the smallest deposits that show it."""

import pytest
from lxml import etree

from rdexfer.rebuild import rebuild
from rdexfer.verify import verify
from tests.rebuild.deposits import EXT, deposit, element, named, table
from tests.rebuild.readback import read_counts, read_objects, read_rows

NAME, ROID = "csvDomain:fName", "rdeCsv:fRoid"
PARENT = ' parent="true"'


@pytest.fixture
def replay(tmp_path):
    """Rebuild from each day's contents, or (contents, deletes)."""

    def run(*days, **last):
        days = [day if isinstance(day, tuple) else (day,) for day in days]
        files = [deposit(tmp_path, number, *day, **last) for number, day in enumerate(days, 1)]
        return rebuild(files, tmp_path / "out", accepted=True)

    return run


@pytest.fixture
def tables(tmp_path):
    return lambda tag, *each: element(tag, "".join(table(tmp_path, *one) for one in each))


def texts(result, name):
    return [found.text for found in etree.parse(result.xml).iter("{*}" + name)]


def rows(result, name):
    definitions = etree.parse(result.xml).iterfind(f".//{{*}}csv[@name='{name}']")
    return [list(row.values()) for each in definitions for row in read_rows(result.xml.parent, each)]


def test_deletes_come_before_contents(replay):
    again = named("domain", "a.example", "D2-X"), element("rdeDomain:delete", name="a.example")
    assert texts(replay(named("domain", "a.example", "D1-X"), again), "roid") == ["D2-X"]


def test_the_deletes_of_a_full_are_ignored(replay):
    full = named("domain", "a.example", "D1-X"), element("rdeDomain:delete", name="a.example")
    result = replay(full)
    assert (texts(result, "roid"), texts(result, "deletes")) == (["D1-X"], [])


def test_contents_apply_in_document_order(replay):
    twice = named("domain", "a.example", "D1-X") + named("domain", "a.example", "D2-X")
    assert texts(replay("", twice), "roid") == ["D2-X"]


def test_names_match_in_any_case_and_spacing_but_ids_do_not(replay):
    full = named("domain", "A.example", "D1-X") + named("domain", "b.example", "D2-X")
    deletes = element("rdeDomain:delete", name="\n a.EXAMPLE ") + element("rdeContact:delete", id="abc")
    result = replay(
        full + element("rdeContact:contact", id="ABC"),
        (named("domain", "B.<!-- -->example", "D3-X"), deletes),
    )
    assert (texts(result, "roid"), texts(result, "id")) == (["D3-X"], ["ABC"])


@pytest.mark.parametrize(
    ("delete", "left"),
    [
        ({"roid": "H1-X"}, ["H2-X", "H3-X"]),
        ({"name": "NS.example"}, ["H3-X"]),
        ({"name": "old.example"}, ["H1-X", "H2-X", "H3-X"]),
        ({"name": "new.example"}, ["H1-X", "H2-X"]),
    ],
)
def test_hosts_go_by_roid_or_by_their_current_name(replay, delete, left):
    hosts = [("ns.example", "H1-X"), ("ns.example", "H2-X"), ("old.example", "H3-X")]
    full = "".join(named("host", *host) for host in hosts)
    result = replay(full, named("host", "new.example", "H3-X"), ("", element("rdeHost:delete", **delete)))
    assert texts(result, "roid") == left


def test_epp_parameters_are_replaced_and_policies_add_up(replay):
    def policy(prefix, name):
        scope = f'xmlns:{prefix}="urn:ietf:params:xml:ns:rdeDomain-1.0" scope="//{prefix}:domain"'
        return f'<rdePolicy:policy {scope} element="{prefix}:{name}"/>'

    result = replay(
        element("rdeEppParams:eppParams", lang="en") + policy("a", "ns") + policy("a", "crDate"),
        element("rdeEppParams:eppParams", lang="de") + policy("b", "ns"),
    )
    assert texts(result, "lang") == ["de"]
    assert {key for kind, key in read_objects(result.xml) if kind == "policy"} == {"a:crDate", "b:ns"}


def test_without_its_schema_a_substitute_is_taken_for_a_domain_with_a_warning(replay):
    def extended(name, colour):
        plain = named("domain", name, "D1-X").replace("rdeDomain:domain", "ext:domain")
        return plain.replace("</ext:domain>", f'<ext:colour of="ext:x">{colour}</ext:colour></ext:domain>')

    result = replay(
        named("domain", "a.example", "D1-X") + extended("b.example", "red") + extended("c.example", "grey"),
        (extended("a.example", "blue"), element("rdeDomain:delete", name="c.example")),
        counts=[("rdeDomain", 2)],
    )
    assert (texts(result, "name"), texts(result, "colour")) == (["b.example", "a.example"], ["red", "blue"])
    [warning] = result.warnings
    assert "is a profile schema missing? Without one, it looks like a domain" in warning


def test_prefixes_in_values_and_elements_without_a_namespace_keep_their_meaning(replay):
    note = '<p:note xmlns:p="urn:p" id="2" of="rdeHost:x"><plain/></p:note>'
    files = replay("", note).chain
    files[0].write_text(
        files[0]
        .read_text()
        .replace(" xmlns:rdeHost=", " xmlns=")
        .replace("</rde:contents>", '<ext:note id="1"/></rde:contents>')
    )
    restored = etree.parse(rebuild(files, files[0].parent / "again", accepted=True).xml).find(
        ".//{urn:p}note"
    )
    assert (restored[0].tag, restored.nsmap["rdeHost"]) == ("plain", "urn:ietf:params:xml:ns:rdeHost-1.0")


def test_a_profiles_own_objects_go_by_their_first_child_and_say_so(replay):
    def price(name, amount):
        return element("ext:price", label=name, amount=amount)

    result = replay(
        price("a", 1) + price("b", 2) + price("c", 3) + "<ext:flag/>",
        (price("a", 4) + "<ext:flag/>", element("ext:delete", label="b")),
        counts=[("ext", 3)],
    )
    assert (texts(result, "amount"), len(texts(result, "flag"))) == (["3", "4"], 1)
    assert result.counts == {EXT: 3}
    assert "price; its objects were matched across deposits by label" in "".join(result.warnings)


@pytest.mark.parametrize(("limit", "is_cut"), [(1, True), (1000, False)])
def test_a_list_of_warnings_that_is_cut_says_so(replay, monkeypatch, limit, is_cut):
    monkeypatch.setattr("rdexfer.rebuild.replay.MAX_GUESSES", limit)
    objects = element("ext:price", label="a") + element("ext:offer", label="a")
    result = replay(objects, objects, counts=[("ext", 2)])
    assert any("the rest are not listed" in warning for warning in result.warnings) == is_cut


def test_counts_by_rcdn_and_registrar_are_made_true_and_differences_told(replay):
    registrars = "".join(
        element("rdeRegistrar:registrar", id=id, name=id, gurid=gurid)
        for id, gurid in (("one", 7), ("two", 8))
    )
    domains = [
        ("a.example", "one"),
        ("a.co.example", "one"),
        ("b.co.example", "two"),
        ("taco.example", "two"),
    ]
    full = "".join(named("domain", name, f"D{n}-X", sponsor) for n, (name, sponsor) in enumerate(domains))
    filters = ["", 'rcdn="co.example"', 'registrarId="8"', 'rcdn="co.example" registrarId="7"']
    result = replay(
        full + registrars,
        named("domain", "a.example", "D0-X", "two"),
        counts=[("rdeRegistrar", 2), *(("rdeDomain", 4, each) for each in filters)],
    )
    assert list(read_counts(result.xml).values()) == [2, 4, 2, 3, 1]
    assert len(result.warnings) == 3 and "co.example 7, but the chain holds 1" in result.warnings[2]
    assert texts(result, "contentTag") == ["day2"]
    assert verify(result.xml).ok


def test_replacing_a_parent_row_ends_its_children_in_tables_the_diff_leaves_out(replay, tables):
    full = tables(
        "csvDomain:contents",
        ("domain", [NAME, ROID], "a.example,D1-X\nb.example,D2-X\nc.example,D3-X\n"),
        ("dnssec", [NAME + PARENT, "csvDomain:fKeyTag"], "A.example,1\nb.example,2\nc.example,3\n"),
        ("domainNameServers", [NAME, ROID], "a.example,H1-X\nc.example,D1-X\n"),
        ("byRoid", [ROID + PARENT, "rdeCsv:fCustom"], "D1-X,x\nD2-X,y\nD3-X,z\n"),
    ) + tables("ext:contents", ("prices", [NAME + PARENT, "ext:fPrice"], "a.example,5\nc.example,6\n"))
    result = replay(
        full,
        (
            tables("csvDomain:contents", ("domain", [NAME, ROID], "a.EXAMPLE,D1-X\n")),
            tables("csvDomain:deletes", ("domain", [NAME], "b.example\n")),
        ),
    )
    assert rows(result, "domain") == [["c.example", "D3-X"], ["a.EXAMPLE", "D1-X"]]
    children = [rows(result, name) for name in ("dnssec", "domainNameServers", "byRoid", "prices")]
    assert children == [[["c.example", "3"]], [["c.example", "D1-X"]], [["D3-X", "z"]], [["c.example", "6"]]]


def test_a_host_deleted_by_name_takes_its_rows_with_it(replay, tables):
    full = tables(
        "csvHost:contents",
        ("hostStatuses", [ROID + PARENT, "csvHost:fStatus"], "H1-X,ok\nH2-X,linked\n"),
        ("host", ["csvHost:fName", ROID], "a.example,H1-X\nb.example,H2-X\n"),
    )
    result = replay(full, ("", element("rdeHost:delete", name="a.example")))
    assert rows(result, "hostStatuses") == [["H2-X", "linked"]]


@pytest.mark.parametrize(
    ("fields", "text", "left"),
    [(["fGurid"], "007", ["two", "six"]), (["fId", "fGurid"], "two,9", ["one", "six"])],
)
def test_a_registrar_is_deleted_by_gurid_only_when_no_id_is_given(replay, tables, fields, text, left):
    full = ("registrar", ["csvRegistrar:fId", "csvRegistrar:fGurid"], "one,7\ntwo,9\nsix,9\n")
    deletes = ("registrar", [f"csvRegistrar:{field}" for field in fields], text)
    result = replay(tables("csvRegistrar:contents", full), ("", tables("csvRegistrar:deletes", deletes)))
    assert [row[0] for row in rows(result, "registrar")] == left


def test_custom_fields_and_awkward_values_survive(replay, tables):
    custom = 'rdeCsv:fCustom name="note" isRequired="true"'
    result = replay(
        tables("csvDomain:contents", ("domain", [NAME, ROID], "a.example,D1-X\n")),
        tables("csvDomain:contents", ("domain", [NAME, custom], 'b.example,"two\r\nlines, ""é"""\n')),
        tables("csvDomain:contents", ("domain", [custom, NAME], "x,y|c.example\n", "|")),
    )
    expected = [["a.example", "D1-X"], ["b.example", 'two\r\nlines, "é"'], ["c.example", "x,y"]]
    assert rows(result, "domain") == expected
    assert len(result.envelope.csv_files) == 2


def test_a_profiles_own_tables_cascade_from_the_field_their_children_name(replay, tables):
    fields = ["ext:fAmount", "ext:fLabel"]
    result = replay(
        tables(
            "ext:contents",
            ("../price", fields, "1,a\n1,b\n1,c\n"),
            ("notes", ["ext:fLabel" + PARENT, "ext:fNote"], "a,x\nb,y\nc,z\n"),
        ),
        (
            tables("ext:contents", ("../price", fields, "1,a\n")),
            tables("ext:deletes", ("../price", fields[1:], "b")),
        ),
        counts=[("ext", 2)],
    )
    assert (rows(result, "../price"), rows(result, "notes")) == ([["1", "c"], ["1", "a"]], [["c", "z"]])
    assert result.counts == {EXT: 2}
    assert result.envelope.csv_files[0] == "example_2024-01-02_full_price.csv"


def test_the_examples_of_rfc_9022(published, tmp_path):
    files = [published(f"standards/examples/rfc9022-{name}-xml.xml") for name in ("s14-full", "s15-diff")]
    result = rebuild(files, tmp_path / "out", accepted=True)
    expected = read_objects(files[0])
    del expected["domain", "example2.example"]
    assert (read_objects(result.xml), result.warnings) == (expected, ())
