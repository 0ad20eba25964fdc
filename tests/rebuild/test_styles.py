"""Objects that are copied as text mean the same in the result, however each deposit is written."""

from itertools import pairwise

import pytest
from lxml import etree

from rdexfer.reader import xml_batches
from rdexfer.rebuild import rebuild, xml_fragments
from rdexfer.sample import SampleRegistry
from rdexfer.verify import readers
from tests.patterns.deposits import OBJECTS, STYLES
from tests.rebuild.deposits import deposit, element, named
from tests.rebuild.readback import read_counts, read_objects

NAMES = list(STYLES)


@pytest.fixture(autouse=True)
def recognised(monkeypatch):
    """Use the patterns for small files too, and collect the number of objects that they recognise."""
    monkeypatch.setattr(xml_batches, "MIN_BYTES_FOR_PATTERNS", 0)
    counts = []

    class Counting(xml_batches.XmlBatchReader):
        def parse(self, piece, **options):
            parsed = super().parse(piece, **options)
            counts.append(sum(len(each.sources) for each in parsed.recognised.values()))
            return parsed

    monkeypatch.setattr(xml_fragments, "XmlBatchReader", Counting)
    return counts


def objects_of(xml):
    """Each object in order, with every character of its values, whatever its prefixes."""

    def spelled(node):
        return node.tag, dict(node.attrib), list(map(spelled, node)) or node.text

    contents = etree.parse(xml, etree.XMLParser(remove_comments=True)).find("{*}contents")
    return list(map(spelled, contents))


@pytest.mark.parametrize(("full_style", "diff_style"), list(pairwise([*NAMES, NAMES[0]])))
def test_a_diff_in_another_style_replaces_objects(tmp_path, recognised, full_style, diff_style):
    odd = OBJECTS[1].replace("b.example", "odd.<!-- a comment -->example", 1)
    changed = OBJECTS[1].replace("b.example", "B.example", 1).replace("D2-EX", "D9-EX")
    full, diff = tmp_path / "full.xml", tmp_path / "diff.xml"
    full.write_bytes(STYLES[full_style]([OBJECTS[0], odd, *OBJECTS[1:]]).encode())
    diff.write_bytes(STYLES[diff_style]([changed, OBJECTS[3]]).replace("FULL", "DIFF").encode())
    result = rebuild([full, diff], tmp_path / "out", accepted=True, tld="example")
    first, odd, _, host, _, nndn = objects_of(full)
    assert objects_of(result.xml) == [first, odd, host, nndn, *objects_of(diff)]
    assert recognised == [2, 5, 2]  # the DIFF is read twice
    assert b"comment" not in result.xml.read_bytes()


def test_recognised_objects_and_others_replace_each_other_in_document_order(tmp_path):
    def domain(name, roid, is_odd):
        return named("domain", name + ("<!-- -->" if is_odd else ""), roid)

    changes = [("a.example", "D1-X", True), ("a.example", "D2-X", False)]
    changes += [("b.example", "D3-X", False), ("b.example", "D4-X", True)]
    files = [deposit(tmp_path, 1), deposit(tmp_path, 2, "".join(domain(*each) for each in changes))]
    result = rebuild(files, tmp_path / "out", accepted=True)
    assert [each.text for each in etree.parse(result.xml).iter("{*}roid")] == ["D2-X", "D4-X"]


def test_a_delete_by_a_field_that_is_no_key_finds_a_recognised_object(tmp_path, recognised):
    full = deposit(tmp_path, 1, named("domain", "a.example", "D1-X") + named("domain", "b.example", "D2-X"))
    diff = deposit(tmp_path, 2, deletes=element("rdeDomain:delete", roid="D1-X"))
    result = rebuild([full, diff], tmp_path / "out", accepted=True)
    assert list(read_objects(result.xml)) == [("domain", "b.example")]
    assert sum(recognised) == 2


def test_recognised_objects_are_counted_by_registrar(tmp_path, recognised):
    domains = [named("domain", f"{n}.example", f"D{n}-X", f"10{n % 2}") for n in range(3)]
    counts = [("rdeDomain", 0, 'registrarId="100"'), ("rdeDomain", 0, 'registrarId="101"')]
    result = rebuild([deposit(tmp_path, 1, "".join(domains), counts=counts)], tmp_path / "out", accepted=True)
    assert read_counts(result.xml) == {"rdeDomain-1.0 100": 2, "rdeDomain-1.0 101": 1}
    assert recognised == [3]


def test_worker_processes_give_the_same_registry(tmp_path, monkeypatch):
    monkeypatch.setattr(readers, "MIN_BYTES_FOR_PROCESSES", 0)
    monkeypatch.setattr("rdexfer.verify.run.usable_cores", lambda: 2)
    registry = SampleRegistry("example", domains=1500)
    files = [registry.write(tmp_path / "in")]
    registry.advance(0.3)
    files.append(registry.write(tmp_path / "in", "DIFF"))
    result = rebuild(files, tmp_path / "out", accepted=True)
    assert (read_objects(result.xml), result.warnings) == (registry.objects(), ())
