"""A deposit that is a plain XML file, as a link in a chain."""

import datetime as dt
import filecmp
from dataclasses import dataclass
from pathlib import Path

from rdexfer.model.envelope import DepositType, Envelope
from rdexfer.model.names import name_in
from rdexfer.reader.manifest import Manifest
from rdexfer.text import printable


@dataclass(frozen=True, eq=False)
class DepositFile:
    """A deposit's XML file with what it says about itself. It is a `model.chain.Link`."""

    xml: Path
    outline: Manifest
    sealed_revision: int | None = None  # the R{n} of the sealed deposit that it was unpacked from

    @property
    def envelope(self) -> Envelope:
        return self.outline.envelope

    @property
    def key(self) -> str:
        return str(self.xml)

    @property
    def name(self) -> str:
        return printable(self.xml.name, 300)

    @property
    def date(self) -> dt.date:
        return self.watermark.date()

    @property
    def deposit_type(self) -> DepositType:
        return self.envelope.type

    @property
    def revision(self) -> int:
        """The `resend` attribute, or the R{n} in the file's name, since some senders write only that."""
        if self.sealed_revision is not None:
            return self.sealed_revision
        name = name_in(self.xml.stem)
        return max(self.envelope.resend or 0, name.revision if name else 0)

    @property
    def deposit_id(self) -> str:
        return self.envelope.id

    @property
    def prev_id(self) -> str | None:
        return self.envelope.prev_id

    @property
    def watermark(self) -> dt.datetime:
        return self.envelope.watermark

    def is_copy_of(self, other: "DepositFile") -> bool:
        """Tell whether the XML and the CSV files of the two have the same bytes."""
        pairs = [(self.xml, other.xml)]
        pairs += ((self.xml.parent / name, other.xml.parent / name) for name in self.envelope.csv_files)
        return all(a.is_file() and b.is_file() and filecmp.cmp(a, b, shallow=False) for a, b in pairs)

    def __str__(self) -> str:
        return printable(f"{self.deposit_type} {self.deposit_id} of {self.date}", 100)
