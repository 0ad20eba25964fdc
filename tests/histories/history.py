"""Makes a seeded history of deposits from the made-up registry, and says what must become of each.

The seed decides the model, and every fourth history is honest: nothing in it is lost, forked or left
faulty. A history does not predict every verdict, which would take a second chain resolver. It knows
which deposits must pass, which must not, and the true state at each watermark.

No receiver can detect the following faults, so they are never generated:

- A change is left out, the counts still fit, and no DIFF or INCR that must pass shows the change. A
  FULL does not count as showing it, since a FULL does not say which of its objects changed.
- An INCR has no prevId, and its FULL was lost or is a correction that failed.
- An INCR's prevId leads back to another FULL than its own.
- A correction fails or is lost, and the next deposit's prevId also fits the revision that was wrong.
- A resend with a later watermark is lost, and has the id of the revision before it.

One such fault is generated: a valid deposit with a wrong value, whose correction fails or is lost. The
wrong value is all that a receiver can know of that watermark, so `true_states` allows it there only.
"""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from random import Random

from tests.histories.registry import Registry, counts_of

MODELS = ("xml", "csv", "profile")
FIRST_WATERMARK = datetime(2024, 1, 7, tzinfo=UTC)
DAYS = 5
FAULTS = ("wrong count", "unknown registrar", "schema error")
SECOND_OF_A_DATE = {"FULL": ["DIFF", "INCR"], "DIFF": ["DIFF", "FULL"], "INCR": ["DIFF"]}
EVENTS = {
    *MODELS,
    *FAULTS,
    "honest history",
    "later FULL",
    "DIFF",
    "INCR without prevId",
    "INCR that names its FULL",
    "INCR that names the deposit before",
    "resend with the same id",
    "resend with a new id",
    "resend with a later watermark",
    "resend of a rejected revision",
    "rejected resend",
    "correction",
    "correction that fails",
    "prevId of a superseded revision",
    "prevId of a rejected revision",
    "lost deposit",
    "repeated deposit",
    "fork",
    "incomplete DIFF with equal counts",
    "incomplete INCR with equal counts",
    "object that came and went",
    "two types on one date",
    "two with one watermark",
    "two DIFFs on one date",
    "DIFF on a second DIFF of one date",
    "DIFF on a correction that fails",
    "DIFF on a lost deposit",
    "INCR on a later FULL that fails",
}


@dataclass(eq=False)
class Deposit:
    """One revision of a deposit, and what happens to it."""

    type: str
    watermark: datetime
    state: dict  # the whole registry, according to this deposit
    contents: dict
    deletes: list = field(default_factory=list)
    base: "Deposit | None" = None  # the deposit since which it gives the changes
    named: "Deposit | None" = None  # the deposit whose id is its prevId
    id: str = ""
    revision: int = 0
    fault: str | None = None  # one of FAULTS, or "incomplete"
    has_wrong_value: bool = False
    is_lost: bool = False
    is_repeated: bool = False
    resends: "Deposit | None" = None
    resent_as: "Deposit | None" = None
    must_pass: bool = False
    must_be_sent: bool = False  # by rdexfer's registry side, which holds some valid deposits back

    @property
    def date(self):
        return self.watermark.date()

    @property
    def prev_id(self):
        return self.named and self.named.id

    @property
    def name(self):
        return f"example_{self.date}_{self.type.lower()}_S1_R{self.revision}"

    @property
    def arrives_intact(self):
        return not self.fault and not self.is_lost

    @property
    def is_second_diff(self):
        """Say whether this DIFF builds on a DIFF of its own date."""
        return self.type == "DIFF" and (self.base.type, self.base.date) == (self.type, self.date)

    @property
    def full(self):
        """Return the FULL at the start of this deposit's chain."""
        return self.base.full if self.base else self

    def links(self):
        """Return the deposits that the prevIds lead through, nearest first."""
        return [self.named, *self.named.links()] if self.named else []

    def __str__(self):
        flags = ("has_wrong_value", "is_lost", "is_repeated", "must_pass", "must_be_sent")
        notes = [flag for flag in flags if getattr(self, flag)] + ([self.fault] if self.fault else [])
        text = f"{self.name} {self.watermark:%H:%M} id={self.id} prevId={self.prev_id} {notes}"
        if self.base:
            text += f" has {[key for _, key in self.contents]}, deletes {[key for _, key in self.deletes]}"
        return text


class History:
    """The deposits of a few days, in the order in which the registry made them."""

    def __init__(self, seed):
        self.seed = seed
        self.model = MODELS[seed % len(MODELS)]
        self.is_honest = seed % 4 == 0
        self.events = {self.model, "honest history"} if self.is_honest else {self.model}
        self.deposits = []
        self._random = Random(seed)
        self._registry = Registry(self._random, has_profile=self.model == "profile")
        self._previous = self._full = None
        for day in range(DAYS):
            self._add_day(FIRST_WATERMARK + timedelta(day))
        self.delivered = [deposit for deposit in self.deposits if not deposit.is_lost]
        self.dates = sorted({deposit.date for deposit in self.deposits})

    def __str__(self):
        return "\n".join([f"seed {self.seed}, {self.model}:", *map(str, self.deposits)])

    def true_states(self, watermark):
        """Return the states that a restore may give for `watermark`: nearly always just one."""
        states = [self._registry.state_at[watermark]]
        for deposit in self.deposits:
            if deposit.watermark == watermark and self._stays_wrong(deposit):
                states.append(deposit.state)
        return states

    def state_with_wrong_values(self, watermark, deposits):
        """Return the true state, except for the wrong values in `deposits` that no later change replaced."""
        state = dict(self._registry.state_at[watermark])
        for deposit in sorted(deposits, key=lambda deposit: deposit.watermark):
            truth = self._registry.state_at[deposit.watermark]
            changed = self._registry.touched(deposit.watermark, watermark)
            state |= {k: v for k, v in deposit.state.items() if v != truth[k] and k not in changed}
        return state

    def arrivals(self, random):
        """Return the delivered deposits in a random order, the repeated ones twice."""
        deposits = self.delivered + [deposit for deposit in self.delivered if deposit.is_repeated]
        return random.sample(deposits, len(deposits))

    @staticmethod
    def _stays_wrong(deposit):
        return deposit.has_wrong_value and not deposit.resent_as.arrives_intact

    def _chance(self, probability):
        return self._random.random() < probability

    def _mishap(self, probability):
        return not self.is_honest and self._chance(probability)

    def _add_day(self, midnight):
        type = self._random.choices(["FULL", "DIFF", "INCR"], [2, 6, 4])[0] if self.deposits else "FULL"
        self._registry.advance(midnight)
        first = self._add(type, midnight)
        if not self._chance(0.25):
            return
        second_type = self._random.choice(SECOND_OF_A_DATE[type])
        if second_type == "FULL":
            self.events.add("two with one watermark")
            second = self._add("FULL", first.watermark)
            self._previous = self._random.choice([first, second])
        else:
            self.events.add("two DIFFs on one date" if second_type == type else "two types on one date")
            noon = midnight + timedelta(hours=12)
            self._registry.advance(noon)
            self._add(second_type, noon, may_fork=False)

    def _add(self, type, watermark, *, may_fork=True):
        """Add a deposit and perhaps a resend of it, and return the last revision."""
        if type == "FULL":
            base = named = None
            if self.deposits:
                self.events.add("later FULL")
        elif type == "DIFF":
            self.events.add("DIFF")
            base = (may_fork and self._fork_from(self._previous, self.deposits)) or self._previous
            named = self._revision_to_name(base)
        else:
            base, named = self._base_of_incr(may_fork)
        if named and named.fault:
            self.events.add("prevId of a rejected revision")
        deposit = self._export(type, watermark, base, named)
        if self._chance(0.35):
            deposit = self._add_with_resend(deposit)
        else:
            if not self.is_honest and self._chance(0.6):
                self._leave_out_changes(deposit)
            if not deposit.fault and self._mishap(0.1):
                deposit.fault = self._random.choice(FAULTS)
            # Without any earlier file, verify checks a DIFF alone, and does not call its chain broken.
            deposit.is_lost = bool(self.deposits) and not deposit.fault and self._mishap(0.12)
            self._record(deposit)
        self._previous = deposit
        if type == "FULL":
            self._full = deposit
        return deposit

    def _fork_from(self, usual, candidates):
        """Return, now and then, an older base than the usual one."""
        older = [
            deposit
            for deposit in candidates
            if deposit.watermark < usual.watermark and self._can_be_a_base(deposit)
        ]
        if older and self._mishap(0.3):
            self.events.add("fork")
            return self._random.choice(older[-2:])
        return None

    @staticmethod
    def _can_be_a_base(deposit):
        resend = deposit.resent_as
        return resend is None or (resend.watermark > deposit.watermark and resend.id != deposit.id)

    def _revision_to_name(self, base):
        """Return `base`, or the revision before it, as if `base` had been made only after its successor."""
        earlier = base.resends
        is_same_export = earlier and earlier.watermark == base.watermark and earlier.id != base.id
        if is_same_export and base.arrives_intact and self._chance(0.4):
            self.events.add("prevId of a superseded revision")
            return earlier
        return base

    def _base_of_incr(self, may_fork):
        """Return the FULL that a new INCR builds on, and the deposit that its prevId names."""
        fulls = [deposit for deposit in self.deposits if deposit.type == "FULL"]
        full = (may_fork and self._fork_from(self._full, fulls)) or self._full
        choices = {"INCR that names its FULL": full}
        if full is self._full:
            if not full.is_lost and not (full.resends and self._stays_wrong(full.resends)):
                choices["INCR without prevId"] = None
            if self._previous is not full and self._previous.full is full:
                choices["INCR that names the deposit before"] = self._previous
        event = self._random.choice(list(choices))
        self.events.add(event)
        return full, choices[event] and self._revision_to_name(choices[event])

    def _export(self, type, watermark, base, named):
        """Return a faultless deposit."""
        state = self._registry.state_at[watermark]
        if base is None:
            return Deposit(type, watermark, state, dict(state))
        touched = sorted(self._registry.touched(base.watermark, watermark))
        contents = {key: state[key] for key in touched if key in state}
        deletes = [key for key in touched if key not in state]
        if self._chance(0.7) and any(key not in base.state for key in deletes):
            self.events.add("object that came and went")
            deletes = [key for key in deletes if key in base.state]
        return Deposit(type, watermark, state, contents, deletes, base, named)

    def _add_with_resend(self, first):
        reason = self._random.choice(["again", "rejected", "rejected", "correction", "correction", "later"])
        watermark = first.watermark
        if reason == "later":
            self.events.add("resend with a later watermark")
            watermark += timedelta(hours=3)
            self._registry.advance(watermark)
            resend = self._export(first.type, watermark, first.base, first.named)
        else:
            resend = replace(first, contents=dict(first.contents), deletes=list(first.deletes))
        first.resent_as, resend.resends = resend, first
        if self._mishap(0.3):
            self.events.add("rejected resend")
            resend.fault = self._random.choice(FAULTS)
        else:
            resend.is_lost = self._mishap(0.1)

        needs_new_id = reason == "later" and resend.is_lost
        if reason == "rejected":
            self.events.add("resend of a rejected revision")
            self._leave_out_changes(first)
            first.fault = first.fault or self._random.choice(FAULTS)
        elif reason == "correction" and first.contents:
            self.events.add("correction" if resend.arrives_intact else "correction that fails")
            self._put_wrong_value(first, resend)
            needs_new_id = not resend.arrives_intact
        self._record(first)
        if needs_new_id or self._chance(0.5):
            self.events.add("resend with a new id")
        else:
            self.events.add("resend with the same id")
            resend.id = first.id
        self._record(resend)
        return resend

    def _put_wrong_value(self, deposit, correction):
        """Give an object a value that it never had. A correction that passes may withdraw the object."""
        keys = deposit.state if self._must_pass(correction) else deposit.contents
        key = self._random.choice(list(keys))
        wrong = {key: self._registry.new_properties(key[0])}
        deposit.contents = deposit.contents | wrong
        deposit.state = deposit.state | wrong
        deposit.has_wrong_value = True

    def _leave_out_changes(self, deposit):
        """Make `deposit` incomplete, provided that an earlier deposit shows a change that it leaves out."""
        base = deposit.base
        if base is None or base.resent_as or not self._must_pass(deposit):
            return
        shown = set()
        for other in self.deposits:
            is_between = other.base and base.watermark <= other.base.watermark
            if is_between and other.must_be_sent and not other.resent_as:
                shown |= self._registry.touched(other.base.watermark, other.watermark) & base.state.keys()
        if not shown:
            return
        left_out = {self._random.choice(sorted(shown))}
        if self._chance(0.5):
            # It gives only the latest changes, as if its prevId had named the deposit before it.
            left_out |= self._registry.touched(base.watermark, self._previous.watermark)
        deposit.contents = {key: value for key, value in deposit.contents.items() if key not in left_out}
        deposit.deletes = [key for key in deposit.deletes if key not in left_out]
        deposit.fault = "incomplete"
        keys_afterwards = (base.state.keys() - deposit.deletes) | deposit.contents.keys()
        if counts_of(keys_afterwards) == counts_of(deposit.state):
            self.events.add(f"incomplete {deposit.type} with equal counts")

    def _must_pass(self, deposit):
        """Say whether `deposit` and all that it depends on arrive intact."""
        if not deposit.arrives_intact or deposit.has_wrong_value:
            return False
        if deposit.base is None:
            return True
        skips_a_faulty_full = any(
            other.type == "FULL" and other.watermark > deposit.base.watermark and not other.must_pass
            for other in self.deposits
        )
        has_gap = any(link.is_lost for link in deposit.links())
        return deposit.base.must_pass and not skips_a_faulty_full and not has_gap

    def _record(self, deposit):
        deposit.id = deposit.id or f"{self._random.randrange(100)}n{len(self.deposits)}"
        deposit.revision = sum((d.date, d.type) == (deposit.date, deposit.type) for d in self.deposits)
        deposit.is_repeated = not deposit.is_lost and self._chance(0.08)
        deposit.must_pass = self._must_pass(deposit)
        needed = [deposit.base, *deposit.links()] if deposit.base else []
        deposit.must_be_sent = (
            deposit.must_pass and not deposit.is_second_diff and all(other.must_be_sent for other in needed)
        )
        self.deposits.append(deposit)
        self._note_events(deposit)

    def _note_events(self, deposit):
        happened = {
            deposit.fault: deposit.fault in FAULTS,
            "lost deposit": deposit.is_lost,
            "repeated deposit": deposit.is_repeated,
        }
        base = deposit.base
        if deposit.type == "DIFF" and deposit.arrives_intact:
            wrong = base.resends
            wrong_one_passes = wrong and wrong.has_wrong_value and (not wrong.base or wrong.base.must_pass)
            happened |= {
                "DIFF on a second DIFF of one date": base.is_second_diff and base.must_pass,
                "DIFF on a correction that fails": base.fault and wrong_one_passes,
                "DIFF on a lost deposit": base.is_lost,
            }
        elif deposit.type == "INCR" and deposit.arrives_intact:
            happened["INCR on a later FULL that fails"] = base.fault and base.watermark > FIRST_WATERMARK
        self.events.update(event for event, is_so in happened.items() if is_so)
