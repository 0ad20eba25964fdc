"""Writes the made-up registry's deposits and reads a rebuilt FULL, sharing no code with the product."""

import csv
import zlib
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from xml.etree import ElementTree

from tests.histories.registry import counts_of

PROFILE = Path(__file__).with_name("voucher.xsd")
STANDARD = "rde rdeHeader rdeCsv domain rdeDomain rdeHost rdeRegistrar csvDomain csvHost csvRegistrar"
NAMESPACES = {prefix: f"urn:ietf:params:xml:ns:{prefix}-1.0" for prefix in STANDARD.split()}
NAMESPACES["voucher"] = "urn:example:voucher-1.0"
CREATED = "2020-01-01T00:00:00Z"
TABLES = {
    "registrar": ["csvRegistrar:fId", "csvRegistrar:fName"],
    "host": ["csvHost:fName", "rdeCsv:fRoid", "rdeCsv:fClID"],
    "hostStatuses": ['rdeCsv:fRoid parent="true"', "csvHost:fStatus"],
    "hostAddresses": ['rdeCsv:fRoid parent="true"', "csvHost:fAddr", "csvHost:fAddrVersion"],
    "domain": ["csvDomain:fName", "rdeCsv:fRoid", "rdeCsv:fClID", "rdeCsv:fCrDate", "rdeCsv:fExDate"],
    "domainStatuses": ['csvDomain:fName parent="true"', "csvDomain:fStatus"],
    "domainNameServers": ['csvDomain:fName parent="true"', "csvHost:fName"],
}


def header_counts(state, model):
    """Return the number of objects in `state` by namespace."""
    return {NAMESPACES[_prefix(kind, model)]: number for kind, number in counts_of(state).items()}


def write(deposit, model, folder, *, resend_attribute=True):
    """Write `deposit` under its Specification 2 name into a new folder, and return the XML file."""
    folder.mkdir(parents=True)
    path = folder / f"{deposit.name}.xml"
    counts = header_counts(deposit.state, model)
    objects = dict(deposit.contents)
    version = "1.0"
    if deposit.fault == "wrong count":
        counts[NAMESPACES[_prefix("domain", model)]] += 1
    elif deposit.fault == "unknown registrar":
        key = next(key for key in deposit.state if key[0] == "domain")
        objects[key] = deposit.state[key] | {"clID": "regZ"}
    elif deposit.fault == "schema error":
        version = "one"

    if model == "csv":
        deletes, contents = _csv_deletes(path, deposit.deletes), _csv_contents(path, objects)
    else:
        deletes = "".join(_xml_delete(*key) for key in deposit.deletes)
        contents = "".join(_xml_object(*key, properties) for key, properties in objects.items())
    attributes = {"type": deposit.type, "id": deposit.id, "prevId": deposit.prev_id}
    if resend_attribute:
        attributes["resend"] = deposit.revision
    attributes |= {f"xmlns:{prefix}": uri for prefix, uri in NAMESPACES.items()}
    menu = _element("rde:version", version) + "".join(_element("rde:objURI", uri) for uri in counts)
    header = _element("rdeHeader:tld", "example")
    header += "".join(_element("rdeHeader:count", number, uri=uri) for uri, number in counts.items())
    body = _element("rde:watermark", f"{deposit.watermark:%Y-%m-%dT%H:%M:%SZ}")
    body += _element("rde:rdeMenu", menu)
    if deletes:
        body += _element("rde:deletes", deletes)
    body += _element("rde:contents", _element("rdeHeader:header", header) + contents)
    path.write_text('<?xml version="1.0" encoding="UTF-8"?>\n' + _element("rde:deposit", body, **attributes))
    return path


def read_full(path):
    """Return the watermark, the header's counts and the objects of a FULL, as a list of (key, properties)."""
    root = ElementTree.parse(path).getroot()
    assert root.get("type") == "FULL"
    contents = root.find("{*}contents")
    counts = {count.get("uri"): int(count.text) for count in contents.iterfind("{*}header/{*}count")}
    objects = [*_read_xml_objects(contents), *_read_csv_objects(contents, path.parent)]
    return datetime.fromisoformat(root.findtext("{*}watermark")), counts, objects


def _prefix(kind, model):
    if kind == "voucher":
        return kind
    return ("csv" if model == "csv" else "rde") + kind.title()


def _roid(name):
    return name.partition(".")[0].upper() + "-EX"


def _element(tag, text="", **attributes):
    start = "".join(f' {name}="{value}"' for name, value in attributes.items() if value)
    return f"<{tag}{start}>{text}</{tag}>\n"


def _xml_object(kind, key, properties):
    def child(name, text="", **attributes):
        return _element(f"{_prefix(kind, 'xml')}:{name}", text, **attributes)

    if kind in ("registrar", "voucher"):
        return child(kind, child("id", key) + "".join(child(*pair) for pair in properties.items()))
    text = child("name", key) + child("roid", _roid(key)) + child("status", s="ok")
    if kind == "host":
        return child(kind, text + child("addr", properties["addr"], ip="v4") + child("clID", "regA"))
    if properties["ns"]:
        text += child("ns", "".join(_element("domain:hostObj", host) for host in properties["ns"]))
    text += child("clID", properties["clID"]) + child("crDate", CREATED)
    return child(kind, text + child("exDate", properties["exDate"]))


def _xml_delete(kind, key):
    prefix, field = _prefix(kind, "xml"), "name" if kind == "domain" else "id"
    return _element(f"{prefix}:delete", _element(f"{prefix}:{field}", key))


def _csv_rows(kind, key, properties):
    if kind == "registrar":
        yield "registrar", [key, properties["name"]]
    elif kind == "host":
        yield "host", [key, _roid(key), "regA"]
        yield "hostStatuses", [_roid(key), "ok"]
        yield "hostAddresses", [_roid(key), properties["addr"], "v4"]
    else:
        yield "domain", [key, _roid(key), properties["clID"], CREATED, properties["exDate"]]
        yield "domainStatuses", [key, "ok"]
        for host in properties["ns"]:
            yield "domainNameServers", [key, host]


def _csv_table(file, table, fields, rows):
    file.write_text("".join(",".join(row) + "\n" for row in rows))
    listed = _element("rdeCsv:file", file.name, cksum=f"{zlib.crc32(file.read_bytes()):08X}")
    definition = _element("rdeCsv:fields", "".join(f"<{field}/>" for field in fields))
    return _element("rdeCsv:csv", definition + _element("rdeCsv:files", listed), name=table)


def _csv_contents(path, objects):
    sections = defaultdict(lambda: defaultdict(list))
    for (kind, key), properties in objects.items():
        for table, row in _csv_rows(kind, key, properties):
            sections[kind][table].append(row)
    text = ""
    for kind, tables in sections.items():
        definitions = (
            _csv_table(path.with_name(f"{path.stem}-{table}.csv"), table, TABLES[table], rows)
            for table, rows in tables.items()
        )
        text += _element(f"{_prefix(kind, 'csv')}:contents", "".join(definitions))
    return text


def _csv_deletes(path, keys):
    if not keys:
        return ""
    file, rows = path.with_name(f"{path.stem}-deletes.csv"), [[name] for _, name in keys]
    return _element("csvDomain:deletes", _csv_table(file, "domain", ["csvDomain:fName"], rows))


def _read_xml_objects(contents):
    for element in contents:
        kind = element.tag.partition("}")[2]
        text = {child.tag.partition("}")[2]: child.text for child in element}
        if kind == "registrar":
            yield (kind, text["id"]), {"name": text["name"]}
        elif kind == "voucher":
            yield (kind, text["id"]), {"holder": text["holder"], "amount": text["amount"]}
        elif kind == "host":
            yield (kind, text["name"]), {"addr": text["addr"]}
        elif kind == "domain":
            hosts = sorted(host.text for host in element.iterfind("{*}ns/{*}hostObj"))
            yield (kind, text["name"]), {"clID": text["clID"], "exDate": text["exDate"], "ns": hosts}


def _read_csv_objects(contents, folder):
    tables = defaultdict(list)
    for definition in contents.iterfind("{*}contents/{*}csv"):
        table = definition.get("name")
        fields = [field.tag.partition("}")[2] for field in definition.find("{*}fields")]
        assert fields == [field.split()[0].partition(":")[2] for field in TABLES[table]]
        for file in definition.find("{*}files"):
            tables[table] += csv.reader((folder / file.text.strip()).read_text().splitlines())

    def children(table, parent):
        return sorted(row[1] for row in tables[table] if row[0] == parent)

    for id, name in tables["registrar"]:
        yield ("registrar", id), {"name": name}
    for name, roid, _ in tables["host"]:
        yield ("host", name), {"addr": " ".join(children("hostAddresses", roid))}
    for name, _, sponsor, _, expiry in tables["domain"]:
        yield ("domain", name), {"clID": sponsor, "exDate": expiry, "ns": children("domainNameServers", name)}
    domains = {row[0] for row in tables["domain"]}
    for name, *row in tables["domainStatuses"] + tables["domainNameServers"]:
        if name not in domains:
            yield ("row without a domain", name), row
