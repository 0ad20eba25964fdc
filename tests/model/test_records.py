"""Objects as records: against lxml's XPath, and one model against the other."""

import pytest
from lxml import etree

from rdexfer.model.namespaces import URIS
from rdexfer.model.objects import CONTENTS, DOMAIN, EPP_PARAMS, OBJECT_TYPES, REGISTRAR, XmlValue
from rdexfer.reader.csv_quoting import fields_as_written
from rdexfer.reader.xml_records import XmlRecordReader
from rdexfer.sample import SampleRegistry
from tests.rebuild.deposits import deposit, element, table
from tests.support.csv_objects import csv_records

READER = XmlRecordReader({kind.name: kind.properties for kind in OBJECT_TYPES})


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("records")
    return [
        SampleRegistry("example", domains=300, model=model).write(folder / model) for model in ("xml", "csv")
    ]


def elements(xml, kind):
    return etree.parse(xml).findall(f"{CONTENTS}/{kind.xml_tag}")


def values(record, property):
    found = record.all(property.name) if property.table or property.many else [record.one(property.name)]
    return [value for value in found if value]


@pytest.mark.parametrize("kind", OBJECT_TYPES, ids=lambda kind: kind.name)
def test_a_record_has_what_its_xpaths_select(samples, kind):
    objects = elements(samples[0], kind)
    assert objects
    for each in objects:
        record = READER.read(kind, each)
        for property in kind.properties:
            # The values of an outer row are repeated, and XPath knows of no defaults.
            if property.xml and property.xml_value is XmlValue.TEXT and not property.xml_default:
                nodes = each.xpath(property.xml, namespaces=URIS)
                texts = [" ".join((getattr(node, "text", node) or "").split()) for node in nodes]
                assert set(values(record, property)) == set(filter(None, texts)), property.name


@pytest.mark.parametrize("kind", [kind for kind in OBJECT_TYPES if kind.csv_uri], ids=lambda kind: kind.name)
def test_both_models_give_the_same_records(samples, kind):
    shared = [each for each in kind.properties if each.xml and each.csv and not each.xml_default]

    def by_key(records):
        return {
            record.one(kind.key[0]): {each.name: values(record, each) for each in shared}
            for record in records
        }

    from_xml = by_key(READER.read(kind, each) for each in elements(samples[0], kind))
    assert from_xml == by_key(csv_records(samples[1], kind)) != {}


def test_child_rows_keep_their_values_together(tmp_path):
    key = element("secDNS:keyData", alg=8)
    records = element("secDNS:dsData", key, keyTag=1) + element("secDNS:dsData", keyTag=2)
    statuses = (
        '<rdeDomain:status s="ok"> A\n note</rdeDomain:status><rdeDomain:rgpStatus s="addPeriod" lang="de"/>'
    )
    domain = element("rdeDomain:domain", statuses, secDNS=element("secDNS:maxSigLife", "60") + records)
    assert READER.read(DOMAIN, *elements(deposit(tmp_path, 1, domain), DOMAIN)).rows == {
        "dnssec": [{"maxSigLife": "60", "keyTag": "1", "keyAlg": "8"}, {"maxSigLife": "60", "keyTag": "2"}],
        "domainStatuses": [
            {"status": "ok", "statusDescription": "A note", "lang": "en"},
            {"rgpStatus": "addPeriod", "statusDescription": "", "lang": "de"},
        ],
    }


def test_a_registrar_has_two_addresses_in_either_model(tmp_path):
    addresses = "".join(
        f'<rdeRegistrar:postalInfo type="{type}">{element("rdeRegistrar:addr", city=city)}'
        "</rdeRegistrar:postalInfo>"
        for type, city in (("loc", "Köln"), ("int", "Cologne"))
    )
    fields = ["csvRegistrar:fId", 'csvContact:fCity isLoc="true"', "csvContact:fCity"]
    rows = element("csvRegistrar:contents", table(tmp_path, "registrar", fields, "one,Köln,Cologne\n"))
    xml = deposit(tmp_path, 1, element("rdeRegistrar:registrar", addresses, id="one") + rows)
    records = [READER.read(REGISTRAR, *elements(xml, REGISTRAR)), *csv_records(xml, REGISTRAR)]
    assert [record.values for record in records] == [{"id": "one", "city": "Cologne", "cityLoc": "Köln"}] * 2


def test_markup_is_the_same_whatever_its_prefixes(tmp_path):
    policies = [
        "<epp:access><epp:all/></epp:access>",
        f'\n <access xmlns="{URIS["epp"]}"> <all/></access>',
        "<epp:access><epp:none/></epp:access>",
    ]
    xml = deposit(tmp_path, 1, "".join(element("rdeEppParams:eppParams", dcp=dcp) for dcp in policies))
    first, second, third = (READER.read(EPP_PARAMS, each).one("dcp") for each in elements(xml, EPP_PARAMS))
    assert first == second != third


def test_fields_are_found_with_their_quotes():
    written = ["", '""', 'a"b', '"a,""b"""', '""', ""]
    assert fields_as_written(",".join(written), ["", "", 'a"b', 'a,"b"', "", ""]) == written
