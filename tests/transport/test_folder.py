import os
import subprocess
import sys

import pytest

from rdexfer.config import Destination
from rdexfer.errors import Retryable, Stopping
from rdexfer.transport import connect

DATA = b"sealed" * 500_000


@pytest.fixture
def remote(tmp_path):
    (tmp_path / "local").write_bytes(DATA)
    with connect(Destination(folder=tmp_path / "out/inbox", recipients=["0" * 40])) as remote:
        yield remote


def test_file_appears_whole_and_clears_a_killed_attempt(remote, tmp_path):
    inbox, visible = tmp_path / "out/inbox", []
    remote.probe()
    (inbox / "a.ryde.part").write_bytes(b"left by a killed process")
    remote.upload(
        tmp_path / "local", "a.ryde", progress=lambda _: visible.append((inbox / "a.ryde").exists())
    )
    assert set(visible) == {False}
    assert {path.name: path.read_bytes() for path in inbox.iterdir()} == {"a.ryde": DATA}


def test_stopped_copy_leaves_nothing(remote, tmp_path):
    def stop(_done):
        raise Stopping("stop")

    with pytest.raises(Stopping):
        remote.upload(tmp_path / "local", "a.ryde", progress=stop)
    assert not os.listdir(tmp_path / "out/inbox")


def test_unusable_folder_is_retryable(remote, tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(Retryable, match="cannot create"):
        remote.probe()
    with pytest.raises(Retryable, match="cannot copy"):
        remote.upload(tmp_path / "local", "a.ryde")


def test_receipts(remote, tmp_path):
    assert remote.fetch_receipt("r", 4) is None
    (tmp_path / "out/receipts").mkdir(parents=True)
    (tmp_path / "out/receipts/r").write_bytes(b"four")
    os.mkfifo(tmp_path / "out/receipts/fifo")
    assert remote.fetch_receipt("r", 4) == b"four"
    assert remote.fetch_receipt("fifo", 4) == b""
    with pytest.raises(Retryable, match="larger than 3 bytes"):
        remote.fetch_receipt("r", 3)


def test_paramiko_is_not_imported_until_needed():
    code = "import sys, rdexfer.transport; print('paramiko' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
