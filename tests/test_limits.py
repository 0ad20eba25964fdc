"""Past each limit comes a clear refusal, from a process that is capped in CPU time, memory and file size."""

import bz2
import gzip
import re
import subprocess
import sys
import tarfile
from itertools import chain, repeat

import pytest

from rdexfer.openpgp.packets import Tag, framed, literal_header
from tests.support import ROOT, need
from tests.support.openpgp import tar_of
from tests.support.world import edit

MIB = 2**20
# Each input below would need far more than these, if it were read to its end.
CAPS = "--cpu=30", f"--data={700 * MIB}", f"--fsize={300 * MIB}"


def capped(*arguments):
    command = [need("prlimit"), *CAPS, sys.executable, "-m", "rdexfer", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert "Traceback" not in done.stderr, done.stderr
    return done.returncode, done.stdout + done.stderr


def refusal_of_upload(world, files):
    status, said = capped("open", files[0], "--config", world.agent.config, "--out", world.folder / "out")
    assert (status, list((world.folder / "out").iterdir())) == (1, []), said
    return said


def refusal_of_export(xml):
    status, said = capped("verify", xml)
    assert status == 1, said
    assert "RDE_CONTENT_LIMIT_EXCEEDED" in said
    return said


def header(name, size, type=tarfile.REGTYPE):
    info = tarfile.TarInfo(name)
    info.size, info.type = size, type
    return info.tobuf(tarfile.GNU_FORMAT)


@pytest.fixture
def xml(world):
    return world.staged("FULL")[0]


@pytest.fixture
def table(world):
    """A CSV deposit whose domain file has no checksum, and that file."""
    [xml] = world.staged("FULL", model="csv")
    xml.write_text(re.sub(r' cksum(Alg)?="\w+"', "", xml.read_text()))
    return xml, xml.parent / re.search(r"<rdeCsv:file[^>]*>([^<]+)<", xml.read_text())[1]


def test_a_small_message_that_unpacks_to_a_gigabyte(world, keys, xml):
    tar = chain([literal_header("x.tar", 0), header("x.xml", 1024 * MIB)], repeat(bytes(MIB), 320))
    squeezer = bz2.BZ2Compressor()
    body = b"".join(map(squeezer.compress, framed(Tag.LITERAL, tar, 24))) + squeezer.flush()
    packets = b"".join(framed(Tag.COMPRESSED, [b"\3", body], 16))
    message = keys.registry.gpg("--no-literal", "-z0", "-r", keys.agent.key, "-e", data=packets)
    assert len(message) < 10_000
    assert "bytes unpack to more than" in refusal_of_upload(
        world, world.send_as_others_do(xml, message=message)
    )


def test_members_without_end(world, xml):
    tar = b"".join(header(f"folder{number}", 0, tarfile.DIRTYPE) for number in range(20_000))
    assert "more than 10000 members" in refusal_of_upload(world, world.send_as_others_do(xml, tar=tar))


def test_a_member_name_of_a_gigabyte(world, xml):
    tar = header("././@LongLink", 1024 * MIB, tarfile.GNUTYPE_LONGNAME) + tar_of({"x.xml": b""})
    assert "extended tar header is over" in refusal_of_upload(world, world.send_as_others_do(xml, tar=tar))


def test_a_signature_of_ten_gigabytes(world, xml):
    files = world.send_as_others_do(xml)
    with files[1].open("ab") as signature:
        signature.truncate(10_000 * MIB)
    assert "the signature is over 65536 bytes" in refusal_of_upload(world, files)


def test_a_piece_of_two_terabytes_in_the_inbox(world, xml):
    with world.send_as_others_do(xml)[0].open("ab") as ryde:
        ryde.truncate(2 * MIB * MIB)
    status, said = capped("agent", "run", "--once", "--config", world.agent.config)
    assert (status, world.agent.incidents()) == (1, [("refused", "RDE_BUNDLE_TOO_LARGE")]), said


def test_a_receipt_of_ten_gigabytes(world):
    world.days("FULL")
    world.registry.run()
    world.receipts.mkdir()
    with (world.receipts / "example_2024-01-07_full_S1_R0.receipt").open("wb") as receipt:
        receipt.truncate(10_000 * MIB)
    status, said = capped("registry", "run", "--once", "--config", world.registry.config)
    assert (status, "16777216" in said) == (3, True), said
    assert world.registry.states() == {"07 full R0": "delivered"}


def test_a_million_open_elements(xml):
    edit(xml, "<rdeDomain:roid>", "<a>" * 1_000_000)
    assert "256" in refusal_of_export(xml)


def test_an_object_without_end(xml):
    start = xml.read_bytes().partition(b"<rdeDomain:roid>")[0]
    with xml.open("wb") as out:
        out.writelines(chain([start], repeat(b"<a/>" * MIB, 20)))
    assert "longer than 4194304 bytes" in refusal_of_export(xml)


def test_a_row_without_end(table):
    xml, domains = table
    with domains.open("ab") as out:
        out.writelines(chain([b'"'], repeat(b"x" * MIB, 100)))
    assert "the row is longer than 131072 characters" in refusal_of_export(xml)


def test_a_gzip_file_that_unpacks_to_a_gigabyte(table):
    xml, domains = table
    domains.write_bytes(gzip.compress(b"\n" * 16 * MIB) * 64)
    xml.write_text(xml.read_text().replace(f">{domains.name}<", f' compression="gzip">{domains.name}<'))
    assert "expands to more than 200 times" in refusal_of_export(xml)


def test_the_documented_limits_are_the_real_ones():
    from rdexfer.config import Limits, Listener

    rows = dict(
        re.findall(r"(?m)^\|[^|]+\| ([\d,]+)[^|]*\| `(max_\w+)`", (ROOT / "docs/limits.md").read_text())
    )
    real = {name: field.default for name, field in (Limits.model_fields | Listener.model_fields).items()}
    real["max_unpacked_bytes"] //= 2**30
    assert {key: int(value.replace(",", "")) for value, key in rows.items()} == {
        key: value for key, value in real.items() if key.startswith("max_")
    }
