"""A made-up registry that remembers its true state at every watermark.

A state maps (kind, key) to the object's properties. No change gives an object a value that it had
before, so a lost change always shows in the state, and most changes keep the counts equal.
"""

from collections import Counter
from datetime import date, timedelta
from itertools import count

REGISTRARS = ("regA", "regB")
HOSTS = ("ns1.elsewhere.test", "ns2.elsewhere.test")


def counts_of(state):
    """Return the number of objects of each kind."""
    return Counter(kind for kind, _ in state)


class Registry:
    """Holds registrars, hosts and domains, and also vouchers if it has a profile."""

    def __init__(self, random, *, has_profile):
        self._random = random
        self._serials = count(1)
        self._kinds_that_come_and_go = ["domain", "voucher"] if has_profile else ["domain"]
        self._deleted = []
        self._touched = set()
        self._touched_at = {}
        self._state = {}
        self.state_at = {}
        for key in [("registrar", id) for id in REGISTRARS] + [("host", name) for name in HOSTS]:
            self._write(key)
        for kind in self._kinds_that_come_and_go * 5:
            self._create(kind)

    def advance(self, watermark):
        """Make a few changes, and record the state at `watermark`."""
        for _ in range(self._random.randint(1, 3)):
            self._change()
        self.state_at[watermark] = dict(self._state)
        self._touched_at[watermark], self._touched = self._touched, set()

    def touched(self, after, until):
        """Return the keys of the objects that were created, changed or deleted between two watermarks."""
        return {key for at, keys in self._touched_at.items() if after < at <= until for key in keys}

    def new_properties(self, kind):
        """Return properties that no object has had yet."""
        serial = next(self._serials)
        if kind == "registrar":
            return {"name": f"Registrar {serial}"}
        if kind == "host":
            return {"addr": f"192.0.2.{serial}"}
        sponsor = self._random.choice(REGISTRARS)
        if kind == "voucher":
            return {"holder": sponsor, "amount": str(serial)}
        return {
            "clID": sponsor,
            "exDate": f"{date(2090, 1, 1) + timedelta(serial)}T00:00:00Z",
            "ns": sorted(self._random.sample(HOSTS, self._random.randint(0, 2))),
        }

    def _change(self):
        kind = self._random.choice(self._kinds_that_come_and_go)
        action = self._random.choices(["update", "replace", "create", "delete"], [6, 3, 1, 1])[0]
        if action == "update":
            self._write(self._random.choice(list(self._state)))
        if action in ("replace", "delete"):
            self._delete(kind)
        if action in ("replace", "create"):
            self._create(kind)

    def _create(self, kind):
        free = [key for key in self._deleted if key[0] == kind and key not in self._state]
        if free and self._random.random() < 0.3:
            self._write(self._random.choice(free))
        elif kind == "domain":
            self._write((kind, f"d{next(self._serials)}.example"))
        else:
            self._write((kind, f"v{next(self._serials)}"))

    def _delete(self, kind):
        keys = [key for key in self._state if key[0] == kind]
        if len(keys) > 2:
            # Taking the newest makes objects that come and go between two deposits.
            key = self._random.choice([keys[-1], self._random.choice(keys)])
            del self._state[key]
            self._deleted.append(key)
            self._touched.add(key)

    def _write(self, key):
        self._state[key] = self.new_properties(key[0])
        self._touched.add(key)
