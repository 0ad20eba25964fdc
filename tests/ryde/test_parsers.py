"""The parsers that we wrote take any bytes: they give a result, or their own error."""

import base64
import bz2
import tarfile
import zlib
from contextlib import suppress
from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from rdexfer import stored
from rdexfer.files import private_dir
from rdexfer.model.findings import FatalFinding
from rdexfer.model.names import DepositName, parse_stem
from rdexfer.openpgp.deflate import deflated
from rdexfer.openpgp.packets import Tag, framed, literal_data, literal_header
from rdexfer.openpgp.summary import key_version, summarise_message
from rdexfer.ryde.receipt import Receipt
from rdexfer.ryde.resend import with_resend
from rdexfer.ryde.untar import untar
from rdexfer.streams import Malformed, Reader
from tests.support.fuzzing import fuzz, json_values, mutations
from tests.support.openpgp import tar_of


def in_chunks(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


def message(data, algorithm=1):
    literal = b"".join(framed(Tag.LITERAL, [literal_header("a.tar", 0), data], 9))
    compress = {
        0: bytes,
        1: lambda b: b"".join(deflated(in_chunks(b, 700), "fast")),
        2: zlib.compress,
        3: bz2.compress,
    }
    return b"".join(framed(Tag.COMPRESSED, [bytes([algorithm]), compress[algorithm](literal)], 9))


ENCRYPTED = b"\x84\x0a\x03" + bytes(9) + b"".join(framed(Tag.INTEGRITY_PROTECTED, [bytes(1500)], 9))
ARMORED = (
    b"-----BEGIN PGP MESSAGE-----\r\nComment: x\r\n\r\n"
    + base64.encodebytes(ENCRYPTED)
    + b"=abcd\n-----END PGP MESSAGE-----\n"
)


@settings(fuzz, max_examples=100)
@given(st.binary(max_size=40), st.integers(0, 60), st.integers(0, 3), st.integers(1, 900))
def test_framing_round_trips_wherever_the_chunks_fall(unit, repeats, algorithm, size):
    data = unit * repeats
    assert b"".join(literal_data(in_chunks(message(data, algorithm), size))) == data


@fuzz
@given(st.sampled_from([message(b"escrow" * 200, algorithm) for algorithm in range(4)]).flatmap(mutations))
def test_damaged_packets_are_malformed_or_give_bounded_data(data):
    with suppress(Malformed):
        assert sum(map(len, literal_data([data]))) < 2**24


@pytest.mark.parametrize("whole", [ENCRYPTED, ARMORED.rstrip()])
def test_every_strict_prefix_of_a_message_is_truncated(whole):
    assert (summarise_message([whole]).fault, summarise_message(in_chunks(whole, 7)).encryption) == (
        None,
        Tag.INTEGRITY_PROTECTED,
    )
    assert [size for size in range(20, len(whole)) if not summarise_message([whole[:size]]).truncated] == []


@fuzz
@given(st.sampled_from([ENCRYPTED, ARMORED]).flatmap(mutations))
def test_any_bytes_have_an_outline(data):
    found = summarise_message([data])
    assert found.fault is not None or found.encryption is not None
    assert key_version(data) in (None, *range(256))


def test_nested_compression_is_refused():
    nested = b"".join(framed(Tag.COMPRESSED, [b"\0", message(b"x")], 9))
    with pytest.raises(Malformed, match="tag 8"):
        list(literal_data([nested]))


def repaired(tar):
    """With each header's checksum made right, so that the damage reaches the code behind that check."""
    blocks = [bytearray(block) for block in in_chunks(tar, 512)]
    for block in blocks:
        if len(block) == 512 and block[257:262] == b"ustar":
            block[148:156] = b"%06o\0 " % (sum(block[:148]) + 256 + sum(block[156:]))
    return b"".join(blocks)


TARS = [
    tar_of({"d/" + "é" * 60: b"1", "b.xml": b"22"}, kind)[:4096]
    for kind in (tarfile.GNU_FORMAT, tarfile.PAX_FORMAT)
]


@fuzz
@given(st.sampled_from(TARS).flatmap(mutations).map(repaired))
def test_a_damaged_tar_never_writes_outside_its_folder(data):
    with private_dir(None) as folder:
        (into := folder / "into").mkdir()
        with suppress(Malformed, FatalFinding):
            for member in untar(Reader([data]), into, 10):
                assert (into / member.name).stat().st_size == member.size
        assert list(folder.iterdir()) == [into]


@pytest.mark.parametrize(
    ("stem", "expected"),
    [
        ("example_2024-01-07_full_S1_R0", ("example", "full", 0, 1)),
        ("xn--p1ai_2024-01-07_thick-9999_S12_R3", ("xn--p1ai", "thick-9999", 3, 12)),
        (".EXAMPLE_20240107_FULL_S1_R001", ("example", "full", 1, 1)),
        ("co.uk_2024-01-07_diff_S1_R0", ("co.uk", "diff", 0, 1)),
        ("example_2024-02-30_full_S1_R0", None),
        ("example_2024-01-07_full_S0_R0", None),
        ("example_2024-01-07_full_S1_R65536", None),
        ("example_2024-01-07_full_S1_R0\n", None),
        ("../x_2024-01-07_full_S1_R0", None),
        ("\u212a_2024-01-07_full_S1_R0", None),
    ],
)
def test_file_names(stem, expected):
    name = expected and DepositName(expected[0], date(2024, 1, 7), *expected[1:3])
    assert parse_stem(stem) == (expected and (name, expected[3]))


@fuzz
@given(
    mutations(b"example_2024-01-07_thick-12_S1_R0").map(lambda data: data.decode(errors="surrogateescape"))
)
def test_a_parsed_name_is_safe_in_a_path_and_parses_to_itself(stem):
    if parsed := parse_stem(stem):
        name, piece = parsed
        assert parse_stem(name.stem(piece)) == parsed
        assert "/" not in name.stem() and ".." not in name.stem()


RECEIPT = {
    "agent": "a",
    "deposit": "d",
    "verdict": "accepted",
    "serial": 1,
    "issued_at": "2024-01-07T00:00:00Z",
    "files": [{"name": "n", "size": 1, "sha256": "0"}],
    "members": [],
    "findings": [{"code": "C", "severity": "error", "message": "m"}],
}


@fuzz
@given(
    mutations(stored.dump("receipt", 1, RECEIPT))
    | st.builds(
        lambda k, v: stored.dump("receipt", 1, RECEIPT | {k: v}), st.sampled_from(list(RECEIPT)), json_values
    )
)
def test_a_receipt_is_well_typed_or_refused(data):
    with suppress(stored.Unreadable, stored.NewerFormat):
        receipt = stored.from_fields(Receipt, stored.load("receipt", 1, data, "r"), "r")
        assert type(receipt.serial) is int
        assert all(type(finding.message) is str for finding in receipt.findings)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "iso-8859-1"])
@pytest.mark.parametrize(
    ("root", "expected"),
    [
        ('<r:deposit xmlns:r="u" id="é">', '<r:deposit xmlns:r="u" id="é" resend="12">'),
        ("<deposit\r\n resend = '0' id='1'\n>", "<deposit\r\n resend = '12' id='1'\n>"),
        (
            """<deposit a=' resend="1">' xmlns:x="u" x:resend="2" >""",
            """<deposit a=' resend="1">' xmlns:x="u" x:resend="2" resend="12" >""",
        ),
    ],
)
def test_resend_is_set_and_every_other_byte_stays(encoding, root, expected):
    def document(tag):
        name = tag[1:].split()[0]
        declared = encoding.removesuffix("-sig").removesuffix("-be")
        prolog = f'<?xml version="1.0" encoding="{declared}"?><!-- <a resend="5"> --><?p <b>?>'
        return f'{prolog}\n{tag}<c resend="7"/></{name}>'.encode(encoding)

    rewritten = with_resend(document(root), 12)
    assert rewritten == document(expected)
    assert etree.fromstring(rewritten).get("resend") == "12"
