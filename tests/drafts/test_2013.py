"""The draft of 2013: its files, its examples, and child rows that come and go by themselves."""

import gzip
import io
import random
import re
import sqlite3
import zipfile
from contextlib import closing, suppress

import pytest

from rdexfer.model.csv_definitions import CsvFile
from rdexfer.model.findings import FatalFinding
from rdexfer.model.namespaces import URIS
from rdexfer.reader import csv_files
from rdexfer.reader.checksums import Checksum
from rdexfer.reader.manifest import read_manifest
from rdexfer.rebuild import rebuild
from rdexfer.verify import verify, verify_chain
from tests.drafts import deposits as d
from tests.drafts import texts
from tests.drafts.deposits import ROWS, cksum, csv_deposit, deposit, found, full_2013
from tests.support.world import edit

ALPHA = "domain alpha.example"


def rows_of(xml):
    rows = {}
    for definition in read_manifest(xml).definitions:
        for file in definition.files:
            assert [file.cksum] == cksum(xml.parent / file.reference)
            read = csv_files.read_rows(xml.parent, definition, file)
            rows[definition.name] = sorted([*rows.get(definition.name, []), *map(",".join, read)])
    return rows


def zipped(*members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for number, member in enumerate(members):
            archive.writestr(f"../{number}.csv", member)
    return data.getvalue()


@pytest.mark.parametrize("size", [0, 1, 255, 256, 65535, 65536, 2**24 + 1])
def test_our_cksum_is_that_of_the_command(tmp_path, size):
    (tmp_path / "data").write_bytes(data := random.Random(size).randbytes(size))
    checksum = Checksum(CsvFile("data", posix_cksum=True))
    for start in range(0, size, 50_001):
        checksum.update(data[start : start + 50_001])
    assert [str(checksum)] == cksum(tmp_path / "data")


@pytest.mark.parametrize(
    ("written", "good"),
    [("{0}", True), ("0{0}  {1}", True), ("{0} 1{1}", False), ("1 {1}", False), ("AB", False)],
)
def test_forms_of_a_cksum(tmp_path, written, good):
    full = full_2013(tmp_path)
    [real] = cksum(tmp_path / "domain-csv-0.csv")
    edit(full, real, written.format(*real.split()))
    assert found(full) == ([] if good else [("RDE_CSV_CHECKSUM_MISMATCH", None)])


@pytest.mark.parametrize(
    ("compression", "pack", "sep"), [("zip", zipped, "|"), ("gzip", gzip.compress, "\t")]
)
def test_compressed_files_and_other_separators(tmp_path, compression, pack, sep):
    full, file = full_2013(tmp_path, sep=sep), tmp_path / "domain-csv-0.csv"
    [plain] = cksum(file)
    file.write_bytes(pack(file.read_bytes()))
    edit(full, f'"{plain}"', f'"{cksum(file)[0]}" compression="{compression}"')
    assert found(full) == []
    assert rows_of(rebuild([full], tmp_path / "out").xml) == ROWS


ZIPS = {
    "more than 200 times its size": lambda: zipped(b"a" * 2**21),
    "holds 2 files": lambda: zipped(b"a", b"b"),
    "very many files": lambda: zipped(*[b""] * 5000),
    "neither deflated nor stored": lambda: zipped(b"a", method=zipfile.ZIP_BZIP2),
    "is encrypted": lambda: re.sub(b"(?s)(PK\1\2....).", b"\\1\1", zipped(b"a")),
    "damaged or cut short": lambda: zipped(b"a")[:-9],
    "is zip, but the file is not": lambda: b"a,b\n",
}


@pytest.mark.parametrize("cause", ZIPS)
def test_a_bad_zip_archive(tmp_path, cause):
    (tmp_path / "f").write_bytes(ZIPS[cause]())
    with pytest.raises(FatalFinding, match=cause):
        list(csv_files.plain_chunks(tmp_path, CsvFile("f", "zip")))


def test_damage_anywhere_in_a_zip_archive_is_refused_or_harmless(tmp_path):
    intact = zipped(plain := b"alpha.example,ok\n" * 9)
    for position in range(len(intact)):
        for bits in 1, 0x40, 0xFF:
            (tmp_path / "f").write_bytes(
                intact[:position] + bytes([intact[position] ^ bits]) + intact[position + 1 :]
            )
            with suppress(FatalFinding):
                assert b"".join(csv_files.plain_chunks(tmp_path, CsvFile("f", "zip"))) == plain


def test_a_diff_changes_single_rows(tmp_path):
    chain = full_2013(tmp_path), d.diff_2013(tmp_path, sep=";")
    assert found(*chain) == found(chain[1]) == []
    rebuilt = rebuild(chain, tmp_path / "out", sqlite=tmp_path / "db")
    assert rows_of(rebuilt.xml) == ROWS | {
        "domain": ["alpha.example,Da-EX,,con1,reg1"],
        "domainContacts": ["alpha.example,con1,admin"],
        "domainStatuses": ["alpha.example,inactive,", "alpha.example,serverHold,"],
        "hostAddresses": ["H1-EX,192.0.2.1", "H1-EX,192.0.2.11", "H2-EX,192.0.2.2"],
        **{name: ROWS[name][:1] for name in ("contact", "contactStatuses", "contactPostal")},
    }
    assert (found(rebuilt.xml), rebuilt.warnings, rebuilt.counts) == ([], (), verify(rebuilt.xml).counts)
    with closing(sqlite3.connect(tmp_path / "db")) as db:
        assert db.execute("SELECT host, status FROM hostStatuses").fetchall() == [
            ("H1-EX", "linked"),
            ("H2-EX", "ok"),
        ]
        assert db.execute("SELECT idnTableId, extra FROM idnLanguage").fetchall() == [("mi", None)]


CON2 = {"contact": ("csvContact:fId", ["con2"]), "domain": ("rdeCsv:fRoid", ["Db-EX"])}
LINK_STAYS = [("RDE_DOMAIN_HAS_MISSING_CONTACT", ALPHA)]


@pytest.mark.parametrize(
    ("rows", "deletes", "expected"),
    [
        ({"domain": ROWS["domain"][:1]}, CON2, LINK_STAYS),
        ({}, CON2 | {"domainContacts": ["alpha.example,con2,admin"]}, LINK_STAYS),
        ({}, CON2 | {"domainContacts": ("csvDomain:fName csvContact:fId", ["alpha.example,con2"])}, []),
        ({}, CON2 | {"domainContacts": ("csvDomain:fName", ["alpha.example"])}, []),
        ({}, {"idnLanguage": ("rdeCsv:fLanguage", ["MI"])}, [("RDE_IDN_OBJECT_MISSING", ALPHA)]),
        ({"hostStatuses": ["ns.gone,ok"]}, {}, [("RDE_CSV_ROW_WITHOUT_PARENT", "host ns.gone")]),
        (
            {},
            {
                "host": ("csvHost:fName", ["ns1.alpha.example"]),
                "domainNameServers": ["alpha.example,NS1.alpha.example"],
            },
            [],
        ),
    ],
)
def test_a_chain_and_its_rebuilt_full_get_the_same_verdict(tmp_path, rows, deletes, expected):
    chain = full_2013(tmp_path), csv_deposit(tmp_path, 1, rows, deletes)
    assert found(*chain) == found(rebuild(chain, tmp_path / "out", accepted=True).xml) == expected


def test_a_delete_that_would_take_more_rows_than_it_names_is_refused(tmp_path):
    deletes = {"domainStatuses": ("csvDomain:fName csvDomain:fRgpStatus", ["alpha.example,addPeriod"])}
    chain = full_2013(tmp_path), csv_deposit(tmp_path, 1, deletes=deletes)
    assert found(*chain) == [("RDE_INVALID_CSV_DEFINITION", "CSV definition domainStatuses (deletes)")]
    with pytest.raises(FatalFinding, match="are deleted by csvDomain:fStatus"):
        rebuild(chain, tmp_path / "out", accepted=True)


def test_a_renamed_host_keeps_its_rows_when_the_next_holder_of_its_name_is_deleted(tmp_path):
    hosts = ["ns3.alpha.example,H2-EX,reg1", "ns2.alpha.example,H9-EX,reg1"]
    renaming = csv_deposit(tmp_path, 1, {"host": hosts, "hostAddresses": ["H9-EX,192.0.2.9"]})
    rebuilt = rebuild([full_2013(tmp_path), renaming], tmp_path / "first")
    assert rebuilt.warnings == (
        "rows of hostStatuses were left out with the old name of a host, ns2.alpha.example",
    )
    deleting = csv_deposit(tmp_path, 2, deletes={"host": ("csvHost:fName", ["ns2.alpha.example"])})
    rows = rows_of(rebuild([full_2013(tmp_path), renaming, deleting], tmp_path / "second").xml)
    assert (rows["hostAddresses"], rows["host"][1]) == (ROWS["hostAddresses"], hosts[0])


BY_NAME, BY_SPONSOR = "csvHost:fName", "csvHost:fName rdeCsv:fClID"
ONE, TWO, INSIDE = "ns.other.test,reg1", "ns.other.test,reg2", "ns.alpha.example,reg1"


@pytest.mark.parametrize(
    ("days", "left"),
    [
        ([], [INSIDE, ONE, TWO]),
        ([([], (BY_SPONSOR, [TWO]))], [INSIDE, ONE]),
        ([([], (BY_SPONSOR, [TWO, ONE]))], [INSIDE]),
        ([([], (BY_SPONSOR, [TWO])), ([], (BY_SPONSOR, [ONE]))], [INSIDE]),
        ([([], (BY_NAME, ["NS.other.test"]))], [INSIDE]),
        ([([TWO], (BY_SPONSOR, [ONE]))], [INSIDE, TWO]),
        ([([TWO], (BY_NAME, []))], [INSIDE, ONE, TWO]),
        ([(["ns.alpha.example,reg2"], (BY_NAME, []))], ["ns.alpha.example,reg2", ONE, TWO]),
    ],
)
def test_name_and_sponsor_identify_an_external_host(tmp_path, days, left):
    def statuses(hosts):
        return sorted({host.split(",")[0] + ",ok" for host in hosts})

    hosts = [INSIDE, ONE, TWO]
    rows = {
        "registrar": ["reg1,One", "reg2,Two"],
        "host": (BY_SPONSOR, hosts),
        "hostStatuses": statuses(hosts),
    }
    chain = [csv_deposit(tmp_path, 0, rows)]
    for day, (added, deleted) in enumerate(days, 1):
        chain.append(csv_deposit(tmp_path, day, {"host": (BY_SPONSOR, added)}, {"host": deleted}))
    report = verify_chain(chain)[-1]
    assert (report.ok, report.counts[URIS["csvHost"]]) == (True, len(left))
    rebuilt = rows_of(rebuild(chain, tmp_path / "out").xml)
    assert (rebuilt["host"], rebuilt["hostStatuses"]) == (left, statuses(left))


def test_one_sponsor_cannot_have_two_hosts_of_one_name(tmp_path):
    rows = {"registrar": ["reg1,One"], "host": (BY_SPONSOR, [ONE, ONE]), "hostStatuses": ["ns.other.test,ok"]}
    assert found(csv_deposit(tmp_path, 0, rows)) == [("RDE_HOST_HAS_NON_UNIQUE_ROID", "host ns.other.test")]


def test_a_registrys_own_child_table(tmp_path):
    fields = "csvDomain:fName rdeCsv:fCustom"
    notes = ["alpha.example,a", "alpha.example,b", "beta.example,c"]
    full = csv_deposit(tmp_path, 0, ROWS | {"domainNotes": (fields, notes)})
    deletes = {"domainNotes": (fields, notes[:1]), "domain": ("csvDomain:fName", ["beta.example"])}
    diff = csv_deposit(tmp_path, 1, deletes=deletes)
    assert found(full) == found(full, diff) == []
    assert rows_of(rebuild([full, diff], tmp_path / "out").xml)["domainNotes"] == notes[1:2]


@pytest.mark.parametrize("seed", range(3))
def test_a_random_history_of_row_changes(tmp_path, seed):
    dice, state = random.Random(seed), {name: set(rows) for name, rows in ROWS.items()}
    choices = {
        "domainContacts": ["con1,admin", "con2,admin", "con2,tech"],
        "domainStatuses": ["ok,", "inactive,"],
    }
    chain = [full_2013(tmp_path)]
    for day in range(1, 6):
        rows, deletes = {name: [] for name in ("domain", *choices)}, {name: [] for name in choices}
        gone = [name for name in ("beta.example", "c.example", "d.example") if dice.random() < 0.3]
        state = {table: {row for row in own if row.split(",")[0] not in gone} for table, own in state.items()}
        for name in dice.sample(["beta.example", "c.example", "d.example"], 2):
            rows["domain"].append(f"{name},D{name[0]}-EX,,con1,reg1")
            for table, values in choices.items():
                for row in (f"{name},{value}" for value in dice.sample(values, 2)):
                    dice.choice([rows, deletes])[table].append(row)
        for table in rows:
            state[table] = state[table] - set(deletes.get(table, ())) | set(rows[table])
        chain.append(csv_deposit(tmp_path, day, rows, deletes | {"domain": ("csvDomain:fName", gone)}))
    assert found(*chain) == []
    assert rows_of(rebuild(chain, tmp_path / "out").xml) == {
        table: sorted(own) for table, own in state.items()
    }


def test_the_drafts_own_definitions(published, tmp_path):
    contents = "".join(texts.elements(published, "draft-2013", "rdeCsv:csv"))
    deletes = "".join(texts.elements(published, "draft-2013", "rdeCsv:csvDelete"))
    diff = deposit(tmp_path, 1, f"<csvDomain:contents>{contents}</csvDomain:contents>", deletes)
    surveyed = read_manifest(diff)
    assert {(each.name, each.deletes) for each in surveyed.definitions} == {
        (table.name, deletes)
        for kind in surveyed.format.kinds
        for table in kind.tables
        for deletes in (False, True)
    }
    for name in surveyed.envelope.csv_files:
        (tmp_path / name).touch()
    report = verify(diff)
    # Their checksums are made up, and one has "rCrRr" for "fCrRr".
    [misspelt] = (finding for finding in report.findings if finding.code == "RDE_SCHEMA_VALIDATION_ERROR")
    assert misspelt.message.startswith("rdeCsv:rCrRr: this element is not expected")
    assert {finding.code for finding in report.findings} - {misspelt.code} == {
        *("RDE_CSV_CHECKSUM_MISMATCH", "RDE_DRAFT_FORMAT", "RDE_CHECK_NOT_RUN")
    }
