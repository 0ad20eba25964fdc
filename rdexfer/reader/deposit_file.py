"""A deposit that is an XML file and not sealed, as a link in a chain."""

import datetime as dt
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from rdexfer.model.envelope import DepositType, Envelope
from rdexfer.model.names import name_in
from rdexfer.reader.compressed import BadCompression, ExportFile, export_stem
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
        name = name_in(export_stem(self.xml) or self.xml.stem)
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
        """Tell whether the XML and the CSV files of the two have the same bytes, once decompressed."""
        return _same_contents(ExportFile.of_xml(self.xml), ExportFile.of_xml(other.xml)) and all(
            _same_contents(ExportFile.of_csv(self.xml, name), ExportFile.of_csv(other.xml, name))
            for name in self.envelope.csv_files
        )

    def __str__(self) -> str:
        return printable(f"{self.deposit_type} {self.deposit_id} of {self.date}", 100)


def _same_contents(one: ExportFile, other: ExportFile) -> bool:
    if not (one.path.is_file() and other.path.is_file()):
        return False
    try:
        return all(a == b for a, b in zip_longest(one.chunks(), other.chunks()))
    except BadCompression:
        return False
