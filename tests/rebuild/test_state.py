"""Reading a whole registry as batches: both models, worker processes, and what batches do not hold."""

from dataclasses import replace

import pytest
from lxml import etree

from rdexfer.errors import ConfigError
from rdexfer.model.findings import FatalFinding
from rdexfer.model.objects import CONTENTS, DOMAIN, HEADER, HOST, REGISTRAR
from rdexfer.rebuild.state import EVERYTHING, registry_state
from rdexfer.sample import SampleRegistry
from rdexfer.verify import Options, readers
from tests.rebuild.deposits import deposit, element, table
from tests.support.csv_objects import csv_records


def read(folder, kind, tables):
    xml = deposit(folder, 1, element(f"csv{kind.name.title()}:contents", tables))
    return csv_records(xml, kind)


@pytest.mark.parametrize("model", ["xml", "csv"])
def test_workers_give_every_domain_in_order(tmp_path, monkeypatch, model):
    twin = etree.parse(SampleRegistry("example", domains=40).write(tmp_path / "twin"))
    names = [each[0].text for each in twin.iterfind(f"{CONTENTS}/{DOMAIN.xml_tag}")]
    xml = SampleRegistry("example", domains=40, model=model).write(tmp_path / model)
    done, others = [], []
    with registry_state([xml.parent], Options(workers=2, scratch=tmp_path), progress=done.append) as state:
        assert (state.tld, state.chain) == ("example", (xml,))
        done.clear()
        assert sum(state.map(EVERYTHING, len, on_other=others.append)) > 40
        assert sum(done) == state.size()
        assert HEADER in {each.tag for each in others} and DOMAIN.xml_tag not in {each.tag for each in others}
        monkeypatch.setattr(readers, "MIN_BYTES_FOR_PROCESSES", 0)
        records = list(state.records({DOMAIN.name: DOMAIN.properties}))
    assert [each.one("name") for each in records] == names
    assert records[0].kind is DOMAIN and not state.work.exists()


def test_a_folder_without_deposits_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="has no deposit"), registry_state([tmp_path], Options()):
        pass


def test_fields_and_tables_without_a_property_are_named(tmp_path):
    tables = table(tmp_path, "registrar", ["csvRegistrar:fId", "rdeCsv:fCustom"], "one,x\n")
    tables += table(tmp_path, "notes", ["csvRegistrar:fId"], "one\n")
    xml = deposit(tmp_path, 1, element("csvRegistrar:contents", tables))
    with registry_state([xml], Options(), force=True) as state:
        found = [
            (each.definition.name, str(*each.fields), each.is_whole_table) for each in state.uncovered_csv()
        ]
    assert found == [("registrar", "rdeCsv:fCustom", False), ("notes", "csvRegistrar:fId", True)]


# With a control character, the file is read by Python and not by DuckDB.
@pytest.mark.parametrize("name", ["#a\\", "\x1b-\x1f\0"])
def test_only_a_quoted_field_that_may_be_empty_is_empty(tmp_path, name):
    fields = ["csvRegistrar:fId", "csvRegistrar:fName", "csvContact:fVoice"]
    rows = f'one,"",""\ntwo,"a,""b""\r\n c",\n\nthree,{name}, \n'
    records = read(tmp_path, REGISTRAR, table(tmp_path, "registrar", fields, rows))
    assert [(each.line, each.values) for each in records] == [
        (1, {"id": "one", "voice": ""}),
        (2, {"id": "two", "name": 'a,"b" c'}),
        (3, {"id": "three", "name": name, "voice": ""}),
    ]


@pytest.mark.parametrize(("link", "key"), [("rdeCsv:fRoid", ("roid",)), ("csvHost:fName", ("roid", "name"))])
def test_child_rows_go_to_their_parents_in_order(tmp_path, monkeypatch, link, key):
    monkeypatch.setattr("rdexfer.verify.csv_spools.MAX_BATCH_BYTES", 30)
    tables = table(tmp_path, "host", ["csvHost:fName", "rdeCsv:fRoid"], "c,c\nb,b\na,a\n")
    tables += table(tmp_path, "hostStatuses", [link, "csvHost:fStatus"], "a,z\nc,ok\nnone,ok\n a ,linked\n")
    records = read(tmp_path, replace(HOST, key=key), tables)
    found = [(each.one("name"), each.all("status")) for each in records]
    assert found == [("c", ["ok"]), ("b", []), ("a", ["z", "linked"])]


def test_parents_with_one_key_cannot_multiply_rows_without_end(tmp_path, monkeypatch):
    monkeypatch.setattr("rdexfer.reader.csv_records.MAX_CHILD_ROWS", 10)
    tables = table(tmp_path, "host", ["rdeCsv:fRoid"], "a\n" * 9)
    tables += table(tmp_path, "hostStatuses", ["rdeCsv:fRoid", "csvHost:fStatus"], "a,ok\n" * 9)
    with pytest.raises(FatalFinding, match="more than one host"):
        read(tmp_path, HOST, tables)
