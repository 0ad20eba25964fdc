"""The CSV model: files as people write them, causes named, and every value judged as XML Schema would."""

import gzip
import hashlib
import random
import re
import zlib

import duckdb
import pytest

from rdexfer.model.csv_definitions import CsvField, CsvFile, Definition
from rdexfer.model.findings import FatalFinding
from rdexfer.model.namespaces import tag, token
from rdexfer.reader import csv_files
from rdexfer.reader.schemas import load_schemas
from rdexfer.verify import csv_file, csv_load, csv_types
from tests.verify import model as m
from tests.verify.model import contact, domain, edit, found, registry, write

POSTAL = "contactPostal"


def deposit_with(folder, change, file="", csv="", name=POSTAL):
    """A deposit with one fault, whose table `name` is changed, and has these attributes."""
    deposit = write(folder, registry(contact("con2"), domain("two.test", registrant="gone")), "csv")
    path = m.table(deposit, name)
    data = change(path.read_text())
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    edit(deposit, f">{path.name}", f" {file(path.read_bytes()) if callable(file) else file}>{path.name}")
    return edit(deposit, f'name="{name}"', f'name="{name}" {csv}')


def zipped(text):
    return gzip.compress(text.encode())


def crc(data):
    return f'cksum="{zlib.crc32(data):x}"'


def with_a_short_crc(text):
    return next(t for n in range(999) if zlib.crc32((t := text + "\n" * n).encode()) < 2**28)


SPELLINGS = {
    "CRLF": (lambda t: t.replace("\n", "\r\n"),),
    "CR": (lambda t: t.replace("\n", "\r"),),
    "mixed line ends": (lambda t: t.replace("\n", "\r\n", 1),),
    "no final newline": (str.strip,),
    "blank lines": (lambda t: "\n" + t.replace("\n", "\n\n \n"),),
    "all quoted": (lambda t: re.sub(r"[^,\n]+", r'"\g<0>"', t),),
    "quoted separators, quotes and newlines": (lambda t: t.replace("Erika Mustermann", '"a, ""b"" \r\nc"'),),
    "a bare quote": (lambda t: t.replace("Erika ", 'Erika "'),),
    "spaces around values": (lambda t: t.replace(",", " , "),),
    "byte-order mark": (lambda t: t.encode("utf-8-sig"),),
    "UTF-16": (lambda t: t.encode("utf-16"), 'encoding="UTF-16"'),
    "UTF-16 by its mark alone": (lambda t: t.encode("utf-16"),),
    "Latin-1": (lambda t: t.encode("latin-1"), 'encoding="iso-8859-1"'),
    "semicolons": (lambda t: t.replace(",", ";"), "", 'sep=";"'),
    "tabs": (lambda t: t.replace(",", "\t"), "", 'sep="&#9;"'),
    "apostrophes": (lambda t: t.replace(",", "'"), "", 'sep="\'"'),
    "section signs": (lambda t: t.replace(",", "§"), "", 'sep="§"'),
    "a short CRC in lower case": (with_a_short_crc, crc),
    "SHA-256": (str, lambda data: f'cksumAlg="SHA256" cksum="{hashlib.sha256(data).hexdigest()}"'),
    "gzip, summed as stored": (zipped, lambda data: f'compression="gzip" {crc(data)}'),
    "gzip, summed unpacked": (zipped, lambda data: f'compression="gzip" {crc(gzip.decompress(data))}'),
    "gzip in two members": (lambda t: zipped(t[:9]) + zipped(t[9:]), 'compression="gzip"'),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_verdict_does_not_depend_on_the_spelling(tmp_path, spelling):
    deposit = deposit_with(tmp_path, *SPELLINGS[spelling])
    assert found(deposit) == [("RDE_DOMAIN_HAS_INVALID_REGISTRANT", "domain two.test")]


HEADER_ROW = "contact_id,type,Name,street1,city,cc\n"
CAUSES = {
    "row 1 looks like a header row": (lambda t: HEADER_ROW + t,),
    "the file uses ; but sep is ,": (lambda t: t.replace(",", ";"),),
    "the file uses , but sep is a tab": (lambda t: re.sub(r"[^,\n]+", r'"\g<0>"', t), "", 'sep="&#9;"'),
    '"sep=" line': (lambda t: "sep=,\n" + t,),
    "not UTF-8 at byte 43": (lambda t: t.encode("latin-1"),),
    "the encoding 'hex' is unknown": (str, 'encoding="hex"'),
    "the row has 7 fields, and the definition 6": (lambda t: t.replace("DE\n", "DE,\n", 1),),
    "it ends in a separator too many": (lambda t: t.replace("\n", ",\n"),),
    "is the row only separators?": (lambda t: t + ",,,,,\n",),
    "the row has 5 fields": (lambda t: t.replace(",DE\n", "\n", 1),),
    "a quote is never closed": (lambda t: t.replace("Erika", '"Erika', 1),),
    "text follows a closing quote": (lambda t: t.replace("Erika Mustermann", '"Erika Mustermann" '),),
    'has no compression="gzip"': (zipped,),
    "the compression is gzip, but the file is not": (str, 'compression="gzip"'),
    "the gzip data is damaged or cut short": (lambda t: zipped(t)[:-9], 'compression="gzip"'),
    "only gzip and zip are supported": (str, 'compression="xz"'),
    "cannot be a separator": (str, "", "sep='\"'"),
    "must be written in hexadecimal": (str, lambda data: f'cksum="{zlib.crc32(data)}"'),
    "expected CRC32 or SHA256": (str, 'cksum="0" cksumAlg="MD5"'),
    "a cksumAlg but no cksum": (str, 'cksumAlg="SHA256"'),
    "csvContact:fName: the value has a control character": (lambda t: t.replace("Erika ", "Erika\0"),),
    "csvContact:fCc: the value has a length of '15'": (lambda t: t.replace("DE", "Heidestrasse 17"),),
    "csvContact:fId: the value has a length of '18'": (lambda t: t.replace("con2", "erika@mail.example"),),
    "date not in RFC 3339 form": (lambda t: t.replace(m.DATE, "2020-02-29 10:00:00"), "", "", "domain"),
    "longer than 131072 characters": (lambda t: t.replace("Köln", "x" * csv_files.MAX_ROW_CHARACTERS),),
    "the row is longer": (lambda t: t.replace("Köln", '"' + "x\n" * csv_files.MAX_ROW_CHARACTERS + '"'),),
    "more than 200 times its size": (lambda t: zipped(t + "\n" * 2**21), 'compression="gzip"'),
}


@pytest.mark.parametrize("cause", CAUSES)
def test_a_message_names_the_cause_and_no_person(tmp_path, cause):
    findings = m.problems(deposit_with(tmp_path, *CAUSES[cause]))
    assert any(cause in finding.message and finding.severity == "error" for finding in findings), findings
    assert not any(word in str(findings).lower() for word in ("erika", "heide"))


def test_a_table_may_be_empty_or_lie_in_several_files(tmp_path):
    deposit = write(tmp_path, registry(domain("two.test", clID="gone")), "csv")
    first, second = m.table(deposit, "domain").read_text().splitlines(keepends=True)
    (tmp_path / "sub").mkdir()
    files = {"*.csv": first, "empty": "", "sub/[b].gz": "\n" + second}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    edit(deposit, "full0-domain.csv", "</rdeCsv:file><rdeCsv:file>".join(files))
    [finding] = m.problems(deposit)
    assert (finding.object, finding.file, finding.line) == ("domain two.test", "sub/[b].gz", 1)


def test_the_deposit_overrides_the_schemas_type_and_is_required(tmp_path):
    deposit = write(tmp_path, registry(domain("two.test", crDate="7")), "csv")
    edit(deposit, "<rdeCsv:fCrDate/>", '<rdeCsv:fCustom name="age" type="unsignedByte"/>')
    edit(deposit, "<rdeCsv:fRegistrant/>", '<rdeCsv:fRegistrant isRequired="1"/>')
    edit(deposit, "<csvContact:fCity/>", '<csvContact:fCity isRequired="false"/>')
    edit(m.table(deposit, POSTAL), "Köln", "")
    assert found(deposit) == [
        ("RDE_CSV_INVALID_VALUE", "domain one.test"),
        ("RDE_CSV_MISSING_VALUE", "domain two.test"),
        # Only warnings are left for the empty city, and for the crDate that became another field.
        ("RDE_CSV_MANDATORY_VALUE_EMPTY", "contact con1"),
        ("RDE_DOMAIN_DATE_MISSING", "domain one.test"),
        ("RDE_DOMAIN_DATE_MISSING", "domain two.test"),
    ]


def test_registrars_may_go_by_gurid_alone(tmp_path):
    objects = [m.registrar(), domain(clID="011"), domain("two.test", clID="12")]
    deposit = edit(write(tmp_path, objects, "csv"), "<rdeCsv:fClID/>", "<csvRegistrar:fGurid/>")
    edit(deposit, "<csvRegistrar:fId/>", "<rdeCsv:fCustom/>")
    assert found(deposit) == [("RDE_DOMAIN_HAS_INVALID_CLID", "domain two.test")]


def test_name_servers_may_go_by_roid_and_models_may_mix(tmp_path):
    deposit = write(tmp_path, registry(domain("two.test", hostObj=["H1-T"], registrant="con1", model="csv")))
    assert found(edit(deposit, "<csvHost:fName/>", "<rdeCsv:fRoid/>")) == []


def test_children_in_a_diff_need_their_parent_in_it(tmp_path):
    diff = write(
        tmp_path, [domain("two.test")], "csv", type="DIFF", day=1, total=registry(domain("two.test"))
    )
    edit(m.table(diff, "domainStatuses"), "\n", "\none.test,ok\n")
    assert found(write(tmp_path, model="csv"), diff) == [("RDE_CSV_ROW_WITHOUT_PARENT", "domain one.test")]


SEEDS = {
    "xs:dateTime": ["2024-02-29T23:59:59.5Z", "2023-12-31T00:00:00Z", "2100-02-28T00:00:00Z"],
    "xs:hexBinary": ["0aFF"],
    "xs:language": ["en-GB"],
    "xs:anyURI": ["https://a.test/b"],
    "xs:boolean": ["true", "0"],
    "xs:unsignedByte": ["255"],
    "xs:positiveInteger": ["1"],
    "eppcom:roidType": ["a_1-ABCDEFGH"],
    "eppcom:clIDType": ["abc", "a" * 16],
    "contact:e164StringType": ["+123.1234567890", "+1.12345678901234"],
    "contact:ccType": ["DE"],
    "host:addrStringType": ["::1"],
    "secDNS:keyType": ["AQ==", "AAE=", "abcd"],
    "secDNS:maxSigLifeType": ["1", "2147483647"],
    "rdeNNDN:nameState": ["blocked"],
}


@pytest.mark.parametrize("name", SEEDS)
def test_sql_passes_only_what_libxml2_would(name):
    profile = load_schemas()
    near = {
        token(seed[:at] + new + seed[at + cut :])
        for seed in SEEDS[name]
        for at in range(len(seed) + 1)
        for cut in (0, 1)
        for new in ("", *"0123469Aaé_-+.=% ٣")
    } - {""}
    sure = csv_types.surely_valid(profile.simple_type(tag(name)), "v")
    query = f"SELECT v FROM (SELECT unnest(?) AS v) WHERE {sure}"
    passed = {value for (value,) in duckdb.connect().execute(query, [sorted(near)]).fetchall()}
    assert passed >= set(SEEDS[name])
    assert csv_types.faults(profile, tag(name), passed) == {}
    assert csv_types.faults(profile, tag(name), near)


def test_duckdb_reads_a_file_only_as_pythons_reader_would(tmp_path):
    """Rebuilding uses Python's reader, so no file may pass that it reads otherwise."""
    dice, connection, path, direct = random.Random(0), duckdb.connect(), tmp_path / "f.csv", 0
    definition = Definition("t", "u", False, ",", (CsvField("a"), CsvField("b")), ())
    cells = ["", "a", " ", "a b", '"a"', '""', '"a,b"', '"a\nb"', '"a""b"'] * 4 + [
        '"',
        ' "a"',
        '"a" ',
        'a"',
        ",",
        '"a"b',
    ]
    for _ in range(600):
        ends = dice.choice([["\n"], ["\r\n"], ["\n", "\r\n", "\r", "\n\n", ""]])
        rows = (",".join(dice.choices(cells, k=2)) + dice.choice(ends) for _ in range(dice.randrange(1, 4)))
        path.write_bytes(data := "".join(rows).encode())
        shape, cut = csv_file.CsvByteStats(b","), dice.randrange(len(data) + 1)
        shape.take(data[:cut])
        shape.take(data[cut:])
        try:
            read = connection.execute(f"FROM {csv_load.read_csv(path, 2, ',', 1000)}").fetchall()
        except duckdb.InvalidInputException:
            continue
        if not shape.irregular and shape.separators == len(read):
            direct += 1
            try:
                expected = list(csv_files.read_rows(tmp_path, definition, CsvFile(path.name)))
            except FatalFinding:
                expected = None
            assert [[value or "" for value in row] for row in read] == expected, data
    assert direct > 100
