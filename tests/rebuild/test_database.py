"""The SQLite export: one layout for both models, and nothing dropped."""

import json
import os
import sqlite3
from contextlib import closing

import pytest
from lxml import etree

from rdexfer.errors import Retryable
from rdexfer.progress import no_progress
from rdexfer.reader import xml_batches
from rdexfer.reader.manifest import read_manifest
from rdexfer.reader.schemas import load_schemas
from rdexfer.rebuild import database as export_module
from rdexfer.rebuild import database_xml, rebuild
from rdexfer.rebuild.database_parts import create_tables
from rdexfer.rebuild.layout import TABLES
from rdexfer.rebuild.steps import new_database
from rdexfer.sample import SampleRegistry
from rdexfer.verify import readers
from tests.patterns.deposits import OBJECTS, STYLES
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


def rows_of_export(xml, path, workers=1):
    """Export the FULL `xml` as it is written, and return each table's rows, with `xml` in canonical form."""
    manifest = read_manifest(xml, no_progress, "rfc")
    with new_database(path) as database:
        export_module.export(
            xml, manifest.envelope, manifest.definitions, load_schemas(()), database, no_progress, workers
        )
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        rows = {
            each.name: database.execute(f"SELECT * FROM {each.name} ORDER BY rowid").fetchall()
            for each in TABLES
        }
    for name in (each.name for each in TABLES if not each.is_child):
        rows[name] = [(*values, text and etree.canonicalize(text)) for *values, text in rows[name]]
    return rows


@pytest.mark.parametrize("style", STYLES)
def test_patterns_give_the_same_rows_as_trees(tmp_path, monkeypatch, style):
    invalid = OBJECTS[1].replace('s="ok"', 's="odd"')  # no pattern matches it, and it must keep its place
    xml = tmp_path / "full.xml"
    xml.write_bytes(STYLES[style]([*OBJECTS, invalid, *reversed(OBJECTS)]).encode())
    from_trees = rows_of_export(xml, tmp_path / "trees.sqlite")
    as_trees, text_of = [], database_xml._text_of
    monkeypatch.setattr(database_xml, "_text_of", lambda *args: as_trees.append(args) or text_of(*args))
    monkeypatch.setattr(xml_batches, "MIN_BYTES_FOR_PATTERNS", 0)
    assert rows_of_export(xml, tmp_path / "patterns.sqlite") == from_trees
    assert (len(from_trees["domain"]), len(as_trees)) == (5, 1)


@pytest.mark.parametrize("model", ["xml", "csv"])
def test_worker_processes_give_the_same_rows_in_the_same_order(tmp_path, monkeypatch, model):
    xml = SampleRegistry("example", domains=1100, model=model).write(tmp_path)
    alone = rows_of_export(xml, tmp_path / "alone.sqlite")
    monkeypatch.setattr(xml_batches, "MIN_BYTES_FOR_PATTERNS", 0)
    monkeypatch.setattr(readers, "MIN_BYTES_FOR_PROCESSES", 2 * xml.stat().st_size if model == "csv" else 1)
    assert rows_of_export(xml, tmp_path / "workers.sqlite", workers=2) == alone
    assert len(alone["domain"]) == 1100


def test_the_first_column_of_each_table_is_indexed(tmp_path):
    query = exported(tmp_path, [deposit(tmp_path, 1, element("rdeDomain:domain", name="a"))])
    for each in TABLES:
        assert query(f"SELECT name FROM pragma_index_info('{each.name}_key')") == [(each.names[0],)]


def test_sorting_spills_only_beside_the_database(tmp_path, monkeypatch):
    shared, private = tmp_path / "shared", tmp_path / "private"
    shared.mkdir()
    private.mkdir()
    monkeypatch.setenv("SQLITE_TMPDIR", str(shared))
    monkeypatch.setattr(export_module, "CACHE_KIB", 1)
    with new_database(private / "registry.sqlite") as database:
        create_tables(database)
        database.executemany("INSERT INTO domain (name) VALUES (?)", ((f"{n:0500}",) for n in range(5000)))
        database.commit()
        # SQLite unlinks a temporary file at once, which still changes its folder's time.
        for folder in (shared, private):
            os.utime(folder, (0, 0))
        export_module._create_indexes(database, no_progress)
    assert shared.stat().st_mtime == 0 < private.stat().st_mtime


def test_a_failure_to_index_is_reported_with_its_cause(tmp_path):
    with (
        pytest.raises(Retryable, match=r"cannot write .*: no such table"),
        new_database(tmp_path / "registry.sqlite") as database,
    ):
        export_module._create_indexes(database, no_progress)
