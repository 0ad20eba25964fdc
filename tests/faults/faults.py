"""The faults. Each function carries what is due from the export to its receipt, under one kind of fault.

A fault is counted only if it is seen to have had an effect: a daemon died of it, reported it, or did
something else because of it.
"""

import os
import select
import signal
import subprocess
import time
from contextlib import suppress
from datetime import datetime

from tests.faults.clocks import DAY, HOUR
from tests.support.world import flip_byte

JUMPS = (2 * HOUR, -2 * HOUR, 45 * DAY, -45 * DAY, 400 * DAY, -400 * DAY, -3650 * DAY)
FREE_PAGES = (0, 1, 2, 3, 4, 6, 9, 14, 20, 30, 45, 70, 100, 200)


def legs(rig):
    """Sending, judging, and fetching the receipt."""
    return rig.registry, rig.agent, rig.registry


class InTurn:
    """Strikes each run at the first step that has not been struck yet, and so every step in turn."""

    steps = ()

    def __init__(self, rig, share=1):
        self.rig = rig
        self._share = share  # of the steps, chosen by the dice once one strike has hit
        self._seen = set()

    def __call__(self):
        for side in legs(self.rig):
            while self._run_is_struck(side):
                if side is self.rig.registry and self.rig.dice.random() < 0.1:
                    self.rig.run(self.rig.agent)  # it sees what a broken upload has left

    def _run_is_struck(self, side):
        struck, name = [], self.name.format(side=side.name)

        def at_step(process, step):
            identity = side.name, step.action, step.calls
            if struck or not self.wants(step) or identity in self._seen:
                return False
            self._seen.add(identity)
            if self.rig.dice.random() >= self._share and self.rig.injected[name]:
                return False
            struck.append(step)
            print(f"{self.name} before {step.action} in {' '.join(step.calls)}", file=log, flush=True)
            return self.strike(side, process, step)

        with side.log.open("a") as log:
            status = self.rig.run(side, at_step)
        if struck:
            self.rig.injected[name] += self.has_hit(status)
        return bool(struck)

    def wants(self, step):
        return step.kind in self.steps

    def has_hit(self, status):
        return status == 3


class KillAtStep(InTurn):
    name, steps = "{side} killed at a step", ("disk", "commit", "sftp")

    def strike(self, side, process, step):
        process.kill()
        process.join()

    def has_hit(self, status):
        return status == -signal.SIGKILL


class FailAtStep(InTurn):
    name, steps = "{side}'s write failed at a step", ("disk", "commit")

    def strike(self, side, process, step):
        self._log, self._logged = side.log, side.log.stat().st_size
        return True

    def has_hit(self, status):
        """A failure that the daemon passes over without a word does not count."""
        said = self._log.read_bytes()[self._logged :]
        return b"No space left" in said or b"disk is full" in said


def _kill_if_alive(pid):
    with suppress(ProcessLookupError), open(os.pidfd_open(pid)) as handle:
        if not select.select([handle], [], [], 0)[0]:
            signal.pidfd_send_signal(handle.fileno(), signal.SIGKILL)
            return True
    return False


class KillGpg(InTurn):
    name, steps = "gpg killed", ("gpg",)

    def strike(self, side, process, step):
        self._hit = _kill_if_alive(step.pid)  # its parent waits for our answer, and so has not reaped it

    def has_hit(self, status):
        return self._hit and status == 3


class KillGpgAgent(KillGpg):
    name = "gpg-agent killed"

    def wants(self, step):
        return step.action in ("-b", "--decrypt")

    def strike(self, side, process, step):
        self._home = getattr(self.rig.keys, side.name).path
        self._hit = (pid := self._agent_pid()) is not None and _kill_if_alive(pid)

    def has_hit(self, status):
        """Either the run failed, or its gpg had to start another gpg-agent."""
        return self._hit and (status == 3 or self._agent_pid() is not None)

    def _agent_pid(self):
        ask = ["gpg-connect-agent", "--homedir", self._home, "--no-autostart", "getinfo pid", "/bye"]
        answer = subprocess.run(ask, capture_output=True, text=True).stdout.split()
        return int(answer[1]) if answer[:1] == ["D"] else None


class KillSshd(InTurn):
    name, steps = "sshd killed", ("sftp",)

    def strike(self, side, process, step):
        self.rig.sshd.kill()
        self.rig.sshd.start()


class Cut(InTurn):
    name, steps = "connection cut", ("sftp",)

    def strike(self, side, process, step):
        """Half the time, the request arrives and only its answer is lost."""
        self._before = self.rig.proxy.faults
        self.rig.proxy.cut_after = 0
        time.sleep(self.rig.dice.choice([0, 0.1]))

    def has_hit(self, status):
        self.rig.proxy.cut_after = self.rig.proxy.stall_after = None
        return status == 3 and self.rig.proxy.faults > self._before


class Stall(Cut):
    name = "connection stalled"

    def __call__(self):
        self.rig.world.destination(stall_seconds=0.7)
        super().__call__()
        self.rig.world.destination(stall_seconds=None)

    def strike(self, side, process, step):
        self._before = self.rig.proxy.faults
        self.rig.proxy.stall_after = 0


def kill_at_random(rig, most):
    """Both daemons run side by side, as in service."""
    running = {side: rig.start(side)[0] for side in (rig.registry, rig.agent)}
    try:
        for _ in range(most):
            time.sleep(rig.dice.uniform(0.02, 0.6))
            if rig.is_carried():
                break
            side = rig.dice.choice(list(running))
            running[side].kill()
            running[side].join()
            assert running[side].exitcode == -signal.SIGKILL, f"the {side.name} ended by itself"
            rig.injected[f"{side.name} killed at random"] += 1
            running[side] = rig.start(side)[0]
    finally:
        for process in running.values():
            process.terminate()
            process.join()


def fill_disk(rig, disk, free_pages=FREE_PAGES):
    """It is full, then nearly full, until the work fits."""
    for leg, side in enumerate(legs(rig)):
        for pages in free_pages if leg == _leg_of(disk) else ():
            with rig.full(disk, pages):
                if rig.run(side) == 0:
                    break
            rig.injected[f"full disk: {disk}"] += 1
            if disk.endswith("inbox"):
                rig.run(rig.agent)  # it sees what the broken upload has left
        rig.run(side)


def _leg_of(disk):
    if disk == "registry/state/receipts":
        return 2
    return 1 if disk.startswith("agent") and not disk.endswith("inbox") else 0


def jump_clocks(rig, seconds):
    """Each side works for a while with a wrong clock, which is then put right. An upload is under way."""

    def before_the_signature(process, step):
        if step.kind == "sftp" and ".sig" in step.action:
            process.kill()
            process.join()

    rig.injected["registry killed at a step"] += rig.run(rig.registry, before_the_signature) < 0
    rig.run(rig.agent)
    for side in rig.agent, rig.registry, rig.agent, rig.agent:
        earlier = len(rig.trail(side))
        status = rig.run(side, shift_seconds=seconds)
        times = (datetime.fromisoformat(event["at"]).timestamp() for event in rig.trail(side)[earlier:])
        is_misdated = any(abs(moment - time.time()) > abs(seconds) / 2 for moment in times)
        rig.injected[f"clock jumped {'ahead' if seconds > 0 else 'back'}"] += status == 3 or is_misdated


def rewrite_export(rig, times):
    """While gpg encrypts it, or signs it. What is sent must be its last form, as revision 0."""

    def rewrite(process, step):
        if step.action == "--encrypt":
            seals.append(step)
        if step.action == moment and not done:
            done.append(step)
            rig.export.write_bytes(rig.export.read_bytes() + b"<!-- rewritten -->\n")

    for _ in range(times):
        done, seals, moment = [], [], rig.dice.choice(["--encrypt", "-b"])
        rig.run(rig.registry, rewrite)
        is_given_up = len(seals) > 1 or not any(rig.world.inbox.iterdir())
        rig.injected["export rewritten while sealed"] += bool(done) and is_given_up


def change_inbox(rig):
    """After the signature was checked. The changed file is a new upload; its author takes it back."""
    changed = []

    def change(process, step):
        if step.action == "--decrypt" and not changed:
            changed.append(min(rig.world.inbox.glob("*.ryde")))
            flip_byte(changed[0])

    rig.run(rig.registry)
    rig.run(rig.agent, change)
    rig.injected["inbox file changed after its check"] += len(changed)
    assert list(rig.world.inbox.iterdir()) == changed != []
    changed[0].unlink()
