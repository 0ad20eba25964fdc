"""Exports that are compressed with gzip, bzip2 or xz give the same results as plain ones."""

import bz2
import gzip
import io
import lzma
import random
import re
import struct
import tarfile
import zlib

import pytest

from rdexfer.reader import compressed, unpacking
from rdexfer.reader.compressed import BadCompression, export_stem, plain_chunks
from rdexfer.reader.deposit_file import DepositFile
from rdexfer.reader.manifest import Unfinished, read_envelope, read_manifest
from rdexfer.rebuild import rebuild
from rdexfer.ryde.bundle import content_sha256
from rdexfer.sample import SampleRegistry
from rdexfer.verify import Options, readers, verify, verify_chain
from tests.support.world import edit, flip_byte, members_of

COMPRESS = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lambda data: lzma.compress(data, preset=0)}
each_compression = pytest.mark.parametrize("suffix", COMPRESS)


def compress(path, suffix=".gz"):
    """Replace a file with a compressed one, as gzip does."""
    target = path.with_name(path.name + suffix)
    target.write_bytes(COMPRESS[suffix.lower()](path.read_bytes()))
    path.unlink()
    return target


def compress_folder(xml, suffix=".gz"):
    for path in list(xml.parent.iterdir()):
        compress(path, suffix)
    return xml.with_name(xml.name + suffix)


def sample(folder, **options):
    return SampleRegistry("example", **options).write(folder)


def errors(xml):
    return {(f.code, f.message) for f in verify(xml).findings if f.severity == "error"}


@pytest.mark.parametrize(
    ("name", "stem"),
    [
        ("a.xml", "a"),
        ("a.b.XML.Gz", "a.b"),
        ("a.xml.BZ2", "a"),
        ("a.xml.xz", "a"),
        ("a.gz", None),
        ("a.csv.gz", None),
        ("a.xml.gz.part", None),
        ("a.xml.gz.xz", None),
    ],
)
def test_export_names(tmp_path, name, stem):
    assert export_stem(tmp_path / name) == stem


@each_compression
def test_streams_that_follow_each_other_are_one_file(tmp_path, suffix):
    dice, path = random.Random(1), tmp_path / f"a.xml{suffix}"
    for _ in range(10):
        parts = [dice.randbytes(dice.choice([0, 1, 900, 70_000])) * dice.choice([1, 3]) for _ in range(4)]
        path.write_bytes(
            b"".join(COMPRESS[suffix](part) + bytes(dice.choice([0, 4, 70_000])) for part in parts)
        )
        read, whole = [], b"".join(parts)
        chunks = list(plain_chunks(path, read.append, 1000))
        assert chunks == [whole[at : at + 1000] for at in range(0, len(whole), 1000)]
        assert sum(read) == path.stat().st_size


def test_a_gzip_header_may_lie_across_two_reads(tmp_path):
    header = b"\x1f\x8b\x08\x1e" + bytes(6) + b"\x02\0xy" + b"name\0" + b"comment\0"
    second = header + struct.pack("<H", zlib.crc32(header) & 0xFFFF) + gzip.compress(b"second")[10:]
    path = tmp_path / "a.xml.gz"
    for length in range(65_536 - 80, 65_536):
        path.write_bytes(gzip.compress(b"a" * length, 0) + second)
        assert b"".join(plain_chunks(path)) == b"a" * length + b"second"


@each_compression
def test_a_file_that_is_being_written_is_unfinished_at_every_length(tmp_path, suffix):
    xml = sample(tmp_path, domains=2).read_bytes()
    first, second = COMPRESS[suffix](xml[:2000]), COMPRESS[suffix](xml[2000:])
    data, path = first + second, tmp_path / f"a.xml{suffix}"
    edges = [*range(20), *range(len(first) - 20, len(first) + 20), *range(len(data) - 40, len(data))]
    for length in (*edges, *range(0, len(data), 53)):
        path.write_bytes(data[:length])
        with pytest.raises(Unfinished):
            read_envelope(path)
    path.write_bytes(data)
    assert read_envelope(path).tld == "example"


@pytest.mark.parametrize(("suffix", "name"), [(".gz", "gzip"), (".bz2", "bzip2"), (".xz", "xz")])
def test_damage_and_trailing_bytes_are_named(tmp_path, suffix, name):
    path = compress(sample(tmp_path), suffix)
    intact = path.read_bytes()
    flip_byte(path, len(intact) - 6)
    assert errors(path) == {("RDE_XML_PARSE_ERROR", f"the {name} data is damaged")}
    for tail in b"\n", b"\0\0done\n":
        path.write_bytes(intact + tail)
        assert errors(path) == {("RDE_XML_PARSE_ERROR", f"other bytes follow the end of the {name} data")}


@pytest.mark.parametrize("spoilt", [b"<rde:deposit", b"</rde:watermark"])
def test_damage_is_named_in_place_of_the_wrong_xml_that_it_causes(tmp_path, spoilt):
    path = tmp_path / "a.xml.gz"
    stored = gzip.compress(sample(tmp_path, domains=1500).read_bytes(), 0)
    path.write_bytes(stored.replace(spoilt, spoilt[:-1] + b"x", 1))
    with pytest.raises(BadCompression, match="the gzip data is damaged"):
        read_envelope(path)


@pytest.mark.parametrize(
    ("name", "written_by", "message"),
    [
        ("a.xml.GZ", bytes, "the name ends in .GZ, but the file is not gzip data"),
        ("a.xml.gz", bz2.compress, "the file is bzip2 data, but its name does not end in .bz2; rename it"),
        ("a.xml", gzip.compress, "the file is gzip data, but its name does not end in .gz; rename it"),
    ],
)
def test_the_name_and_the_bytes_must_agree(tmp_path, name, written_by, message):
    (tmp_path / name).write_bytes(written_by(sample(tmp_path).read_bytes()))
    assert errors(tmp_path / name) == {("RDE_XML_PARSE_ERROR", message)}


def test_expansion_is_limited(tmp_path, monkeypatch):
    path = tmp_path / "a.xml.bz2"
    path.write_bytes(bz2.compress(sample(tmp_path, domains=2).read_bytes() + b"\n" * 2**21))
    assert read_envelope(path).tld == "example"
    monkeypatch.setattr(compressed, "BYTES_ALWAYS_ALLOWED", 2**20)
    assert errors(path) == {
        ("RDE_CONTENT_LIMIT_EXCEEDED", "the file expands to more than 200 times its size")
    }


def test_the_memory_of_xz_is_limited(tmp_path):
    path = compress(sample(tmp_path), ".xz")
    data = bytearray(path.read_bytes())

    def claim_dictionary(code):
        """Change the first block's header (The .xz File Format, sections 3.1 and 5.3.1)."""
        data[16] = code
        data[20:24] = struct.pack("<I", zlib.crc32(data[12:20]))
        path.write_bytes(data)

    claim_dictionary(28)  # 64 MiB, as with xz -9
    assert errors(path) == set()
    claim_dictionary(32)  # 256 MiB
    [(code, message)] = errors(path)
    assert code == "RDE_CONTENT_LIMIT_EXCEEDED"
    assert f"more than {unpacking.MAX_XZ_MEMORY_BYTES // 2**20} MiB of memory" in message


@pytest.mark.parametrize(
    ("model", "suffix"), [("xml", ".GZ"), ("xml", ".xz"), ("csv", ".gz"), ("csv", ".bz2")]
)
def test_a_chain_verifies_and_rebuilds_as_the_plain_one_does(tmp_path, model, suffix):
    registry, folder = SampleRegistry("example", model=model), tmp_path / "exports"
    files = [registry.write(folder)]
    registry.advance(0.2)
    files.append(registry.write(folder, "DIFF"))

    def results(files, out):
        done = []
        reports = verify_chain(files, progress=done.append)
        assert all(report.ok for report in reports)
        assert sum(done) == sum(path.stat().st_size for path in folder.iterdir())
        rebuild(files, out)
        digests = [content_sha256(xml, read_envelope(xml)) for xml in files]
        return [r.counts for r in reports], digests, {path.name: path.read_bytes() for path in out.iterdir()}

    expected = results(files, tmp_path / "plain")
    compress_folder(files[0], suffix)
    before = sorted(folder.iterdir())
    assert results([xml.with_name(xml.name + suffix) for xml in files], tmp_path / "compressed") == expected
    assert sorted(folder.iterdir()) == before


@pytest.mark.parametrize("model", ["xml", "csv"])
def test_the_tar_holds_the_plain_files_under_their_standard_names(world, keys, model):
    world.destination(peer="generic")
    [xml] = world.staged("FULL", model=model)
    stem = "example_2024-01-07_full_S1_R12"
    expected = members_of(xml, stem)
    ryde, _ = world.seal(compress_folder(xml), "--revision", "12")
    with tarfile.open(fileobj=io.BytesIO(keys.agent.gpg("-d", ryde))) as tar:
        members = {member.name: tar.extractfile(member).read() for member in tar}
    members[f"{stem}.xml"], changes = re.subn(rb' resend="12"', b"", members[f"{stem}.xml"])
    assert changes == 1
    assert members == expected


def test_compressed_csv_files_do_not_stand_in_beside_plain_xml(tmp_path):
    xml = sample(tmp_path, model="csv")
    compress(next(tmp_path.glob("*_domain.csv")))
    assert any(
        code == "RDE_MISSING_FILES" and "is there only with .gz added" in text for code, text in errors(xml)
    )


def test_a_damaged_csv_file_is_named_and_its_export_has_a_digest(tmp_path):
    xml = compress_folder(sample(tmp_path, model="csv"))
    envelope, table = read_envelope(xml), next(tmp_path.glob("*_domain.csv.gz"))
    intact = content_sha256(xml, envelope)
    flip_byte(table, table.stat().st_size - 6)
    assert content_sha256(xml, envelope) != intact
    assert ("RDE_INVALID_CSV", table.name) in {(f.code, f.file) for f in verify(xml).findings}


def test_a_compressed_csv_file_may_not_be_a_link_out_of_the_folder(tmp_path):
    xml = compress_folder(sample(tmp_path / "exports", model="csv"))
    table = next(xml.parent.glob("*_domain.csv.gz"))
    table.symlink_to(table.rename(tmp_path / "elsewhere"))
    assert [code for code, _ in errors(xml)] == ["RDE_UNSAFE_CSV_REFERENCE"]


def test_the_name_gives_the_revision_and_a_compressed_copy_is_a_copy(tmp_path):
    def deposit(xml):
        return DepositFile(xml, read_manifest(xml))

    plain, same, other = (
        sample(tmp_path / folder, model="csv").rename(tmp_path / folder / "example_2024-01-07_full_S1_R3.xml")
        for folder in "abc"
    )
    edit(next(other.parent.glob("*_domain.csv")), "example", "exampel")
    same, other = deposit(compress_folder(same, ".xz")), deposit(compress_folder(other))
    assert same.revision == 3
    assert same.is_copy_of(deposit(plain))
    assert not other.is_copy_of(deposit(plain))


def test_the_plain_size_decides_whether_processes_are_started(tmp_path, monkeypatch):
    xml, started, start = compress(sample(tmp_path)), [], readers._started
    monkeypatch.setattr(readers, "MIN_BYTES_FOR_PROCESSES", 2 * xml.stat().st_size)
    monkeypatch.setattr(readers, "_started", lambda: started.append(1) or start())
    assert verify(xml, Options(workers=2)).ok
    assert len(started) == 2
