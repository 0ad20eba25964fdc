"""What every step works with: the configuration, the ledger, a scratch folder and OpenPGP."""

import os
import pwd
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Generic, Self, TypeVar

from rdexfer.config import AgentConfig, Config, RegistryConfig
from rdexfer.ledger import Ledger
from rdexfer.openpgp import Engine, open_engine
from rdexfer.progress import Progress, no_progress
from rdexfer.scratch import scratch
from rdexfer.text import printable

C_co = TypeVar("C_co", bound=Config, covariant=True)
C = TypeVar("C", bound=Config)
LOCK_WAIT_SECONDS = 600  # how long a command waits for the daemon to finish with a TLD
LOGIN_UID_FILE = Path("/proc/self/loginuid")
_NO_LOGIN = 2**32 - 1


@dataclass(frozen=True)
class Context(Generic[C_co]):
    """The configuration, ledger, scratch folder and progress callback that a step works with."""

    config: C_co
    ledger: Ledger
    scratch: Path
    progress: Progress = no_progress

    @property
    def engine(self) -> Engine:
        return open_engine(self.config.openpgp, self.scratch, self.progress)

    @property
    def state_dir(self) -> Path:
        return self.config.daemon.state_dir

    @contextmanager
    def locked(self, name: str, wait_seconds: float = LOCK_WAIT_SECONDS) -> Iterator[Self]:
        """Take the ledger's lock `name`, and yield a context under it. A TLD's name locks its deposits."""
        with self.ledger.exclusive(name, wait_seconds, self.progress) as ledger:
            yield replace(self, ledger=ledger, progress=ledger.confirming(self.progress))


AgentContext = Context[AgentConfig]
RegistryContext = Context[RegistryConfig]


@contextmanager
def opened(config: C, progress: Progress = no_progress) -> Iterator[Context[C]]:
    """Open the ledger and a scratch folder for the block."""
    with closing(Ledger.open(config)) as ledger, scratch(config.scratch_dir) as room:
        yield Context(config, ledger, room, progress)


def operator() -> str:
    """Return the name of the person who runs this command, for the audit trail.

    The login uid comes first: `sudo`, `su` and `runuser` leave it alone, and anyone can set SUDO_USER.
    A command that leaves root for the service's user sets SUDO_USER to root, unless sudo has set it.
    """
    if (uid := _login_uid()) is not None:
        return _user_name(uid)
    return printable(os.environ.get("SUDO_USER", "")) or _user_name(os.getuid())


def _login_uid() -> int | None:
    """Return the uid that the kernel recorded at login, or None for a process that no login started."""
    try:
        uid = int(LOGIN_UID_FILE.read_text())
    except (OSError, ValueError):
        return None
    return None if uid == _NO_LOGIN else uid


def _user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return f"uid {uid}"
