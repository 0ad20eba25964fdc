"""The keys and the disks that a configuration depends on."""

import logging
import math
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from rdexfer.config import AgentConfig, Config, OpenPgp
from rdexfer.errors import RdexferError, explain
from rdexfer.openpgp import Key, open_engine
from rdexfer.openpgp.base import Usage
from rdexfer.service.problems import Alert, Problem

log = logging.getLogger(__name__)

KEY_WARNING_DAYS = 30  # the same as in the alert rule RdexferKeyExpiring
LOW_DISK_FRACTION = 0.1  # the same as in the alert rule RdexferDiskLow
KEY_LISTING_SECONDS = 600


@dataclass(frozen=True)
class Pin:
    """A key that the configuration names, and what it is needed for."""

    fingerprint: str
    usage: Usage
    owner: str
    ours: bool = False

    @property
    def use(self) -> str:
        return "signing" if self.usage == "s" else "encryption"

    def expiry(self, keys: dict[str, Key]) -> float:
        """Return the Unix time of expiry: infinite for never, 0 if the key is absent, revoked or unfit."""
        if self.fingerprint not in keys:
            return 0
        end = keys[self.fingerprint].usable_until(self.usage)
        return end.timestamp() if end else math.inf


def pins(config: Config) -> list[Pin]:
    """Return each key that the configuration names, once for each use and owner."""
    found = [Pin(config.openpgp.key, "s", f"this {config.side}", ours=True)]
    if isinstance(config, AgentConfig):
        found.append(Pin(config.openpgp.key, "e", "this agent", ours=True))
        for tld, depositor in config.depositor_of.items():
            found += (Pin(key, "s", depositor) for key in config.signers_of(tld))
    else:
        for name, to in config.destinations.items():
            found += (Pin(key, "e", name) for key in to.recipients)
            if to.uses_receipts:
                found += (Pin(key, "s", name) for key in to.receipt_signers or to.recipients)
    return list(dict.fromkeys(found))


class KeyListing:
    """The public and secret keys, listed again only when the keyring changes or the listing is old."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._keys: dict[str, Key] = {}
        self._of: object = None
        self._listed_at = -math.inf

    def keys(self, settings: OpenPgp) -> dict[str, Key]:
        with self._lock:
            try:
                keyring = open_engine(settings).keyring
                of = settings, keyring.stamp()
                if of != self._of or time.monotonic() - self._listed_at > KEY_LISTING_SECONDS:
                    self._keys = keyring.keys() | keyring.keys(secret=True)
                    self._of, self._listed_at = of, time.monotonic()
            except (RdexferError, OSError) as error:
                log.warning("cannot list the keys: %s", explain(error))
                self._keys, self._of = {}, None  # so that they alert as absent
            return self._keys


@dataclass(frozen=True)
class Disk:
    """A file system's size and free space."""

    path: Path
    free_bytes: int
    size_bytes: int

    @property
    def is_low(self) -> bool:
        return self.free_bytes < LOW_DISK_FRACTION * self.size_bytes


def disks(config: Config) -> list[Disk]:
    """Return each file system that this side uses, named by the first of our folders on it."""
    folders: list[Path | None] = [config.daemon.state_dir, config.scratch_dir]
    if isinstance(config, AgentConfig):
        folders += config.agent.archive_dir, *(store.folder for store in config.stores.values())
        folders += (depositor.inbox for depositor in config.depositors.values())
    else:
        folders += config.registry.export_dir, *(to.folder for to in config.destinations.values())
    found: dict[int, Disk] = {}
    for folder in filter(None, folders):
        with suppress(OSError):  # the work that needs the folder reports it
            if (device := folder.stat().st_dev) not in found:
                usage = shutil.disk_usage(folder)
                found[device] = Disk(folder, usage.free, usage.total)
    return list(found.values())


@dataclass(frozen=True)
class Machine:
    """The state of this node's keys and disks."""

    expiries: dict[Pin, float]  # as `Pin.expiry` gives them
    disks: list[Disk]

    def problems(self, now: datetime) -> Iterator[Problem]:
        """Yield a problem for each key that is unusable or about to be, and each disk that is nearly full."""
        for pin, end in self.expiries.items():
            key = f"The {pin.use} key {pin.fingerprint}"
            if end <= now.timestamp():
                fate = f"expired on {_date(end)}" if end else "is absent, revoked or unfit"
                if pin.ours and not end:
                    fate += ", or its secret key is missing"
                yield Problem("key", Alert.KEY_UNUSABLE, pin.owner, f"{key} {fate}")
            elif end - now.timestamp() < KEY_WARNING_DAYS * 86400:
                yield Problem("key", Alert.KEY_EXPIRING, pin.owner, f"{key} expires on {_date(end)}")
        for disk in self.disks:
            if disk.is_low:
                message = f"{disk.free_bytes / 2**30:.1f} GiB is free"
                yield Problem("disk", Alert.DISK_LOW, str(disk.path), message)


def _date(timestamp: float) -> str:
    return f"{datetime.fromtimestamp(timestamp, UTC):%Y-%m-%d}"


def read_machine(config: Config, listing: KeyListing | None = None) -> Machine:
    """Look at the keys and disks. A daemon passes its `listing`, which saves a run of gpg."""
    keys = (listing or KeyListing()).keys(config.openpgp)
    own = {name: _secret_parts(key) for name, key in keys.items() if name == config.openpgp.key}
    return Machine({pin: pin.expiry(own if pin.ours else keys) for pin in pins(config)}, disks(config))


def _secret_parts(key: Key) -> Key:
    """Return the key as its owner can use it: a part without its secret has no usage."""
    return replace(key, parts=tuple(p if p.has_secret else replace(p, usage="") for p in key.parts))
