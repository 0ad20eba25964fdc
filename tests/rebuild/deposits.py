"""Deposits made by hand, and the sample's deposits as another sender might have spelled them."""

import csv
import gzip
import io
import re
import zlib
from itertools import count

from lxml import etree

from rdexfer.model.namespaces import URIS

EXT = "urn:example:ext-1.0"
_DECLARATIONS = " ".join(f'xmlns:{prefix}="{uri}"' for prefix, uri in (URIS | {"ext": EXT}).items())
_numbers = count()


def deposit(folder, day, contents="", deletes="", *, type=None, counts=(), tld="example", **attributes):
    """Day 1 is a FULL and each later day a DIFF on the day before, unless told otherwise.

    A count is a prefix, a number and perhaps further attributes.
    """
    type = type or ("FULL" if day == 1 else "DIFF")
    attributes = {"id": f"d{day}", "prevId": f"d{day - 1}" if type == "DIFF" else None} | attributes
    written = "".join(f' {name}="{value}"' for name, value in attributes.items() if value)
    counts = [(URIS.get(prefix, EXT), *rest) for prefix, *rest in counts or [("rdeDomain", 0)]]
    menu = "".join(f"<rde:objURI>{uri}</rde:objURI>" for uri in dict.fromkeys(uri for uri, *_ in counts))
    header = "".join(
        f'<rdeHeader:count uri="{uri}" {" ".join(more)}>{value}</rdeHeader:count>'
        for uri, value, *more in counts
    )
    path = folder / f"deposit{next(_numbers)}.xml"
    path.write_text(
        f'<rde:deposit type="{type}"{written} {_DECLARATIONS}>'
        f"<rde:watermark>2024-01-{day:02}T00:00:00Z</rde:watermark>"
        f"<rde:rdeMenu><rde:version>1.0</rde:version>{menu}</rde:rdeMenu>"
        + (deletes and f"<rde:deletes>{deletes}</rde:deletes>")
        + f"<rde:contents><rdeHeader:header><rdeHeader:tld>{tld}</rdeHeader:tld>{header}"
        f"<rdeHeader:contentTag>day{day}</rdeHeader:contentTag></rdeHeader:header>"
        f"{contents}</rde:contents></rde:deposit>"
    )
    return path


def element(tag, inner="", **children):
    """The children take the prefix of `tag`."""
    prefix = tag.split(":")[0]
    fields = "".join(f"<{prefix}:{name}>{value}</{prefix}:{name}>" for name, value in children.items())
    return f"<{tag}>{fields}{inner}</{tag}>"


def named(kind, name, roid, sponsor="one"):
    """A valid domain or host."""
    prefix = f"rde{kind.title()}"
    rest = f'<{prefix}:status s="ok"/><{prefix}:clID>{sponsor}</{prefix}:clID>'
    return element(f"{prefix}:{kind}", rest, name=name, roid=roid)


def table(folder, name, fields, text, sep=","):
    path = folder / f"table{next(_numbers)}.csv"
    path.write_bytes(text.encode())
    return (
        f'<rdeCsv:csv name="{name}" sep="{sep}"><rdeCsv:fields>{"".join(f"<{field}/>" for field in fields)}'
        f'</rdeCsv:fields><rdeCsv:files><rdeCsv:file cksum="{zlib.crc32(text.encode()):X}">{path.name}'
        "</rdeCsv:file></rdeCsv:files></rdeCsv:csv>"
    )


def respell(xml, dice):
    """Change the deposit's prefixes, encodings, separators, compression and column order in place."""
    tree = etree.parse(xml)
    for definition in tree.iterfind(".//{*}csv"):
        _respell_table(xml.parent, definition, dice)
    if dice.random() < 0.3:
        etree.indent(tree)
    text = etree.tostring(tree, encoding="unicode")
    default = dice.choice([None, "rde", "rdeContact", "rdeCsv"])
    text = re.sub(f"(</?){default}:", r"\1", text).replace(f"xmlns:{default}=", "xmlns=")
    if dice.random() < 0.5:  # each of two prefixes takes the other's namespace
        swap = {"rdeHost": "rdeNNDN", "rdeNNDN": "rdeHost", "csvHost": "csvDomain", "csvDomain": "csvHost"}
        text = re.sub(f"(</?|xmlns:)({'|'.join(swap)})(?=[:=])", lambda m: m[1] + swap[m[2]], text)
    encoding = dice.choice(["UTF-8", "UTF-16", "ISO-8859-1"])
    xml.write_bytes(f'<?xml version="1.0" encoding="{encoding}"?>\n{text}'.encode(encoding))


def _respell_table(folder, definition, dice):
    fields, (file,) = definition
    path = folder / file.text
    order = dice.sample(range(len(fields)), len(fields))
    fields[:] = [fields[index] for index in order]
    definition.set("sep", dice.choice(",;|\t"))
    out = io.StringIO()
    quoting, ending = dice.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]), dice.choice(["\n", "\r\n"])
    writer = csv.writer(out, delimiter=definition.get("sep"), quoting=quoting, lineterminator=ending)
    writer.writerows([row[index] for index in order] for row in csv.reader(path.read_text().splitlines()))
    file.set("encoding", dice.choice(["UTF-8", "UTF-16", "ISO-8859-1"]))
    data = out.getvalue().encode(file.get("encoding"))
    if dice.random() < 0.3:
        data = gzip.compress(data)
        file.set("compression", "gzip")
    file.set("cksum", f"{zlib.crc32(data):08x}")
    path.write_bytes(data)
