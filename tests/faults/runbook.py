"""An operator who does what docs/runbook.md says for each alert that fires, and nothing else."""

import re
from datetime import date

from tests.faults.installation import MARKER, TLD

ROUNDS = 8


def follow(site):
    """Mount what is unmounted, set the clocks and import dropped keys. Then work until no alert fires."""
    site.note("the runbook is followed")
    while site.repairs:
        site.repairs.pop()()
    operator, is_scrubbed = Operator(site), False
    for _ in range(ROUNDS):
        site.run(site.registry)
        for node in site.nodes:
            site.run(node)
        if any(deposit["state"] == "delivered" for deposit in site.statuses["registry"]["deposits"]):
            site.run(site.registry)
        if not is_scrubbed:  # as the daemon does by itself within `scrub_days`
            is_scrubbed = site.command(node, "archive", "scrub").status in (0, 1)
            site.read_status(node)
        if not (alerts := site.alerts()):
            return
        operator.answer(alerts)
    raise AssertionError(f"the runbook does not end these alerts: {sorted(alerts)}")


class Operator:
    """Has a method for each alert that a mishap may raise, named as in the runbook."""

    def __init__(self, site):
        self._site = site
        self._seen = set()

    def answer(self, alerts):
        site = self._site
        self._wants_full = False
        # The manual says that a new store waits until another store is there.
        has_marker = any(key == MARKER for key, _ in site.intact())
        empty = {name for name, files in site.contents.items() if not files}
        self._waiting_stores = set() if has_marker else empty - site.changed_stores
        # Most other alerts can be its consequences.
        first = {alert for alert in alerts if alert[1] == "RdexferStoreMissing"}
        for name, alert in sorted(first or alerts):
            side = site.registry if name == "registry" else site.any_node()
            step = re.sub(r"(?<!^)(?=[A-Z])", "_", alert.removeprefix("Rdexfer")).lower()
            problems = [problem for problem in site.statuses[name]["attention"] if problem["alert"] == alert]
            assert problems, f"{alert} fires, but the {name}'s status does not show it"
            assert hasattr(self, step), f"no mishap should raise {alert}: {problems}"
            for problem in problems:
                site.note(f"{alert} at the {name}: {problem['subject']}: {problem['message']}")
                self._is_repeated = (name, alert, problem["subject"]) in self._seen
                self._seen.add((name, alert, problem["subject"]))
                getattr(self, step)(side, problem)
        if self._wants_full:
            site.needs_full = True
            site.export_a_day()

    def _dismiss(self, side, problem):
        self._site.command(side, "dismiss", problem["subject"], "--reason", "looked into")

    def _resend(self, problem):
        """Have the deposit sent again, or get a FULL if its export is gone."""
        site = self._site
        if site.command(site.registry, "registry", "resend", TLD, _day_of(problem)).status:
            self._wants_full = True

    def _full_or_dismiss(self, side, problem):
        if self._is_repeated:
            named = re.search(rf"{TLD}_\S+_R\d+", problem["message"])
            assert named, f"status does not say which deposit to dismiss: {problem}"
            self._dismiss(side, {"subject": named[0]})
        else:
            self._wants_full = True

    def store_missing(self, side, problem):
        """Every disk is mounted by now, so this store was replaced or emptied, or is new and waits."""
        name = problem["subject"].split()[0]  # the name of a node may follow
        if name in self._waiting_stores:
            return
        assert name in self._site.changed_stores, f"{name} is reported, but nothing happened to it"
        self._site.command(side, "archive", "adopt", name, "--reason", "a new disk")
        self._site.command(side, "archive", "scrub")

    def scrub_failed(self, side, problem):
        site, subject = self._site, problem["subject"]
        if not self._is_repeated:
            site.command(side, "archive", "scrub", "--deep")
            return
        folder = subject.removesuffix("/records")
        assert any(key.startswith(folder) for key in site.lost), f"{subject} is not repaired, but could be"
        site.accepted_losses.add(subject)
        self._dismiss(side, problem)
        self._wants_full = True

    def drill_failed(self, side, problem):
        if self._site.command(side, "archive", "drill", TLD).status:
            self._wants_full = True

    drill_overdue = drill_failed
    ledger_behind = node_stuck = upload_conflict = _dismiss
    deposit_rejected = chain_gap = receipt_overdue = _full_or_dismiss

    def deposit_missed(self, side, problem):
        self._wants_full = True

    release_near = deposit_missed

    def export_invalid(self, side, problem):
        if xml := self._site.export_of(_day_of(problem)):
            xml.unlink()
        self._wants_full = True

    def upload_refused(self, side, problem):
        site = self._site
        signers = side.settings["depositors"]["acme"]["signers"]
        if (key := site.registry.settings["openpgp"]["key"]) not in signers:
            site.configure_agent(depositors={"acme": {"signers": [*signers, key]}})
        elif self._is_repeated:
            self._dismiss(side, problem)
        else:
            self._resend(problem)

    def upload_undecryptable(self, side, problem):
        if self._is_repeated or self._site.dice.random() < 0.3:
            self.clock_disagrees(side, problem)
        else:
            self._resend(problem)

    def clock_disagrees(self, side, problem):
        """The agent's clock is right by now, so the sender's was wrong."""
        self._site.oracle.rejected_by_hand.add(_day_of(problem))
        self._site.command(side, "agent", "reject", problem["subject"], "--reason", "looked into")

    def work_failing(self, side, problem):
        """Its causes have been removed or have alerts of their own, and the daemon tries again."""


def _day_of(problem):
    return date.fromisoformat(problem["date"] or re.search(r"\d{4}-\d\d-\d\d", problem["subject"])[0])
