"""Gives a history to verify, rebuild, the agent and the registry, and lists what they get wrong."""

import json
import shutil
from datetime import date
from itertools import count
from pathlib import Path
from random import Random
from typing import NamedTuple

from tests.histories import files
from tests.support.world import World, rdexfer

WAITING_CODES = {"RDE_BASE_NOT_ACCEPTED", "RDE_CHAIN_BROKEN"}
VERDICTS = {"accepted": "passed", "superseded": "passed", "held": "held", "rejected": "failed"}
# The agent's states that fit each state of the registry. None means that the agent never got the deposit.
AGENT_STATES = {
    "accepted": {"accepted", "superseded"},
    "delivered": {"held"},
    "invalid": {None},
    None: {None},
}


class Problem(NamedTuple):
    """One way in which the program did not do what the history demands."""

    kind: str
    detail: str


class Trial:
    """Runs one history through a program, starting with verify. What goes wrong is added to `problems`."""

    def __init__(self, history, folder, program=rdexfer):
        self.history = history
        self.problems = []
        self._program = program
        self._folders = (folder / str(number) for number in count())
        self._random = Random(f"arrival {history.seed}")
        self._schemas = [files.PROFILE] if history.model == "profile" else []
        self._schema_options = [word for schema in self._schemas for word in ("--schema", schema)]
        # Some senders give the revision only in the file name.
        in_xml = self._random.random() < 0.7
        self._files = {
            files.write(deposit, history.model, next(self._folders), resend_attribute=in_xml): deposit
            for deposit in history.arrivals(self._random)
        }
        self._verdicts = self._verify()

    def __str__(self):
        return "\n".join([*(f"{kind}: {detail}" for kind, detail in self.problems), str(self.history)])

    def check_rebuild(self):
        """Rebuild from all files. If that must fail, also rebuild up to the last day that passes."""
        last_date = self.history.delivered[-1].date
        passing = [deposit.date for deposit, verdict in self._verdicts.items() if verdict == "passed"]
        for until in sorted({last_date, max(passing, default=last_date)}):
            self._rebuild({path: deposit for path, deposit in self._files.items() if deposit.date <= until})

    def _as_if_never_resent(self, deposit, states):
        """A faulty revision that is superseded before its fault can show is not rejected afterwards."""
        state, is_faulty = states.get(deposit), self._verdicts[deposit] != "passed"
        if state == "superseded" and is_faulty and deposit.resent_as is not None:
            return next(each for each, verdict in VERDICTS.items() if verdict == self._verdicts[deposit])
        return state

    def check_agent(self, keys):
        """Deliver the sealed deposits to one agent one by one, and to another in the reverse order."""
        one, other = self._world(keys), self._world(keys)
        sealed = [self._seal(one, path, deposit) for path, deposit in self._files.items()]
        states = self._deliver(one, sealed, batch_chance=0)
        other_states = self._deliver(other, sealed[::-1], batch_chance=0.5)
        for deposit in self.history.delivered:
            state, other_state = (self._as_if_never_resent(deposit, each) for each in (states, other_states))
            if state != other_state:
                self._note("order of arrival", f"{deposit.name} ends {state} or {other_state}")
            if VERDICTS.get(state) != self._verdicts[deposit]:
                self._note("disagreement", f"{deposit.name}: verify {self._verdicts[deposit]}, agent {state}")
            self._check_verdict("the agent", deposit, VERDICTS.get(state))
            resend = deposit.resent_as
            if resend is None and state == "superseded":
                self._note("refused", f"the agent supersedes {deposit.name}, which was never resent")
            is_replaced = resend and resend.must_pass and resend.watermark == deposit.watermark
            if is_replaced and state == "accepted":
                self._note("fault accepted", f"the agent does not supersede {deposit.name}")
        self._restore_every_day(one, states)

    def check_registry(self, keys):
        """Export the deposits in the order they were made, and let the registry send them to an agent."""
        world = self._world(keys)
        waiting = set()
        for deposit in self.history.delivered:
            # Of two exports with one date and type that turn up together, only the later would be sent.
            if (deposit.date, deposit.type) in waiting or (waiting and self._random.random() < 0.3):
                self._run_once(world.registry)
                waiting.clear()
            for copy in range(2 if deposit.is_repeated else 1):
                files.write(deposit, self.history.model, world.export / f"{deposit.name}-{copy}")
            waiting.add((deposit.date, deposit.type))
        for side in world.registry, world.agent, world.registry:
            self._run_once(side)

        sent, received = self._states(world.registry), self._states(world.agent)
        for deposit in self.history.delivered:
            state, at_agent = sent.get(deposit), received.get(deposit)
            if at_agent not in AGENT_STATES.get(state, ()):
                self._note("disagreement", f"{deposit.name}: registry {state}, its agent {at_agent}")
            if state == "accepted" and self._verdicts[deposit] != "passed":
                self._note(
                    "disagreement", f"{deposit.name}: verify {self._verdicts[deposit]}, registry {state}"
                )
            if deposit.must_be_sent and state != "accepted":
                self._note("refused", f"the registry leaves {deposit.name} {state}")
            if deposit.is_second_diff and deposit.base in received and at_agent:
                self._note("fault accepted", f"the registry sends {deposit.name} as a resend of its own base")
        self._restore_every_day(world, received)

    def _run(self, *arguments):
        outcome = self._program(*arguments, expect=None)
        return outcome.status, outcome.out, outcome.err

    def _note(self, kind, detail):
        self.problems.append(Problem(kind, detail))

    def _verify(self):
        """Return verify's verdict on each deposit: passed, held or failed."""
        status, out, err = self._run("verify", *self._files, *self._schema_options, "--json")
        assert status in (0, 1), err
        verdicts = {}
        for report in json.loads(out)["deposits"]:
            deposit = self._files[Path(report["file"])]
            codes = {finding["code"] for finding in report["findings"]}
            errors = {finding["code"] for finding in report["findings"] if finding["severity"] == "error"}
            if errors - WAITING_CODES:
                verdict = "failed"
            elif codes & WAITING_CODES:
                verdict = "held"
            else:
                verdict = "passed"
            if verdicts.setdefault(deposit, verdict) != verdict:
                self._note("disagreement", f"verify gives two copies of {deposit.name} different verdicts")
            self._check_verdict("verify", deposit, verdict, sorted(errors | (codes & WAITING_CODES)))
        if (status == 0) != (set(verdicts.values()) == {"passed"}):
            self._note("disagreement", f"verify exits {status} with the verdicts {set(verdicts.values())}")
        return verdicts

    def _check_verdict(self, judge, deposit, verdict, codes=""):
        if deposit.must_pass and verdict != "passed":
            self._note("refused", f"{judge}: {deposit.name} {verdict} {codes}")
        if deposit.fault and verdict == "passed":
            self._note("fault accepted", f"{judge}: {deposit.name} passed ({deposit.fault})")

    def _rebuild(self, given):
        watermark = max(deposit.watermark for deposit in given.values())
        in_order = sorted(given.values(), key=lambda deposit: deposit.revision)
        newest = {deposit.type: deposit for deposit in in_order if deposit.watermark == watermark}
        # A FULL and a DIFF may share the watermark. If only one of them passes, either outcome is right.
        passes = {self._verdicts[deposit] == "passed" for deposit in newest.values()}
        what, folder = f"rebuild up to {watermark.date()}", next(self._folders)
        status, out, err = self._run("rebuild", *given, *self._schema_options, "--out", folder)
        if (status == 0) not in passes:
            self._note("disagreement", f"{what} exits {status}, unlike verify of the newest deposit: {err}")
        self._check_result(what, status, err, folder, watermark)
        unnamed = [path.name for path in given if path.name not in out + err]
        if status == 0 and unnamed:
            self._note("unexplained", f"{what} does not say whether it used {unnamed}")

    def _restore_every_day(self, world, states):
        for day in self.history.dates:
            of_day = [deposit for deposit in states if deposit.date == day]
            watermark = max((d.watermark for d in of_day if states[d] == "accepted"), default=None)
            what, folder = f"restore of {day}", next(self._folders)
            options = "--at", day, "--out", folder, "--config", world.agent.config
            status, out, err = self._run("archive", "restore", "example", *options)
            if status == 0 and "this is the state as it was accepted" in err:
                # It may have a value that a correction withdrew, but no deposit with a fault.
                used = [deposit for deposit in states if deposit.name in out]
                watermark = max(deposit.watermark for deposit in used)
                if any(deposit.fault for deposit in used):
                    self._note("fault accepted", f"{what} uses a faulty deposit: {out}")
                self._check_result(what, status, err, folder, watermark, uncorrected=used)
                continue
            # For a day on which nothing arrived, the true state at an earlier watermark will do.
            if of_day and (status == 0) != bool(watermark):
                self._note(
                    "disagreement", f"{what} exits {status}; the newest accepted is {watermark}: {err}"
                )
            self._check_result(what, status, err, folder, watermark)

    def _check_result(self, what, status, err, folder, expected_watermark, uncorrected=()):
        """Check that a rebuild or restore wrote the true registry, or wrote nothing and said why."""
        written = list(folder.glob("*.xml"))
        if status != 0:
            clues = [text for d in self.history.deposits for text in (d.id, str(d.date))]
            if status != 1 or written or not any(clue in err for clue in clues):
                self._note("unexplained", f"{what} exits {status}, leaves {written} and says: {err}")
            return
        [xml] = written
        watermark, counts, objects = files.read_full(xml)
        if expected_watermark not in (None, watermark):
            self._note("wrong watermark", f"{what} gives {watermark}, not {expected_watermark}")
        state, truths = dict(objects), self.history.true_states(watermark)
        if uncorrected:
            truths.append(self.history.state_with_wrong_values(watermark, uncorrected))
        if state not in truths or len(objects) != len(state):
            truth = truths[0]
            wrong = sorted(key for key in state | truth if state.get(key) != truth.get(key))
            self._note("wrong state", f"{what} has {len(objects)} of {len(truth)} objects; {wrong} differ")
        elif counts != files.header_counts(state, self.history.model):
            self._note("wrong state", f"{what} has the header counts {counts}")

    def _world(self, keys):
        world = World(next(self._folders), keys)
        for side in world.registry, world.agent:
            side.configure(tlds={"example": {"schemas": self._schemas}})
        return world

    def _seal(self, world, path, deposit):
        folder = next(self._folders)
        options = "--revision", deposit.revision, "--out", folder, "--config", world.registry.config
        status, _, err = self._run("seal", path, "--no-verify", *options)
        assert status == 0, err
        return folder

    def _deliver(self, world, sealed, batch_chance):
        """Copy each folder into the inbox, run the agent in between, and return its final states."""
        for folder in sealed:
            shutil.copytree(folder, world.inbox, dirs_exist_ok=True)
            if folder == sealed[-1] or self._random.random() >= batch_chance:
                self._run_once(world.agent)
        return self._states(world.agent)

    def _run_once(self, side):
        status, _, err = self._run(side.name, "run", "--once", "--config", side.config)
        assert status in (0, 1), err

    def _states(self, side):
        """Return the state of each deposit that `status` lists."""
        _, out, _ = self._run("status", "--json", "--config", side.config)
        deposits = {(d.date, d.type.lower(), d.revision, d.id): d for d in self.history.delivered}
        return {
            deposits[date.fromisoformat(row["date"]), row["type"], row["revision"], row["id"]]: row["state"]
            for row in json.loads(out)["deposits"]
        }
