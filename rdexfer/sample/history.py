"""Which objects exist and when each last changed: four bytes an object, and no values.

Objects of one kind are in numbered slots. References follow from slot numbers alone, so the
domains that use a contact or a host are known without an index. Days count from 0.
"""

import random
from array import array
from collections.abc import Iterator, Sequence
from typing import NamedTuple

EMPTY = 0xFFFF  # in `Slots.born`, marks a slot without an object
DOMAINS_PER_REGISTRAR = 5000
DOMAINS_PER_NNDN = 200
MIN_PERMANENT_SLOTS = 8


class Version(NamedTuple):
    """All that an object's values are derived from, beside the seed."""

    slot: int
    born: int
    changed: int


class Slots:
    """The objects of one kind. The first `linked` may be referred to, so they are never left empty."""

    def __init__(self, size: int, linked: int) -> None:
        self.linked = linked
        self.count = size
        self.born = array("H", [0]) * size
        self.changed = array("H", [0]) * size
        self._removals: dict[int, array[int]] = {}  # by day: slot, born, slot, born, ...

    def __len__(self) -> int:
        return len(self.born)

    def create(self, slot: int, day: int) -> None:
        if slot == len(self):
            self.born.append(day)
            self.changed.append(day)
        self.born[slot] = self.changed[slot] = day
        self.count += 1

    def remove(self, slot: int, day: int) -> None:
        self._removals.setdefault(day, array("I")).extend((slot, self.born[slot]))
        self.born[slot] = EMPTY
        self.count -= 1

    def changed_after(self, day: int) -> Iterator[Version]:
        """Yield the objects that exist, and were created or updated after `day`."""
        for slot, (born, changed) in enumerate(zip(self.born, self.changed, strict=True)):
            if changed > day and born != EMPTY:
                yield Version(slot, born, changed)

    def removed_from(self, deposit_days: Sequence[int]) -> Iterator[Version]:
        """Yield the objects that existed on one of these days and have been removed since."""
        for day, removals in self._removals.items():
            last_seen = max((seen for seen in deposit_days if seen < day), default=-1)
            for slot, born in zip(removals[::2], removals[1::2], strict=True):
                if born <= last_seen:
                    yield Version(slot, born, born)


class ChangeLog:
    """Records when each object of the sample registry was created, updated and removed."""

    def __init__(self, domains: int, contacts: int, hosts: int) -> None:
        self.today = 0
        registrars = min(3 + domains // DOMAINS_PER_REGISTRAR, 400)
        self.slots = {
            "registrar": Slots(registrars + 1, linked=registrars),
            "contact": Slots(contacts, linked=contacts - contacts // 10),
            "host": Slots(hosts, linked=hosts - hosts // 10),
            "domain": Slots(domains, linked=0),
            "NNDN": Slots(3 + domains // DOMAINS_PER_NNDN, linked=0),
        }
        # Domain slot n delegates to host slots 2p and 2p + 1, where p is n modulo this.
        self.host_pairs = (self.slots["host"].linked + 1) // 2
        self._permanent_below = min(domains, max(self.host_pairs, MIN_PERMANENT_SLOTS))

    def is_permanent(self, domain_slot: int) -> bool:
        """Tell whether a domain is never deleted, because it may have hosts or variants under it."""
        return domain_slot % 4 == 0 and domain_slot < self._permanent_below

    def advance(self, change: float, dice: random.Random) -> None:
        """Go to the next day, and change about the fraction `change` of each kind of object."""
        self.today += 1
        for kind, slots in self.slots.items():
            size = len(slots)
            for _ in range(int(size * change + dice.random())):
                self._change(kind, dice.randrange(size), dice.random())

    def _change(self, kind: str, slot: int, roll: float) -> None:
        """Create, update, rename or remove an object, as the random number `roll` decides."""
        slots = self.slots[kind]
        if slots.born[slot] == EMPTY:
            slots.create(slot, self.today)
        elif roll < 0.2:
            slots.create(len(slots), self.today)
        elif slot < slots.linked or (kind == "domain" and self.is_permanent(slot)):
            slots.changed[slot] = self.today
            if roll > 0.9 and kind in ("contact", "host"):
                self._rename(kind, slot)
        elif roll < 0.45:
            slots.remove(slot, self.today)
            if roll < 0.27:
                slots.create(slot, self.today)
        else:
            slots.changed[slot] = self.today

    def _rename(self, kind: str, slot: int) -> None:
        """Give a host a new name, or replace a contact, and update the domains that use it."""
        slots, domains = self.slots[kind], self.slots["domain"]
        slots.remove(slot, self.today)
        slots.create(slot, self.today)
        first, step = (slot // 2, self.host_pairs) if kind == "host" else (slot, slots.linked)
        for user in range(first, len(domains), step):
            domains.changed[user] = self.today
