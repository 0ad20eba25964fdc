"""Reading master files, with dnspython's own reader as the oracle."""

import gzip
import random
import re

import dns.name
import dns.rdata
import dns.zone
import pytest

from rdexfer.errors import ConfigError
from rdexfer.zone.master_file import read_master_file

DIGEST = "0aF1" * 16
OWNERS = ["a", "B.c", "d.EXAMPLE.", "@", "*", "_x", "1", "in", "ns", r"\101", r"f\.g", r"h\;\(", "i/j", ""]
DATA = [
    *(["NS", name] for name in ("ns", "NS.Example.NET.", "@", r"n\115.a", ".")),
    ["type2", "ns.b"],
    ["A", "192.0.2.1"],
    ["a", r"\#", "4", "c0000202"],
    *(["AAAA", address] for address in ("2001:DB8:0:0::01", "::ffff:192.0.2.1", "1:0:2:3:4:5:6:7")),
    ["DS", "1", "13", "2", DIGEST],
    ["ds", "007", "8", "2", DIGEST[:11], DIGEST[11:]],
    ["DS", "2", "RSASHA256", "2", DIGEST],
    ["TXT", '"a ; ( b"', r'"\" )"', '""', "c"],
    ["MX", "10", "Mail"],
    ["NSEC", "z", "NS", "DS"],
    ["RRSIG", "DS", "13", "2", "60", "20300101000000", "20200101000000", "1", "example.", "AAAA", "AA=="],
]


def read(folder, data):
    (folder / "zone").write_bytes(data if isinstance(data, bytes) else data.encode())
    return list(read_master_file(folder / "zone", "example."))


def random_zone(dice):
    lines = ["$TTL 1h", "first NS ns"]
    for _ in range(40):
        if dice.random() < 0.2:
            lines.append(
                dice.choice(["$ORIGIN s.example.", "$origin Example. ; x", "", " ", '; "(', "\t; é"])
            )
        before_type = dice.sample(["IN", dice.choice(["60", "1w2D"])], dice.randrange(3))
        type, *data = dice.choice(DATA)
        if dice.random() < 0.4:
            start, gap = dice.randrange(len(data)), dice.choice([" ", "\n", ' ; ) "\n\t', "\n\n "])
            data[start:] = [f"({dice.choice(['', gap])}{gap.join(data[start:])}{dice.choice(['', gap])})"]
        fields = [dice.choice(OWNERS), *before_type, type, *data]
        lines.append(dice.choice([" ", "\t", " \t "]).join(fields) + dice.choice(["", "", " ", ";(", ' ; "']))
    return "\n".join(lines) + dice.choice(["", "\n"])


@pytest.mark.parametrize("seed", range(40))
def test_the_records_are_those_that_dnspython_reads(tmp_path, seed):
    text = random_zone(random.Random(seed))
    zone = dns.zone.from_text(text, "example.", relativize=False, check_origin=False)
    expected = {
        (name, data) for name, _, data in zone.iterate_rdatas() if data.rdtype.name not in ("RRSIG", "NSEC")
    }
    records = read(tmp_path, text)
    assert {
        (dns.name.from_text(r.owner), dns.rdata.from_text("IN", r.type, r.data)) for r in records
    } == expected
    assert len({(r.owner, r.type, r.data) for r in records}) == len(expected)  # each has one spelling


def test_ttls_and_relative_origins(tmp_path):
    records = read(tmp_path, "a NS b\na 5 NS b\n NS b\n$ORIGIN s\n$TTL 1m\na IN 0 NS b\n NS b\n")
    assert [each.ttl for each in records] == [None, 5, 5, 0, 60]
    assert records[-1] == ("a.s.example.", 60, "NS", "b.s.example.")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_output_of_a_signed_zone_transfer_however_it_was_saved(tmp_path, encoding, pack):
    soa = "example.\t\t60\tIN\tSOA\ta.example. b.example. 1 2 3 4 5\r\n"
    text = (
        f"\r\n; <<>> DiG <<>> example AXFR\r\n;; global options: +cmd\r\n{soa}a.example. 60 IN NS b.test.\r\n"
        f"{soa}key. 0 ANY TSIG hmac-sha256. 1 300 3 AAAA 1 NOERROR 0\r\n;; XFR size: 3 records\r\n"
    )
    assert [each.type for each in read(tmp_path, pack(text.encode(encoding)))] == ["SOA", "NS", "SOA"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("$INCLUDE other", "$INCLUDE is not followed"),
        ("$GENERATE 1-2 a$ NS b", "$GENERATE is not followed"),
        ("$ORIGIN", "$ORIGIN needs one value"),
        ("a NS ( b\nc NS d", "a parenthesis is not closed"),
        ("a NS b )", "a closing parenthesis"),
        ('a TXT "b', "newline in quoted string"),
        ("a 60 IN", "the record has no type"),
        ("a CH NS b", "expected a TTL, the class IN or a record type, found CH"),
        ("a A 192.0.2", "the data of the A record is not valid"),
        ("a A ::1", "the data of the A record is not valid"),
        ("a NS", "the data of the NS record is not valid"),
        ("a DS 1 13 2 abcd", "the data of the DS record is not valid"),
        ("a..b NS c", "A DNS label is empty"),
        pytest.param("a" * 300_000, "the line is too long", id="long"),
    ],
)
def test_a_line_that_cannot_be_read_is_named(tmp_path, line, message):
    (tmp_path / "other").write_text("b NS c\n")
    with pytest.raises(ConfigError, match=re.escape(f"line 2: {message}")):
        read(tmp_path, f"a NS b\n{line}\n")


def test_a_gzip_file_that_is_cut_short_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="incomplete gzip file"):
        read(tmp_path, gzip.compress(b"a NS b\n" * 100)[:-6])
