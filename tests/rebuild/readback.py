"""Reads a small deposit into the form of `SampleRegistry.objects()`, sharing no code with the product."""

import csv
import gzip
import io
from collections import defaultdict
from xml.sax.saxutils import escape

from lxml import etree

XML_KEYS = {"domain": "name", "host": "roid", "contact": "id", "registrar": "id", "NNDN": "aName"}
CSV_KEYS = {
    "csvDomain": ("domain", "csvDomain:fName"),
    "csvHost": ("host", "rdeCsv:fRoid"),
    "csvContact": ("contact", "csvContact:fId"),
    "csvRegistrar": ("registrar", "csvRegistrar:fId"),
    "csvNNDN": ("NNDN", "csvNNDN:fAName"),
    "csvIDN": ("IDN", "rdeCsv:fIdnTableId"),
}


def name_of(element):
    """The conventional name, whatever prefix the file uses."""
    name = etree.QName(element)
    return f"{name.namespace.split(':')[-1].split('-')[0]}:{name.localname}"


def spell(element):
    start = name_of(element) + "".join(f' {name}="{value}"' for name, value in element.items())
    inner = escape((element.text or "").strip()) + "".join(map(spell, element))
    return f"<{start}>{inner}</{name_of(element)}>" if inner else f"<{start}/>"


def read_rows(folder, definition):
    fields = [name_of(field) for field in definition.find("{*}fields")]
    for file in definition.find("{*}files"):
        data = (folder / file.text.strip()).read_bytes()
        text = (gzip.decompress(data) if file.get("compression") else data).decode(
            file.get("encoding", "utf-8")
        )
        for row in csv.reader(io.StringIO(text, newline=""), delimiter=definition.get("sep", ",")):
            yield {field: value for field, value in zip(fields, row, strict=True) if value}


def xml_key(element):
    kind = etree.QName(element).localname
    if kind == "idnTableRef":
        return "IDN", element.get("id")
    if kind in XML_KEYS:
        return kind, element.findtext("{*}" + XML_KEYS[kind]).strip()
    return kind, element.get("element", "")


def read_objects(xml):
    """The objects in a deposit's contents. An XML object that is there twice fails the test."""
    objects, rows = {}, defaultdict(list)
    for element in etree.parse(xml, etree.XMLParser(remove_comments=True)).find("{*}contents"):
        prefix = name_of(element).split(":")[0]
        if prefix in CSV_KEYS:
            kind, key = CSV_KEYS[prefix]
            for definition in element:
                for row in read_rows(xml.parent, definition):
                    rows[kind, row[key]].append((definition.get("name"), sorted(row.items())))
        elif prefix != "rdeHeader":
            assert xml_key(element) not in objects
            objects[xml_key(element)] = spell(element)
    assert not objects.keys() & rows.keys()
    return objects | {key: sorted(found) for key, found in rows.items()}


def read_counts(xml):
    """The header's counts by namespace, followed by the values of any further attributes."""
    return {
        " ".join([count.get("uri").split(":")[-1], *count.values()[1:]]): int(count.text)
        for count in etree.parse(xml).iterfind(".//{*}header/{*}count")
    }
