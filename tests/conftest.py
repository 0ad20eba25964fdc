import os
import shutil
import tempfile
from pathlib import Path

import pytest

from tests.support.openpgp import Keys
from tests.support.world import World

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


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
