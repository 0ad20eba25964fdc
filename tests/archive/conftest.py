"""Every archive test runs on SQLite with a folder, and on PostgreSQL with an S3 server."""

from datetime import timedelta

import pytest

from rdexfer import clock
from rdexfer.archive.archive import Archive
from rdexfer.files import FileDigest


@pytest.fixture(params=["local", pytest.param("cluster", marks=pytest.mark.cluster)])
def anywhere(request, world):
    if request.param == "cluster":
        world.use_cluster(request.getfixturevalue("postgres"), request.getfixturevalue("s3"))
    return world


@pytest.fixture
def pass_days(monkeypatch):
    def move_clock(days):
        later = clock.now() + timedelta(days=days)
        monkeypatch.setattr(clock, "now", lambda: later)

    return move_clock


@pytest.fixture
def stored():
    return Stored


class Stored:
    """Reaches into one of the agent's stores behind its back."""

    def __init__(self, world, index=0):
        with world.agent.context() as context:
            self.store = Archive(context).stores[index]

    def keys(self, *parts):
        return [key for key in self.store.list("") if all(part in key for part in parts)]

    def overwrite(self, key, data=b"rot"):
        self.store.put(key, data, FileDigest.of("", [data]).sha256, replace=True)
