"""The SQLite export: one layout for both models, and nothing dropped."""

import json
import sqlite3
from contextlib import closing

from lxml import etree

from rdexfer.rebuild import rebuild
from rdexfer.rebuild.layout import TABLES
from rdexfer.sample import SampleRegistry
from tests.rebuild.deposits import EXT, deposit, element, table
from tests.rebuild.readback import spell
from tests.support import ROOT


def exported(folder, files):
    """A function that runs a query on the export of `files`."""
    rebuild(files, folder / "out", sqlite=folder / "registry.sqlite", accepted=True)

    def query(sql):
        with closing(sqlite3.connect(folder / "registry.sqlite")) as database:
            return database.execute(sql).fetchall()

    return query


def sample(folder, model):
    registry = SampleRegistry("example", domains=600, model=model)
    full = registry.write(folder / model)
    registry.advance(0.3)
    return registry, exported(folder / model, [full, registry.write(folder / model, "DIFF")])


def test_both_models_give_the_same_rows(tmp_path):
    (_, xml), (_, csv) = sample(tmp_path, "xml"), sample(tmp_path, "csv")
    for each in TABLES:
        # Only the XML model has a policy URL, and gives a grace period a row of its own.
        columns = ", ".join(name for name in each.names if name not in ("xml", "urlPolicy", "rgpStatus"))
        where = "WHERE status IS NOT NULL" if each.name == "domainStatuses" else ""
        query = f"SELECT {columns} FROM {each.name} {where}"
        assert xml(query) == csv(query)
        assert xml(query) or each.name in ("domainNameServersAddresses", "idn")
    graced = "SELECT domain, rgpStatus FROM domainStatuses WHERE rgpStatus IS NOT NULL"
    assert xml(graced) == csv(graced) != []


def test_every_xml_object_is_there_whole(tmp_path):
    registry, query = sample(tmp_path, "xml")
    parents = [each.name for each in TABLES if not each.is_child] + ["other WHERE name != 'header'"]
    stored = [spell(etree.fromstring(xml)) for name in parents for (xml,) in query(f"SELECT xml FROM {name}")]
    assert sorted(stored) == sorted(registry.objects().values())
    assert query("SELECT * FROM deposit") == [(1, "example", "20240108001", "2024-01-08T00:00:00Z")]
    assert query("PRAGMA user_version") == [(1,)]
    (name,) = query("SELECT name FROM domain LIMIT 1")[0]
    assert query(f"SELECT count(*) FROM domainNameServers WHERE domain = '{name.upper()}'") == [(2,)]


def test_host_attributes_and_keys_become_rows(tmp_path):
    addresses = '<domain:hostAddr>192.0.2.1</domain:hostAddr><domain:hostAddr ip="v6">::1</domain:hostAddr>'
    hosts = element("domain:hostAttr", addresses, hostName="ns1") + element("domain:hostAttr", hostName="ns2")
    key = element("secDNS:keyData", flags=257, protocol=3, alg=8, pubKey="AQ==")
    ds = element("secDNS:maxSigLife", "60") + element("secDNS:dsData", key, keyTag=1, alg=13)
    domains = element("rdeDomain:domain", name="a", ns=hosts, secDNS=ds)
    query = exported(
        tmp_path, [deposit(tmp_path, 1, domains + element("rdeDomain:domain", name="b", secDNS=key))]
    )
    assert query("SELECT host, addr, addrVersion FROM domainNameServersAddresses") == [
        ("ns1", "192.0.2.1", "v4"),
        ("ns1", "::1", "v6"),
        ("ns2", None, None),
    ]
    assert query("SELECT domain, maxSigLife, dsAlg, keyAlg, pubKey FROM dnssec") == [
        ("a", "60", "13", "8", "AQ=="),
        ("b", None, None, "8", "AQ=="),
    ]


def test_fields_and_tables_without_a_column_are_kept_as_json(tmp_path):
    odd = "x'); DROP TABLE registrar; --"
    fields = [
        'csvContact:fCity isLoc="true"',
        "csvContact:fCity",
        "ext:fName",
        f'rdeCsv:fCustom name="{odd}"',
    ]
    registrars = table(tmp_path, "registrar", ["csvRegistrar:fId", *fields], "one,Köln,Cologne,n,v\n")
    notes = table(tmp_path, odd, ["rdeCsv:fCustom", "rdeCsv:fCustom"], "1,2\n")
    contents = element("csvRegistrar:contents", registrars) + element("ext:contents", notes)
    query = exported(tmp_path, [deposit(tmp_path, 1, contents)])
    ((*values, extra),) = query("SELECT id, name, city, extra FROM registrar")
    assert values == ["one", None, "Cologne"]
    assert json.loads(extra) == {"csvContact:fCityLoc": "Köln", f"{{{EXT}}}fName": "n", odd: "v"}
    assert query("SELECT namespace, name, extra FROM other WHERE xml IS NULL") == [
        (EXT, odd, '{"rdeCsv:fCustom": "1", "rdeCsv:fCustom#2": "2"}')
    ]


def test_the_manual_lists_every_column():
    manual = (ROOT / "docs/rebuild.md").read_text()
    for each in TABLES:
        assert (
            f"| `{each.name}` | {', '.join(name for name in each.names if name not in ('extra', 'xml'))} |"
            in manual
        )


def test_an_empty_string_is_not_null_where_it_is_a_value(tmp_path):
    fields = ["csvRegistrar:fId", "csvRegistrar:fGurid", "csvContact:fFax", "csvContact:fSp"]
    fields += ['rdeCsv:fCustom name="a"', 'rdeCsv:fCustom name="b"']
    rows = table(tmp_path, "registrar", fields, 'one,"","",,"",\n"t""wo",,,"",,""\n')
    contents = element("rdeRegistrar:registrar", id="xml", gurid="", fax="") + element(
        "csvRegistrar:contents", rows
    )
    query = exported(tmp_path, [deposit(tmp_path, 1, contents)])
    assert query("SELECT id, gurid, fax, sp, extra FROM registrar ORDER BY id") == [
        ("one", None, "", None, '{"a": ""}'),
        ('t"wo', None, None, "", '{"b": ""}'),
        ("xml", None, "", None, None),
    ]


def test_a_column_takes_the_first_address_or_a_field_of_the_same_name(tmp_path):
    addresses = "".join(
        f'<rdeRegistrar:postalInfo type="{type}">{element("rdeRegistrar:addr", city=city)}'
        "</rdeRegistrar:postalInfo>"
        for type, city in (("loc", "Köln"), ("int", "Cologne"))
    )
    names = table(tmp_path, "NNDN", ["csvNNDN:fAName", "csvDomain:fOriginalName"], "a.example,b.example\n")
    contents = element("rdeRegistrar:registrar", addresses, id="one") + element("csvNNDN:contents", names)
    query = exported(tmp_path, [deposit(tmp_path, 1, contents)])
    assert query("SELECT city FROM registrar") == [("Köln",)]
    assert query("SELECT originalName, extra FROM NNDN") == [("b.example", None)]


def test_quotes_and_a_leading_u_feff_survive_the_rebuilt_file(tmp_path):
    fields = ["csvRegistrar:fName", "csvRegistrar:fId", "csvContact:fFax"]
    # The first mark is the file's own. The second file needs the full parser, and its columns are reordered.
    rows = table(tmp_path, "registrar", fields, '\ufeff\ufeffOne,one,""\n')
    rows += table(tmp_path, "registrar", fields[::-1], '"";two;"Two\nLines"\n\n;three;T,h\n', sep=";")
    query = exported(tmp_path, [deposit(tmp_path, 1, element("csvRegistrar:contents", rows))])
    assert query("SELECT name, fax FROM registrar") == [("\ufeffOne", ""), ("Two\nLines", ""), ("T,h", None)]
