"""A retried upload succeeds whatever the server does with the leftover. asyncssh plays each habit."""

import errno
import os
import random

import pytest

from rdexfer.errors import Retryable
from rdexfer.transport import connect
from tests.interop.servers import AsyncSsh

DATA = random.Random(4).randbytes(300_000)
PART = DATA[:100_000]
READ, WRITE, CREATE, TRUNCATE = 1, 2, 8, 16  # the flags of SSH_FXP_OPEN


def deny(*_):
    raise PermissionError(errno.EACCES, "denied")


def fail(*_):
    raise OSError(errno.EIO, "failed")


def hang_up(server):
    server.channel.get_connection().abort()
    fail()


class HangsUpOnResume:
    def open(self, path, flags, attributes):
        if flags == READ | WRITE:
            hang_up(self)
        return super().open(path, flags, attributes)


class DropsResumedWrites:
    """Confirms the writes of a resume, stores none, and hangs up at the close."""

    def write(self, file, offset, data):
        return len(data) if file.readable() else super().write(file, offset, data)

    def close(self, file):
        if file.readable():
            hang_up(self)
        super().close(file)


class AppendsResumedWrites:
    def write(self, file, offset, data):
        return super().write(file, offset + 10 * file.readable(), data)


class NeverTruncates:
    def open(self, path, flags, attributes):
        return super().open(path, flags & ~TRUNCATE, attributes)


class NeverReopens:
    def open(self, path, flags, attributes):
        if flags & WRITE and os.path.exists(self.map_path(path)):
            deny()
        return super().open(path, flags, attributes)


class NeverReopensOrRemoves(NeverReopens):
    remove = deny


class LocksLeftovers(NeverReopensOrRemoves):
    def rename(self, old, new):
        if os.path.getsize(self.map_path(old)) < len(DATA):
            deny()
        return super().rename(old, new)

    posix_rename = rename


class FailsPosixRename:
    posix_rename = fail


class DeniesRenameOverAFile:
    def rename(self, old, new):
        if os.path.exists(self.map_path(new)):
            deny()
        return super().rename(old, new)

    posix_rename = rename


class DeniesRenameOverAFileAndRemove(DeniesRenameOverAFile):
    remove = deny


class WritesOnce(NeverReopensOrRemoves):
    rename = posix_rename = deny


class ListsFilesAsEmpty:
    def stat(self, path):
        status = super().stat(path)
        return os.stat_result(
            (*status[:6], 0, *status[7:]), {"st_atime_ns": 0, "st_mtime_ns": 0, "st_ctime_ns": 0}
        )


class Mailbox(ListsFilesAsEmpty):
    def open(self, path, flags, attributes):
        if not flags & CREATE:
            raise FileNotFoundError(errno.ENOENT, "passed on")
        return super().open(path, flags, attributes)


class LosesEverything:
    def write(self, _file, _offset, data):
        return len(data)


def retry(folder, habit, there, **settings):
    """Upload again to a server that holds the files `there`, and return the files that it holds then."""
    (folder / "local").write_bytes(DATA)
    with AsyncSsh(folder, sftp=habit) as server:
        for name, content in there.items():
            (server.home / name).write_bytes(content)
        with connect(server.destination(**settings)) as remote:
            remote.upload(folder / "local", "a", resume=True)
    return {path.name: path.read_bytes() for path in server.home.iterdir()}


@pytest.mark.parametrize(
    "habit",
    [HangsUpOnResume, DropsResumedWrites, AppendsResumedWrites, NeverReopens, ListsFilesAsEmpty, Mailbox],
)
def test_part_of_the_file_is_there(tmp_path, habit):
    assert retry(tmp_path, habit, {"a": PART}) == {"a": DATA}


def test_longer_file_that_is_not_truncated(tmp_path):
    assert retry(tmp_path, NeverTruncates, {"a": DATA + b"more"}) == {"a": DATA}


@pytest.mark.parametrize("habit", [FailsPosixRename, DeniesRenameOverAFile])
def test_final_name_is_taken(tmp_path, habit):
    assert retry(tmp_path, habit, {"a": b"old"}, temporary_names=True) == {"a": DATA}


@pytest.mark.parametrize(
    ("habit", "name", "temporary_names"),
    [
        (NeverReopensOrRemoves, "a", False),
        (DeniesRenameOverAFileAndRemove, "a", True),
        (LocksLeftovers, "a.part", True),
    ],
)
def test_file_that_cannot_be_removed_ends_under_a_temporary_name(tmp_path, habit, name, temporary_names):
    files = retry(tmp_path, habit, {name: PART}, temporary_names=temporary_names)
    assert files.pop("a") == DATA
    assert [(name.endswith(".part"), content) for name, content in files.items()] == [(True, PART)]


@pytest.mark.parametrize("temporary_names", [False, True])
def test_whole_file_that_cannot_be_replaced_counts(tmp_path, temporary_names):
    assert retry(tmp_path, WritesOnce, {"a": DATA}, temporary_names=temporary_names)["a"] == DATA


@pytest.mark.parametrize("other", [PART, DATA + b"x", b"x" + DATA[1:]], ids=["shorter", "longer", "changed"])
def test_other_file_that_cannot_be_replaced_is_a_failure(tmp_path, other):
    with pytest.raises(Retryable, match=r"refused to store a: .* may be replaced"):
        retry(tmp_path, WritesOnce, {"a": other})


def test_file_that_really_is_empty_is_a_failure(tmp_path):
    with pytest.raises(Retryable, match="holds 0 of the 300000 bytes"):
        retry(tmp_path, LosesEverything, {})


def test_resume_that_is_cut_goes_on_from_where_it_got(tmp_path):
    written = []

    class HangsUpAfterTwoWrites:
        writes = 0

        def write(self, file, offset, data):
            self.writes += 1
            if self.writes > 2:
                hang_up(self)
            written.append(len(data))
            count = super().write(file, offset, data)
            file.flush()
            return count

    big = random.Random(5).randbytes(1_500_000)
    (tmp_path / "local").write_bytes(big)
    with AsyncSsh(tmp_path, sftp=HangsUpAfterTwoWrites) as server:
        (server.home / "a").write_bytes(big[:1000])
        with connect(server.destination()) as remote:
            remote.upload(tmp_path / "local", "a", resume=True)
    assert (server.home / "a").read_bytes() == big
    assert sum(written) == len(big) - 1000
    assert len(written) > 4
