"""A registry and an agent that trust each other, run as real daemons on loopback."""

import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from rdexfer.config import load
from rdexfer.config.values import WEEKDAYS
from rdexfer.errors import Retryable
from rdexfer.ledger import Deposit, Ledger, incidents, summaries
from rdexfer.ledger.incidents import Incident
from rdexfer.openpgp import KeyType, open_keyring
from rdexfer.provision.editing import with_settings
from rdexfer.provision.initial import DEFAULT_DESTINATION, Created, init_agent, init_registry
from rdexfer.provision.trust import Details, trust

WAIT_SECONDS = 120


@dataclass
class DemoSide:
    """One of the demo's two daemons."""

    name: str
    config: Path
    page_port: int
    process: "subprocess.Popen[bytes] | None" = field(default=None, init=False)

    @property
    def log(self) -> Path:
        return self.config.with_suffix(".log")

    def command(self, *arguments: str) -> list[str]:
        return [sys.executable, "-m", "rdexfer", *arguments, "--config", str(self.config)]

    def run(self, *arguments: str) -> str:
        """Run an rdexfer command with this side's configuration, and return its output."""
        done = subprocess.run(self.command(*arguments), capture_output=True, text=True, timeout=WAIT_SECONDS)
        if done.returncode:
            raise Retryable(f"`rdexfer {' '.join(arguments)}` failed: {done.stderr.strip()}")
        return done.stdout.rstrip()

    def state(self) -> tuple[list[Deposit], list[Incident]]:
        """Read this side's deposits and incidents from its ledger."""
        config = load(self.config)
        with closing(Ledger.open(config)) as ledger, ledger.read() as db:
            return summaries.revisions(db, config.side), incidents.list_all(db)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run this side's daemon for the duration of the block."""
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                self.command(self.name, "run"), stderr=log, stdin=subprocess.DEVNULL
            )
        try:
            yield
        finally:
            self.process.terminate()
            try:
                self.process.wait(WAIT_SECONDS)
            except subprocess.TimeoutExpired:
                self.process.kill()
            open_keyring(self.config.parent / "gnupg").stop_background_processes()


@dataclass
class Pair:
    """The demo's registry and agent."""

    registry: DemoSide
    agent: DemoSide
    sftp_port: int

    def wait(self, what: str, condition: Callable[[], object]) -> None:
        """Wait for `condition`. Raises Retryable, with the logs' last lines, on a time-out or an exit."""
        deadline = time.monotonic() + WAIT_SECONDS
        while not condition():
            stopped = [
                side
                for side in (self.registry, self.agent)
                if side.process and side.process.poll() is not None
            ]
            if stopped or time.monotonic() > deadline:
                tails = (line for side in stopped or (self.registry, self.agent) for line in _tail(side.log))
                raise Retryable("\n".join([f"gave up waiting for {what}; the daemons last said:", *tails]))
            time.sleep(0.1)


def _tail(log: Path) -> list[str]:
    return log.read_text(errors="replace").splitlines()[-5:] if log.exists() else []


def _free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]


def _configure(side: Created, *table: str, **settings: Any) -> None:
    side.config.write_text(with_settings(side.config.read_text(), table, settings))


def set_up(
    folder: Path, tlds: Sequence[str], start: date, thin_day: date | None = None, agent_key_version: int = 4
) -> Pair:
    """Configure both sides as `rdexfer init` and `rdexfer trust` would, but with short waits.

    With `thin_day`, the first TLD sends a thin file on that weekday. The agent stands in for ICANN.
    """
    sftp_port, *page_ports = _free_ports(3)
    agent = init_agent(
        folder / "agent",
        "Example Escrow",
        KeyType("ed25519", agent_key_version),
        host=None,
        port=sftp_port,
        listen="127.0.0.1",
        host_key=None,
    )
    registry = init_registry(folder / "registry", "acme", tlds, KeyType("ed25519"))
    trust(agent.config, registry.card, Details(), lambda *_: None)
    trust(registry.config, agent.card, Details(), lambda *_: None)
    _configure(registry, "destinations", DEFAULT_DESTINATION, receipt_poll_seconds=0.5)
    if thin_day is not None:
        weekday = WEEKDAYS[thin_day.weekday()]
        _configure(registry, "tlds", tlds[0], thin_destinations=[DEFAULT_DESTINATION], thin_day=weekday)

    def side(name: str, created: Created, port: int) -> DemoSide:
        _configure(created, name, settle_seconds=0.2)
        _configure(created, "metrics", port=port)
        _configure(created, "defaults", start=start, deadline_days=7)  # the whole week is sent today
        return DemoSide(name, created.config, port)

    return Pair(side("registry", registry, page_ports[0]), side("agent", agent, page_ports[1]), sftp_port)
