"""Small deposits in both draft formats."""

import subprocess
from itertools import groupby

from rdexfer.model.findings import Severity
from rdexfer.model.namespaces import URIS
from rdexfer.verify import Options, verify_chain
from tests.support import need

SECRET = "s3cret-of-alpha"
WHEN = "2010-01-02T03:04:05Z"
_NAMESPACES = " ".join(f'xmlns:{prefix}="{uri}"' for prefix, uri in URIS.items() if prefix != "xs")


def deposit(folder, day, contents="", deletes="", *, type=None, plain_id=False, menu="", after=""):
    """Day 0 is a FULL on Sunday 2010-10-17. Each other day builds on the one before."""
    type = type or ("DIFF" if day else "FULL")

    def id_of(type, day):
        return f"{'' if plain_id else type + '-'}201010{17 + day}001"

    prev_id = id_of("FULL", 0) if type == "INCR" or day == 1 else id_of("DIFF", day - 1)
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"example_2010-10-{17 + day}_{type.lower()}.xml"
    path.write_text(
        f'<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<rde:deposit {_NAMESPACES} type="{type}" id="{id_of(type, day)}" prevId="{prev_id}">\n'
        f"<rde:watermark>2010-10-{17 + day}T00:00:00Z</rde:watermark>{menu}\n"
        + (deletes and f"<rde:deletes>{deletes}</rde:deletes>\n")
        + f"<rde:contents>\n{contents}</rde:contents>{after}\n</rde:deposit>\n"
    )
    return path


def found(*files, **options):
    """The errors and warnings of the last deposit."""
    report = verify_chain(files, Options(workers=1, **options))[-1]
    return [(f.code, f.object) for f in report.findings if f.severity is not Severity.INFO]


# 2011


def _object(prefix, name, body, **foreign):
    """Every tag gets the prefix, except those filled in from `foreign`."""
    text = f"<{name}>{body}</{name}>\n".replace("<", f"<{prefix}:").replace(f"<{prefix}:/", f"</{prefix}:")
    return text.format(**foreign)


_POSTAL = (
    "<contact:name>Pat Person</contact:name>"
    "<contact:addr><contact:city>Town</contact:city><contact:cc>NZ</contact:cc></contact:addr>"
)
_MADE = f"<clID>reg1</clID><crID>reg1</crID><crDate>{WHEN}</crDate>"
DNSSEC = (
    "<rdeDomain:dnssec><secDNS:dsData><secDNS:keyTag>7</secDNS:keyTag><secDNS:alg>8</secDNS:alg>"
    "<secDNS:digestType>2</secDNS:digestType><secDNS:digest>AB</secDNS:digest></secDNS:dsData></rdeDomain:dnssec>"
)
AUTH_INFO = f"<rdeDomain:authInfo><domain:pw>{SECRET}</domain:pw></rdeDomain:authInfo>"


def transfer(requester="reg1"):
    body = f"<trStatus>pending</trStatus><reID>{requester}</reID><reDate>{WHEN}</reDate>"
    return _object("rdeDomain", "transfData", f"{body}<acID>reg1</acID><acDate>{WHEN}</acDate>")


def domain(label, more="", registrant="con1", hosts="", made=_MADE):
    body = f'<name>{label}.example</name><roid>D{label.replace("-", "")}-EX</roid><status s="ok"/>'
    body += f"<registrant>{registrant}</registrant>{hosts}{made}{{more}}"
    return _object("rdeDomain", "domain", body, more=more)


def host(name="ns1.alpha.example", roid="H1-EX"):
    return _object("rdeHost", "host", f'<name>{name}</name><roid>{roid}</roid><status s="ok"/>{_MADE}')


def contact(id="con1"):
    body = f'<id>{id}</id><roid>C{id}-EX</roid><status s="ok"/><postalInfo type="int">{{postal}}</postalInfo>'
    return _object("rdeContact", "contact", f"{body}<email>pat@mail.example</email>{_MADE}", postal=_POSTAL)


def registrar(id="reg1", admin="con1"):
    body = f"<id>{id}</id><roid>R{id}-EX</roid><icannId>9</icannId>"
    body += '<postalInfo type="int">{postal}</postalInfo>'
    body += f'<contact type="admin">{admin}</contact><crDate>{WHEN}</crDate>'
    return _object("rdeRegistrar", "registrar", body, postal=_POSTAL)


def idn(label, type="blocked", roids="<canonicalRoid>Dalpha-EX</canonicalRoid>", table="mi"):
    body = f"<aName>{label}.example</aName><type>{type}</type><idnTableId>{table}</idnTableId>{roids}"
    return _object("rdeIDN", "idn", body)


IDN_TABLE = '<rdeIDN:idnTableRef id="mi"><rdeIDN:url>https://t.example/</rdeIDN:url></rdeIDN:idnTableRef>\n'


def wrapped(*objects):
    """Each run of objects of one namespace in its wrapper."""
    runs = groupby(objects, key=lambda text: text[1 : text.index(":")])
    return "".join(f"<{prefix}:contents>\n{''.join(run)}</{prefix}:contents>\n" for prefix, run in runs)


def delete(prefix, field, *values):
    return _object(prefix, "delete", "".join(f"<{field}>{value}</{field}>" for value in values))


def full_2011(folder, *more, **options):
    objects = domain("alpha", DNSSEC + transfer()), domain("beta"), host(), contact(), contact("con2")
    objects += registrar(), IDN_TABLE, idn("xn--one"), idn("xn--two")
    return deposit(folder, 0, wrapped(*objects, *more), **options)


def diff_2011(folder, day=1, **options):
    deletes = delete("rdeDomain", "name", "BETA.example") + delete("rdeIDN", "aName", "XN--one.example")
    changes = wrapped(domain("gamma", registrant="con2"), host("ns2.alpha.example"))
    return deposit(folder, day, changes, deletes, **options)


# 2013

FIELDS = {
    "domain": "csvDomain:fName rdeCsv:fRoid rdeCsv:fLanguage rdeCsv:fRegistrant rdeCsv:fClID",
    "domainContacts": "csvDomain:fName csvContact:fId csvDomain:fContactType",
    "domainStatuses": "csvDomain:fName csvDomain:fStatus rdeCsv:fLanguage",
    "domainNameServers": "csvDomain:fName csvHost:fName",
    "host": "csvHost:fName rdeCsv:fRoid rdeCsv:fClID",
    "hostStatuses": "csvHost:fName csvHost:fStatus",
    "hostAddresses": "rdeCsv:fRoid csvHost:fAddr",
    "contact": "csvContact:fId rdeCsv:fRoid csvContact:fEmail rdeCsv:fClID",
    "contactStatuses": "csvContact:fId csvContact:fStatus",
    "contactPostal": "csvContact:fId csvContact:fPostalType csvContact:fName",
    "registrar": "csvRegistrar:fId csvRegistrar:fName",
    "idnLanguage": "rdeCsv:fLanguage rdeCsv:fUrl",
}
ROWS = {
    "domain": ["alpha.example,Da-EX,mi,con1,reg1", "beta.example,Db-EX,,con1,reg1"],
    "domainContacts": ["alpha.example,con1,admin", "alpha.example,con2,tech", "beta.example,con2,tech"],
    "domainStatuses": ["alpha.example,clientHold,en", "alpha.example,serverHold,", "beta.example,ok,"],
    "domainNameServers": ["alpha.example,ns1.alpha.example"],
    "host": ["ns1.alpha.example,H1-EX,reg1", "ns2.alpha.example,H2-EX,reg1"],
    "hostStatuses": ["ns1.alpha.example,linked", "ns2.alpha.example,ok"],
    "hostAddresses": ["H1-EX,192.0.2.1", "H2-EX,192.0.2.2"],
    "contact": ["con1,C1-EX,one@mail.example,reg1", "con2,C2-EX,two@mail.example,reg1"],
    "contactStatuses": ["con1,ok", "con2,ok"],
    "contactPostal": ["con1,int,Pat Person", "con2,int,Sam Person"],
    "registrar": ["reg1,First Registrar"],
    "idnLanguage": ["mi,https://t.example/"],
}
_WRAPPERS = {
    "dom": "csvDomain",
    "hos": "csvHost",
    "con": "csvContact",
    "reg": "csvRegistrar",
    "idn": "csvIDN",
}


def cksum(*paths):
    """By the real command."""
    lines = subprocess.check_output([need("cksum"), *paths], text=True).splitlines() if paths else []
    return [" ".join(line.split()[:2]) for line in lines]


def tables(folder, day, rows, element="csv", sep=None):
    """`rows` has for each table its rows, or its fields and its rows."""
    folder.mkdir(parents=True, exist_ok=True)
    given = {name: own if isinstance(own, tuple) else (FIELDS[name], own) for name, own in rows.items()}
    files = [folder / f"{name}-{element}-{day}.csv" for name in given]
    for file, (_, lines) in zip(files, given.values(), strict=True):
        file.write_text("".join(line.replace(",", sep or ",") + "\n" for line in lines))
    text = ""
    for (name, (fields, _)), file, checksum in zip(given.items(), files, cksum(*files), strict=True):
        own = f'<rdeCsv:{element} name="{name}">' + (f"<rdeCsv:sep>{sep}</rdeCsv:sep>" if sep else "")
        own += f"<rdeCsv:fields>{''.join(f'<{field}/>' for field in fields.split())}</rdeCsv:fields>"
        own += f'<rdeCsv:files><rdeCsv:file cksum="{checksum}">{file.name}</rdeCsv:file></rdeCsv:files>'
        own += f"</rdeCsv:{element}>\n"
        prefix = _WRAPPERS[name[:3]]
        text += f"<{prefix}:contents>{own}</{prefix}:contents>\n" if element == "csv" else own
    return text


def csv_deposit(folder, day, rows=None, deletes=None, sep=None, **options):
    contents = tables(folder, day, rows or {}, sep=sep)
    return deposit(folder, day, contents, tables(folder, day, deletes or {}, "csvDelete", sep), **options)


def full_2013(folder, **options):
    return csv_deposit(folder, 0, ROWS, **options)


def diff_2013(folder, day=1, **options):
    """Beta and con2 go, with alpha's link to con2. Alpha is changed, and swaps one of its statuses."""
    deletes = {
        "domain": ("csvDomain:fName", ["BETA.example"]),
        "contact": ("csvContact:fId", ["con2"]),
        "domainContacts": ["alpha.example,con2,tech"],
        "domainStatuses": ("csvDomain:fName csvDomain:fStatus", ["alpha.example,clientHold"]),
    }
    rows = {
        "domain": ["alpha.example,Da-EX,,con1,reg1"],
        "domainStatuses": ["alpha.example,inactive,"],
        "hostAddresses": ["H1-EX,192.0.2.11"],
    }
    return csv_deposit(folder, day, rows, deletes, **options)
