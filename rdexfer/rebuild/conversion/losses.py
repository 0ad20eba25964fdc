"""Counts what a conversion cannot carry into the other model."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from rdexfer.reader.batches import ObjectBatch
from rdexfer.text import printable


@dataclass
class Losses:
    """Counts each kind of loss, and keeps its first example. Neither text may have personal data."""

    found: dict[str, tuple[int, str]] = field(default_factory=dict)

    def add(self, what: str, example: str, count: int = 1) -> None:
        """Count `what`, and keep `example` if it is the first."""
        before, first = self.found.get(what, (0, example))
        self.found[what] = before + count, first

    def add_objects(self, what: str, batch: ObjectBatch, positions: Iterable[int]) -> None:
        """Count `what` once for each of the objects at `positions`, which may repeat."""
        if objects := set(positions):
            first, kind = min(objects), batch.kind
            label = batch.column(kind.label or "")[first] or f"in {batch.file}, row {batch.lines[first]}"
            self.add(f"{kind.name}: {what}", f"{kind.name} {label}", len(objects))

    def update(self, other: "Losses") -> None:
        """Add the counts of `other`."""
        for what, (count, example) in other.found.items():
            self.add(what, example, count)

    def lines(self) -> Iterator[str]:
        """Yield a line for each kind of loss, with its count and its example."""
        for what, (count, example) in self.found.items():
            yield printable(f"{what} ({count}, such as {example})", 1000)
