"""A sweep removes what killed writers left, and never costs a living one its file."""

import fcntl

from rdexfer import durable


def test_a_sweep_spares_a_writer_at_work(tmp_path):
    (tmp_path / f"{durable.TEMPORARY_PREFIX}left").touch()
    with durable.durable_write(tmp_path / "file") as out:
        durable.sweep_temporaries(tmp_path)
        out.write(b"whole")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"file": b"whole"}


def test_a_sweep_just_before_the_writer_has_its_lock(tmp_path, monkeypatch):
    def sweep_first(file, operation):
        monkeypatch.undo()
        durable.sweep_temporaries(tmp_path)
        assert list(tmp_path.iterdir()) == []
        fcntl.flock(file, operation)

    monkeypatch.setattr(fcntl, "flock", sweep_first)
    durable.write_bytes(tmp_path / "file", b"whole")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"file": b"whole"}
