"""Checks the quoting of CSV files for the suite."""

from rdexfer.model.csv_definitions import CsvFile, Definition
from rdexfer.reader import csv_files
from rdexfer.verify.csv_file import CsvByteStats
from rdexfer.verify.run import VerifyRun


def has_stray_quote(job: VerifyRun, definition: Definition, file: CsvFile) -> bool:
    """Return whether an unquoted field has a quote in it, which RFC 4180 section 2.5 forbids.

    Most readers, ours too, take such a quote as text.
    """
    # `CsvByteStats` follows separators of one byte only.
    sep = definition.sep.encode()
    stats = CsvByteStats(sep if len(sep) == 1 else b",")
    pending = b""
    for chunk in csv_files.utf8_chunks(csv_files.plain_chunks(job.xml.parent, file), file):
        if len(sep) > 1:
            lines, newline, pending = (pending + chunk.replace(b"\r", b"\n")).rpartition(b"\n")
            chunk = (lines + newline).replace(b",", b".").replace(sep, b",")
        stats.take(chunk)
        job.advance()
    stats.take(pending.replace(b",", b".").replace(sep, b","))
    return stats.irregular
