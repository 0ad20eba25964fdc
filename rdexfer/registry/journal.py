"""Records the revisions that were sent, outside the state folder, so an older ledger cannot reuse one.

The journal is beside the OpenPGP keys: a file of JSON lines for each state folder, TLD and month.
"""

import hashlib
import json
import logging
import os
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection

from rdexfer.config import RegistryConfig
from rdexfer.context import RegistryContext
from rdexfer.durable import fsync_path, make_dirs
from rdexfer.errors import Retryable, explain
from rdexfer.ledger import SentDeposit, facts, sent_deposits

log = logging.getLogger(__name__)

VERSION = 1
_MISSED = "not in the journal: "  # with a deposit's key, the name of a fact


class UsedRevision(NamedTuple):
    """A revision that a destination has been sent, with the digest of its export."""

    revision: int
    content_sha256: str


def file_of(config: RegistryConfig, tld: str, day: date) -> Path:
    """Return the journal file for a TLD and the month of `day`."""
    installation = hashlib.sha256(os.fsencode(config.registry.state_dir)).hexdigest()[:16]
    return config.openpgp.home / "rdexfer-revisions" / installation / tld / f"{day:%Y-%m}.jsonl"


def record(context: RegistryContext, deposit: SentDeposit) -> None:
    """Note that the deposit is about to arrive. If that fails, it is still sent, and `catch_up` is due."""
    try:
        _append(context.config, deposit)
    except OSError as error:
        log.warning("%s is not in the journal of revisions: %s", deposit.name, explain(error))
        with context.ledger.write() as db:
            facts.put(db, _MISSED + deposit.key, deposit.name)


def missed_keys(db: Connection) -> tuple[str, ...]:
    """Return the keys of the deposits that `record` could not write."""
    return tuple(name.removeprefix(_MISSED) for name in facts.names_with_prefix(db, _MISSED))


def catch_up(context: RegistryContext) -> None:
    """Write the entries that `record` could not. Raises Retryable while that still fails."""
    with context.ledger.read() as db:
        missed = {key: sent_deposits.get(db, key) for key in missed_keys(db)}
    for key, deposit in missed.items():
        if deposit is not None:
            try:
                _append(context.config, deposit)
            except OSError as error:
                raise Retryable(f"cannot record that {deposit.name} was sent: {explain(error)}") from error
        with context.ledger.write() as db:
            facts.remove(db, _MISSED + key)


def _append(config: RegistryConfig, deposit: SentDeposit) -> None:
    entry = {
        "version": VERSION,
        "deposit": [deposit.date.isoformat(), deposit.type, deposit.peer],
        "revision": deposit.revision,
        "content_sha256": deposit.content_sha256,
    }
    path = file_of(config, deposit.tld, deposit.date)
    make_dirs(path.parent)
    with path.open("a") as file:
        file.write("\n" + json.dumps(entry))  # the line before may have been cut short
        file.flush()
        os.fsync(file.fileno())
    fsync_path(path.parent)


def highest(config: RegistryConfig, tld: str, day: date, type: str, destination: str) -> UsedRevision | None:
    """Return the highest revision of a deposit that was sent to `destination`."""
    try:
        lines = file_of(config, tld, day).read_bytes().splitlines()
    except (FileNotFoundError, NotADirectoryError):
        return None
    used = []
    for line in lines:
        with suppress(ValueError, KeyError, TypeError):  # a line that was cut short
            entry = json.loads(line)
            if entry["deposit"] == [day.isoformat(), type, destination]:
                used.append(UsedRevision(int(entry["revision"]), entry["content_sha256"]))
    return max(reversed(used), key=lambda entry: entry.revision, default=None)
