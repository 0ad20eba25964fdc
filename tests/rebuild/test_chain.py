"""Which deposits are replayed, what a broken chain says, and what is left on disk."""

import errno
import stat
from pathlib import Path

import pytest

from rdexfer.errors import BadDeposit, ConfigError
from rdexfer.rebuild import rebuild
from rdexfer.sample import SampleRegistry
from tests.rebuild.deposits import deposit, element, table
from tests.support.world import rdexfer

FULL, INCR = {"type": "FULL"}, {"type": "INCR"}


def write(folder, days):
    days = [day if isinstance(day, tuple) else (day, {}) for day in days]
    return [deposit(folder, day, **options) for day, options in days]


@pytest.fixture
def csv_chain(tmp_path):
    registry = SampleRegistry("example", model="csv")
    full = registry.write(tmp_path / "in")
    registry.advance(0.3)
    return [full, registry.write(tmp_path / "in", "DIFF")]


@pytest.mark.parametrize(
    ("days", "replayed"),
    [
        ([3, 1, 2], [1, 2, 0]),
        ([1, 3, (4, FULL), 5], [2, 3]),  # a gap before the newest FULL does no harm
        ([1, 2, (3, INCR), 4], [0, 2, 3]),
        ([1, 2, (3, INCR | {"prevId": "d2"})], [0, 2]),
        ([1, (2, FULL), (3, INCR | {"prevId": "d1"})], [0, 2]),
        ([1, (2, {"resend": 1}), 2], [0, 1]),
        ([1, 2, (2, {"resend": 1, "id": "other"}), 3], [0, 2, 3]),
        ([1, 2, (2, FULL)], [2]),
        ([(1, {"type": "DIFF", "id": "b", "prevId": "d1"}), 1], [1, 0]),  # one watermark
        ([(1, {"id": "x"}), (2, {"id": "x", "prevId": "x"}), (3, {"id": "x", "prevId": "x"})], [0, 1, 2]),
        ([1, 1], [0]),
    ],
)
def test_the_chain_leads_to_the_newest_deposit(tmp_path, days, replayed):
    files = write(tmp_path, days)
    assert rebuild(files, tmp_path / "out").chain == tuple(files[index] for index in replayed)


@pytest.mark.parametrize(
    ("days", "message"),
    [
        (
            [1, 2, 4, 5],
            "DIFF d4 of 2024-01-04.* with id d3, which is missing.*restored is 2024-01-02",
        ),
        ([2, 3], "DIFF d2 .* id d1, which is missing. No date can be restored"),
        ([1, (2, {"prevId": None})], "that no prevId names.*restored is 2024-01-01"),
        ([(2, INCR)], "INCR d2 of 2024-01-02. builds on a FULL, which is missing"),
        (
            [1, (9, INCR | {"prevId": "d8"})],
            "INCR d9 .* prevId d8 .*restored is 2024-01-01",
        ),
        ([(2, {"prevId": "d2"})], "DIFF d2 .* id d2"),
        ([1, 2, (3, {"counts": [("rdeDomain", 1)]})], "COUNT_MISMATCH.*restored is 2024-01-02"),
        ([(1, {"counts": [("rdeDomain", 1)]}), 2], "COUNT_MISMATCH.*No date"),
        ([1, (1, {"resend": 1, "counts": [("rdeDomain", 1)]})], "COUNT_MISMATCH"),
        ([1, (2, FULL | {"counts": [("rdeDomain", 1)]})], "give only the files from before 2024-01-02"),
        ([1, (2, {"tld": "other"})], "one TLD, not of example and other"),
        ([1, (1, {"id": "other"})], "differs from it, yet both are revision 0"),
    ],
)
def test_a_broken_chain_names_the_cause(tmp_path, days, message):
    with pytest.raises(BadDeposit, match=message):
        rebuild(write(tmp_path, days), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("days", "replayed", "warning"),
    [
        (
            [1, (3, INCR | {"prevId": "d2"})],
            [0, 1],
            "prevId d2 leads to, which is missing; it was applied to",
        ),
        ([1, 2, 4], [0, 1], "id d3, which is missing; the result is of 2024-01-02"),
        (
            [1, (2, {"counts": [("rdeDomain", 1)]}), 3],
            [0, 1, 2],
            "fails verification: RDE_OBJECT_COUNT_MISMATCH",
        ),
    ],
)
def test_force_rebuilds_what_can_be_rebuilt_and_says_what_is_wrong(tmp_path, days, replayed, warning):
    files = write(tmp_path, days)
    rdexfer("rebuild", *files, "--out", tmp_path / "out", expect=1)
    said = rdexfer("rebuild", *files, "--out", tmp_path / "out", "--force").err
    assert warning in said
    assert "never had" in said
    assert [index for index, file in enumerate(files) if f"used {file}\n" in said] == replayed


def test_each_file_is_named_as_used_or_left_out(tmp_path):
    files = write(
        tmp_path, [1, (2, FULL), (3, {"counts": [("rdeDomain", 1)]}), (3, {"resend": 1}), 4, (5, INCR)]
    )
    said = rdexfer("rebuild", *files, "--out", tmp_path / "out").err.splitlines()
    assert [line.removeprefix("rdexfer: ").split(": RDE")[0] for line in said] == [
        f"used {files[1]}",
        f"used {files[5]}",
        f"left out {files[0]}: {files[1].name} takes its place",
        f"left out {files[2]}: it fails verification",
        f"left out {files[3]}: {files[5].name} takes its place",
        f"left out {files[4]}: {files[5].name} takes its place",
    ]


def test_force_leaves_out_a_file_that_cannot_be_read(tmp_path):
    full, diff = write(tmp_path, [1, 2])
    diff.write_bytes(diff.read_bytes()[:-20])
    [(file, reason)] = rebuild([full, diff], tmp_path / "out", force=True).left_out
    assert (file, "ends before" in reason) == (diff, True)


def test_a_wrong_checksum_can_be_let_through(tmp_path, csv_chain):
    csv_chain[0].write_text(csv_chain[0].read_text().replace('cksum="', 'cksum="F', 1))
    with pytest.raises(BadDeposit, match="CHECKSUM"):
        rebuild(csv_chain, tmp_path / "out")
    assert rebuild(csv_chain, tmp_path / "out", accepted=True).xml.exists()
    assert "CHECKSUM" in rebuild(csv_chain, tmp_path / "forced", force=True).warnings[0]


def test_a_misplaced_csv_definition_is_named(tmp_path):
    nested = element("ext:outer", inner=element("ext:inner", table(tmp_path, "odd", ["ext:fId"], "a")))
    with pytest.raises(BadDeposit, match="definition odd is not directly inside"):
        rebuild([deposit(tmp_path, 1, nested)], tmp_path / "out", accepted=True)


def test_the_tld_asked_for_must_be_the_deposits(tmp_path):
    with pytest.raises(BadDeposit, match="not of example and test"):
        rebuild([deposit(tmp_path, 1)], tmp_path / "out", tld="test")


def test_a_header_cannot_steer_where_files_go(tmp_path):
    result = rebuild([deposit(tmp_path, 1, tld="a/../../b")], tmp_path / "out")
    assert result.xml == tmp_path / "out/deposit_2024-01-01_full.xml"


def test_the_result_is_private_and_nothing_else_stays(tmp_path, csv_chain):
    out, scratch = tmp_path / "out", tmp_path / "scratch"
    scratch.mkdir()
    result = rebuild(csv_chain, out, sqlite=out / "db", scratch=scratch)
    modes = {
        path.name: stat.S_IMODE(path.stat().st_mode) for path in [out, *out.iterdir(), *scratch.iterdir()]
    }
    assert modes == {"out": 0o700} | dict.fromkeys(["db", result.xml.name, *result.envelope.csv_files], 0o600)


@pytest.mark.parametrize("name", ["db", "example_2024-01-08_full.xml", "example_2024-01-08_full_NNDN.csv"])
def test_nothing_is_overwritten(tmp_path, csv_chain, name):
    out = tmp_path / "out"
    out.mkdir()
    (out / name).write_text("mine")
    with pytest.raises(ConfigError, match=f"{name} exists already"):
        rebuild(csv_chain, out, sqlite=out / "db")
    assert {path.name: path.read_text() for path in out.iterdir()} == {name: "mine"}


def test_out_must_be_a_folder(csv_chain):
    with pytest.raises(ConfigError, match="is not a folder"):
        rebuild(csv_chain, csv_chain[0])


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("07_full_domain.csv", Path.unlink, "MISSING_FILES"),
        (
            "07_full_contact.csv",
            lambda path: path.write_bytes(path.read_bytes().replace(b"@", b"x@")),
            "CHECKSUM",
        ),
        ("08_diff_domain.csv", lambda path: path.write_bytes(path.read_bytes()[:-9]), "CHECKSUM"),
        ("08_diff.xml", lambda path: path.write_bytes(path.read_bytes()[:-30]), "ends before"),
    ],
)
def test_a_damaged_deposit_leaves_no_result(tmp_path, csv_chain, name, damage, message):
    damage(tmp_path / "in" / f"example_2024-01-{name}")
    with pytest.raises(BadDeposit, match=message):
        rebuild(csv_chain, tmp_path / "new/out", sqlite=tmp_path / "db")
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_a_failure_at_any_point_leaves_no_result(tmp_path, csv_chain):
    calls = []
    rebuild(csv_chain, tmp_path / "in/whole", sqlite=tmp_path / "in/db", progress=calls.append)
    for last in range(0, len(calls), len(calls) // 8):
        left = iter(range(last))

        def fail(_done, left=left):
            if next(left, None) is None:
                raise OSError(errno.ENOSPC, "No space left on device")

        with pytest.raises(OSError, match="No space"):
            rebuild(csv_chain, tmp_path / "out", sqlite=tmp_path / "db", progress=fail)
        assert [path.name for path in tmp_path.iterdir()] == ["in"]
