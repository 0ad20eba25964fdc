"""Large output is written out and freed while it grows, and stays whole."""

import os

from rdexfer.pipeline.page_cache import STEP_BYTES, written_behind
from tests.support import wait_for


def test_only_whole_steps_of_large_files_are_released(tmp_path, monkeypatch):
    advised, advise = [], os.posix_fadvise

    def record(descriptor, *advice):
        advise(descriptor, *advice)
        advised.append((os.fstat(descriptor).st_ino, *advice))

    monkeypatch.setattr(os, "posix_fadvise", record)
    data, large = os.urandom(STEP_BYTES + 5), tmp_path / "later" / "large"
    with written_behind(large.parent, cached_bytes=0):
        large.parent.mkdir()
        large.with_name("small").write_bytes(b"small")
        large.write_bytes(data)
        wait_for(lambda: len(advised) >= 2, "two rounds of advice")
    assert set(advised) == {(large.stat().st_ino, 0, STEP_BYTES, os.POSIX_FADV_DONTNEED)}
    assert large.read_bytes() == data
