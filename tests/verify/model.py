"""A registry as plain dictionaries, and a writer for both models that will write any fault it is given."""

import csv
import io
import re
import zlib
from collections import Counter
from datetime import date, timedelta

from rdexfer.verify import Options, verify, verify_chain

URN = "urn:ietf:params:xml:ns:{}-1.0"
STEMS = {
    "registrar": "Registrar",
    "idn": "IDN",
    "contact": "Contact",
    "host": "Host",
    "domain": "Domain",
    "nndn": "NNDN",
}
PREFIXES = [model + stem for model in ("rde", "csv") for stem in STEMS.values()]
PREFIXES += ["rde", "rdeCsv", "rdeHeader", "rdePolicy", "rdeEppParams", "epp", "domain", "contact"]
DATE = "2020-02-29T10:00:00Z"
MONDAY = date(2024, 1, 1)
PERSONAL = ("Erika Mustermann", "erika@mail.example", "+49.301234567", "Heidestrasse 17")
EPP_PARAMS = (
    "<rdeEppParams:eppParams><rdeEppParams:version>1.0</rdeEppParams:version>"
    "<rdeEppParams:lang>en</rdeEppParams:lang><rdeEppParams:objURI>urn:x</rdeEppParams:objURI>"
    "<rdeEppParams:dcp><epp:access><epp:all/></epp:access><epp:statement><epp:purpose><epp:admin/>"
    "</epp:purpose><epp:recipient><epp:ours/></epp:recipient><epp:retention><epp:stated/></epp:retention>"
    "</epp:statement></rdeEppParams:dcp></rdeEppParams:eppParams>"
)


def policy(element="rdeDomain:registrant", scope="//rde:deposit/rde:contents/rdeDomain:domain"):
    return f'<rdePolicy:policy scope="{scope}" element="{element}"/>'


def registrar(id="reg1", gurid="11"):
    return {"kind": "registrar", "id": id, "gurid": gurid}


def contact(id="con1", **fields):
    return {"kind": "contact", "id": id, "roid": f"C{id}-T", "clID": "reg1"} | fields


def host(name="ns1.one.test", roid="H1-T", **fields):
    return {"kind": "host", "name": name, "roid": roid, "clID": "reg1"} | fields


def domain(name="one.test", **fields):
    roid = "D" + re.sub(r"\W", "", name) + "-T"
    return {
        "kind": "domain",
        "name": name,
        "roid": roid,
        "clID": "reg1",
        "crDate": DATE,
        "exDate": DATE,
    } | fields


def nndn(name="blocked.test", **fields):
    return {"kind": "nndn", "aName": name} | fields


def idn(id="de"):
    return {"kind": "idn", "id": id}


def registry(*more):
    """A sound registry with one object of each kind, and `more`."""
    first = domain(
        registrant="con1", contact=["con1"], hostObj=["ns1.one.test"], idnTableId="de", crRr="reg1"
    )
    return [registrar(), idn(), contact(), host(), first, nndn(idnTableId="de"), *more]


def xml_object(o):
    prefix = "rde" + STEMS[o["kind"]]

    def e(name, text, attributes=""):
        return f"<{prefix}:{name}{attributes}>{text}</{prefix}:{name}>"

    def some(names):
        return "".join(e(name, o[name]) for name in names.split() if o.get(name))

    status = e("status", "", ' s="ok"')
    custody = some("clID crRr crDate exDate upRr")
    if o.get("reRr"):
        parts = (e("trStatus", "pending"), some("reRr"), e("reDate", DATE), some("acRr"), e("acDate", DATE))
        custody += e("trnData", "".join(parts))
    if o["kind"] == "domain":
        hosts = "".join(f"<domain:hostObj>{name}</domain:hostObj>" for name in o.get("hostObj", ()))
        contacts = "".join(e("contact", id, ' type="admin"') for id in o.get("contact", ()))
        links = some("registrant") + contacts + (hosts and e("ns", hosts))
        return e("domain", some("name roid idnTableId") + status + links + custody)
    if o["kind"] == "host":
        return e("host", some("name roid") + status + custody)
    if o["kind"] == "contact":
        name, email, voice, street = PERSONAL
        postal = (
            f"<contact:name>{name}</contact:name><contact:addr><contact:street>{street}</contact:street>"
            "<contact:city>Köln</contact:city><contact:cc>DE</contact:cc></contact:addr>"
        )
        details = e("postalInfo", postal, ' type="loc"') + e("voice", voice) + e("email", email)
        return e("contact", some("id roid") + status + details + custody)
    if o["kind"] == "registrar":
        return e("registrar", some("id") + e("name", "A Registrar") + some("gurid"))
    if o["kind"] == "nndn":
        return e("NNDN", some("aName idnTableId") + e("nameState", "blocked"))
    return e(
        "idnTableRef", e("url", "https://a.test/") + e("urlPolicy", "https://a.test/"), f' id="{o["id"]}"'
    )


def csv_rows(o):
    """Each table's rows, as dictionaries from field to value."""
    kind = o["kind"]
    custody = {
        f"rdeCsv:f{name[0].upper()}{name[1:]}": o.get(name, "") for name in ("roid", "clID", "crRr", "upRr")
    }
    key = {"domain": "name", "host": "roid", "contact": "id"}.get(kind)
    parent = {f'{CSV_NAMES[kind, key]} parent="true"': o[key]} if key else {}
    if kind == "domain":
        own = {"rdeCsv:fRegistrant": o.get("registrant", ""), "rdeCsv:fIdnTableId": o.get("idnTableId", "")}
        dates = {"rdeCsv:fExDate": o.get("exDate", ""), "rdeCsv:fCrDate": o["crDate"]}
        yield "domain", {"csvDomain:fName": o["name"], **custody, **own, **dates}
        for id in o.get("contact", ()):
            yield "domainContacts", parent | {"csvContact:fId": id, "csvDomain:fContactType": "admin"}
        for name in o.get("hostObj", ()):
            yield "domainNameServers", parent | {"csvHost:fName": name}
    elif kind == "host":
        yield "host", {"csvHost:fName": o["name"], **custody}
    elif kind == "contact":
        name, email, voice, street = PERSONAL
        yield (
            "contact",
            {"csvContact:fId": o["id"], "csvContact:fEmail": email, "csvContact:fVoice": voice} | custody,
        )
        postal = {
            "fPostalType": "loc",
            "fName": name,
            'fStreet index="0"': street,
            "fCity": "Köln",
            "fCc": "DE",
        }
        yield "contactPostal", parent | {f"csvContact:{field}": value for field, value in postal.items()}
    elif kind == "registrar":
        yield (
            kind,
            {"csvRegistrar:fId": o["id"], "csvRegistrar:fName": "A, B", "csvRegistrar:fGurid": o["gurid"]},
        )
    elif kind == "nndn":
        own = {"rdeCsv:fIdnTableId": o.get("idnTableId", ""), "csvNNDN:fNameState": "blocked"}
        yield "NNDN", {"csvNNDN:fAName": o["aName"], **own}
    else:
        yield (
            "idnLanguage",
            {
                'rdeCsv:fIdnTableId isRequired="true"': o["id"],
                'rdeCsv:fUrl isRequired="true"': "https://a.test/",
            },
        )
    if parent:
        yield f"{kind}Statuses", parent | {f"csv{STEMS[kind]}:fStatus": "ok"}
    if o.get("reRr"):
        transfer = {
            "TrStatus": "pending",
            "ReRr": o["reRr"],
            "ReDate": DATE,
            "AcRr": o["acRr"],
            "AcDate": DATE,
        }
        yield f"{kind}Transfer", parent | {f"rdeCsv:f{field}": value for field, value in transfer.items()}


CSV_NAMES = {
    ("domain", "name"): "csvDomain:fName",
    ("host", "roid"): "rdeCsv:fRoid",
    ("host", "name"): "csvHost:fName",
    ("contact", "id"): "csvContact:fId",
    ("registrar", "id"): "csvRegistrar:fId",
    ("registrar", "gurid"): "csvRegistrar:fGurid",
    ("nndn", "aName"): "csvNNDN:fAName",
    ("idn", "id"): "rdeCsv:fIdnTableId",
}


def csv_section(path, element, rows, checksums):
    tables = {}
    for table, row in rows:
        tables.setdefault((table, tuple(row)), []).append(row.values())
    text = ""
    for (table, fields), values in tables.items():
        data = io.StringIO()
        csv.writer(data, lineterminator="\n").writerows(values)
        suffix = "-delete-" + fields[0].partition(":")[2] if element.endswith("deletes") else ""
        file = path.with_name(f"{path.stem}-{table}{suffix}.csv")
        file.write_bytes(data.getvalue().encode())
        cksum = f' cksum="{zlib.crc32(file.read_bytes()):08X}"' if checksums else ""
        text += f'<rdeCsv:csv name="{table}"><rdeCsv:fields>{"".join(f"<{field}/>" for field in fields)}'
        text += f"</rdeCsv:fields><rdeCsv:files><rdeCsv:file{cksum}>{file.name}</rdeCsv:file></rdeCsv:files>"
        text += "</rdeCsv:csv>\n"
    return text and f"<{element}>\n{text}</{element}>\n"


def write(
    folder, objects=None, model="xml", *, type="FULL", day=0, prev=None, deletes=(), total=None, **more
):
    """`deletes` are (kind, field, value). `total` is the whole registry, which the header counts."""
    objects = registry() if objects is None else objects
    path = folder / f"{type.lower()}{day}.xml"
    checksums = more.get("checksums", False)
    contents = removed = ""
    for kind, stem in STEMS.items():
        own = [(o, o.get("model", model)) for o in objects if o["kind"] == kind]
        contents += "".join(xml_object(o) + "\n" for o, its in own if its == "xml")
        rows = [row for o, its in own if its == "csv" for row in csv_rows(o)]
        contents += csv_section(path, f"csv{stem}:contents", rows, checksums)
        gone = [(field, value) for its, field, value in deletes if its == kind]
        if model == "csv":
            table = {"nndn": "NNDN", "idn": "idnLanguage"}.get(kind, kind)
            rows = [(table, {CSV_NAMES[kind, field]: value}) for field, value in gone]
            removed += csv_section(path, f"csv{stem}:deletes", rows, checksums)
        else:
            names = [f"<rde{stem}:{field}>{value}</rde{stem}:{field}>" for field, value in gone]
            lists = names if kind == "idn" else ["".join(names)] * bool(names)
            removed += "".join(f"<rde{stem}:delete>{text}</rde{stem}:delete>\n" for text in lists)
    counts = Counter(
        URN.format(o.get("model", model).replace("xml", "rde") + STEMS[o["kind"]])
        for o in (objects if total is None else total)
    )
    prev = day - 1 if type == "DIFF" and prev is None else prev
    path.write_text(
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        + f'<rde:deposit type="{type}" id="id{day}"'
        + (f' prevId="id{prev}"' if prev is not None else "")
        + "".join(f' xmlns:{prefix}="{URN.format(prefix)}"' for prefix in PREFIXES)
        + f">\n<rde:watermark>{MONDAY + timedelta(day)}T00:00:00Z</rde:watermark>\n"
        + "<rde:rdeMenu><rde:version>1.0</rde:version>"
        + "".join(f"<rde:objURI>{uri}</rde:objURI>" for uri in counts)
        + "</rde:rdeMenu>\n"
        + (removed and f"<rde:deletes>\n{removed}</rde:deletes>\n")
        + "<rde:contents>\n<rdeHeader:header><rdeHeader:tld>test</rdeHeader:tld>"
        + "".join(f'<rdeHeader:count uri="{uri}">{n}</rdeHeader:count>' for uri, n in counts.items())
        + f"{more.get('counts', '')}</rdeHeader:header>\n{contents}{more.get('extra', '')}"
        + "</rde:contents>\n</rde:deposit>\n",
        encoding="utf-8",
    )
    return path


def edit(path, old, new, count=1):
    """Replace a pattern, which must be there."""
    text, made = re.subn(old, new, path.read_text(encoding="utf-8"), count=count, flags=re.DOTALL)
    assert made, f"{old} is not in {path.name}"
    path.write_text(text, encoding="utf-8")
    return path


def table(deposit, name):
    return deposit.with_name(f"{deposit.stem}-{name}.csv")


def problems(*files, **options):
    """The errors and warnings of a deposit, or of the last of a chain whose others have none."""
    given = Options(workers=1, **options)
    *earlier, last = verify_chain(files, given) if len(files) > 1 else [verify(files[0], given)]
    assert not [f for report in earlier for f in report.findings if f.severity != "info"]
    return [finding for finding in last.findings if finding.severity != "info"]


def found(*files, **options):
    return [(finding.code, finding.object) for finding in problems(*files, **options)]
