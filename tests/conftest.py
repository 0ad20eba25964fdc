import gc
import os
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.openpgp import Keys
from tests.support.postgres import Postgres
from tests.support.released import ReleasedProgram
from tests.support.s3 import S3Server
from tests.support.world import World

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

PUBLISHED_FOLDER = os.environ.get("RDEXFER_PUBLISHED")


def pytest_itemcollected(item):
    """Mark each test that reads published files, so that none can do so outside the group."""
    if "published" in item.fixturenames:
        item.add_marker(pytest.mark.published)


def pytest_collection_modifyitems(config, items):
    """Leave out the comparisons with published files, unless their folder is given."""
    if not PUBLISHED_FOLDER:
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("published")])
        items[:] = [item for item in items if not item.get_closest_marker("published")]


def pytest_terminal_summary(terminalreporter):
    if not PUBLISHED_FOLDER:
        terminalreporter.write_line(
            "Comparisons with published files are not run: RDEXFER_PUBLISHED is not set."
        )


def pytest_collection_finish():
    """Looking for cycles among all that the tests have imported would take a tenth of their time."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def published(pytestconfig):
    """A function that returns the path of a published file. CONTRIBUTING.md describes their folder."""

    def find(relative):
        path = pytestconfig.invocation_params.dir / PUBLISHED_FOLDER / relative
        if not path.exists():
            pytest.fail(f"{relative} is missing from {PUBLISHED_FOLDER}, which RDEXFER_PUBLISHED names")
        return path

    return find


@pytest.fixture(scope="session")
def keys():
    """A registry and an agent that know each other's key, and a stranger whom the agent also knows."""
    folder = Path(tempfile.mkdtemp(prefix="keys-"))  # short, for gpg-agent's sockets
    made = Keys(folder)
    yield made
    made.close()
    shutil.rmtree(folder)


@pytest.fixture
def world(tmp_path, keys):
    with World(tmp_path, keys) as made:
        yield made


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    with S3Server(tmp_path_factory.mktemp("s3")) as server:
        yield server
    shutil.rmtree(server.folder)


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The released program. Inside `with released.installed_in(world):` it runs the world's commands."""
    with closing(ReleasedProgram(tmp_path_factory.mktemp("released"))) as program:
        yield program
