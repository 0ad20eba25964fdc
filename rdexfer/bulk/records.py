"""Reads the objects of a FULL deposit as records, whichever model each is in."""

from collections.abc import Iterator

from rdexfer.model.objects import CONTENTS, OBJECT_TYPES
from rdexfer.reader.manifest import Manifest
from rdexfer.reader.records import Record, Selection
from rdexfer.reader.xml_records import XmlRecordReader
from rdexfer.rebuild import xml_objects
from rdexfer.verify.csv_records import csv_records
from rdexfer.verify.run import VerifyRun


def records(job: VerifyRun, full: Manifest, selection: Selection) -> Iterator[Record]:
    """Yield a record for each object whose type is in `selection`, with only the properties named there."""
    reader = XmlRecordReader(selection)
    for root in xml_objects.roots(full.xml, lambda _done: job.advance()):
        for element in root.iterfind(f"{CONTENTS}/*"):
            kind = xml_objects.kind_of(element, job.profile)
            if kind and xml_objects.is_standard(kind) and kind.name in selection:
                yield reader.read(kind, element)
    for kind in OBJECT_TYPES:
        if kind.name in selection:
            definitions = [each for each in full.definitions if each.kind is kind and not each.deletes]
            for record in csv_records(job, kind, definitions, selection[kind.name]):
                job.advance()
                yield record
