"""The quick reading of lines as rows agrees with the full CSV parser."""

import tempfile
from pathlib import Path
from unittest.mock import patch

from hypothesis import given, settings
from hypothesis import strategies as st

from rdexfer.model.csv_definitions import CsvField, CsvFile, Definition
from rdexfer.model.findings import FatalFinding
from rdexfer.progress import no_progress
from rdexfer.reader import csv_files
from rdexfer.rebuild.csv_reader import column, read_rows

FILE = CsvFile("rows.csv")
PAIRS = Definition("pairs", "urn:x", False, ",", (CsvField("a"), CsvField("b")), (FILE,))
values = st.sampled_from(
    ["a", "é", "", " ", '"a,b"', '"a""b"', '"a\nb,c\r\n"', 'a"b', '"', '"a"b', ",", "\r"]
)
lines = st.tuples(
    values, st.just(","), values, st.sampled_from(["\n", "\r\n", "\n\n", "\r\n \r\n", "\r", ""])
)


def outcome(rows):
    try:
        return [tuple(row) for row in rows]
    except FatalFinding as refusal:
        return refusal.finding


@settings(max_examples=500, derandomize=True, deadline=None)
@given(st.lists(lines.map("".join), max_size=4), st.sampled_from([4, 7, 1000]))
def test_both_readers_give_the_same_rows_or_the_same_fault(text, chunk_bytes):
    with tempfile.TemporaryDirectory() as name, patch.object(csv_files, "CHUNK_BYTES", chunk_bytes):
        folder = Path(name)
        (folder / FILE.reference).write_bytes("".join(text).encode())
        quick = (
            row
            for rows in read_rows(folder, PAIRS, no_progress)
            for row in zip(column(rows, ",", 0), column(rows, ",", 1), strict=True)
        )
        assert outcome(quick) == outcome(csv_files.read_rows(folder, PAIRS, FILE))
