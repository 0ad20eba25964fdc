"""Exports a FULL deposit as a SQLite database, with the same tables for both models.

No name from a deposit becomes SQL: what the layout has no column for goes into `extra` as JSON. Workers turn
each fragment of XML and each batch of CSV rows into a small database, whose rows are appended here in order.
"""

import os
import sqlite3
import subprocess
import sys
from collections.abc import Iterable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from rdexfer.model.csv_definitions import Definition
from rdexfer.model.envelope import Envelope
from rdexfer.model.formats import FORMATS
from rdexfer.model.objects import HOST
from rdexfer.progress import Progress
from rdexfer.reader import xml_batches
from rdexfer.reader.schemas import SchemaSet
from rdexfer.rebuild.csv_reader import read_rows
from rdexfer.rebuild.database_csv import CsvExporter, CsvMapping
from rdexfer.rebuild.database_parts import append_part, attach_parts, create_tables
from rdexfer.rebuild.database_xml import XmlExporter
from rdexfer.rebuild.layout import FORMAT_VERSION, TABLES, ExportTable, tables_in
from rdexfer.verify import Options
from rdexfer.verify.readers import map_fragments, reader_pool, run_without_threads

APPLICATION_ID = int.from_bytes(b"RDEx")
PAGE_BYTES = 16 * 1024  # a row with its `xml` takes about 1 KB
CACHE_KIB = 4 * 1024  # rows are only appended. It is also what each thread sorts at a time.
ALIVE_SECONDS = 2  # between calls of `progress` while the indexes are made

# A program whose arguments are a database and the statements to run on it.
_RUN_SQL = """
import sqlite3, sys
try:
    sqlite3.connect(sys.argv[1]).executescript(sys.argv[2])
except sqlite3.Error as error:
    sys.exit(str(error))
"""


def export(
    xml: Path,
    envelope: Envelope,
    definitions: Iterable[Definition],
    schemas: SchemaSet,
    database: sqlite3.Connection,
    progress: Progress,
    workers: int | None = None,
) -> None:
    """Create the tables in the empty `database`, and fill them from the FULL deposit `xml`.

    The database must be a file in a private folder, since sorting puts temporary files beside it.
    """
    format, options = FORMATS[envelope.format], Options(workers=workers, format=envelope.format)
    database.execute(f"PRAGMA page_size = {PAGE_BYTES}")
    database.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
    database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    database.execute("CREATE TABLE deposit (formatVersion INTEGER, tld TEXT, id TEXT, watermark TEXT)")
    create_tables(database)
    if format.loose_children:
        database.execute("CREATE INDEX host_name ON host (name)")
    attach_parts(database)
    database.execute(
        "INSERT INTO deposit VALUES (?, ?, ?, ?)",
        (FORMAT_VERSION, envelope.tld, envelope.id, envelope.watermark.isoformat().replace("+00:00", "Z")),
    )
    database.commit()
    _export_xml(xml, schemas, options, database, progress)
    _export_csv(xml, list(definitions), tables_in(format), options, database, progress)
    if format.loose_children:
        _link_hosts_by_roid(database)
    database.commit()
    _create_indexes(database, progress)


def _export_xml(
    xml: Path, schemas: SchemaSet, options: Options, database: sqlite3.Connection, progress: Progress
) -> None:
    size = xml.stat().st_size
    use_patterns = size >= xml_batches.MIN_BYTES_FOR_PATTERNS
    factory = partial(XmlExporter, schemas.schemas, schemas.format.name, use_patterns)
    with closing(
        map_fragments(run_without_threads(xml, options, xml.parent, size), factory, size)
    ) as results:
        for part, done in results:
            append_part(database, part)
            progress(done)


def _export_csv(
    xml: Path,
    definitions: Sequence[Definition],
    tables: Sequence[ExportTable],
    options: Options,
    database: sqlite3.Connection,
    progress: Progress,
) -> None:
    by_definition = {(table.kind.csv_uri, table.name): table for table in tables}
    mappings = [CsvMapping(by_definition.get((each.uri, each.name)), each) for each in definitions]
    batches = (
        (mapping, rows)
        for mapping, definition in zip(mappings, definitions, strict=True)
        for rows in read_rows(xml.parent, definition, progress)
        if rows
    )
    paths = (xml.parent / file.stored_name for definition in definitions for file in definition.files)
    size = sum(path.stat().st_size for path in paths if path.is_file())
    job = run_without_threads(xml, options, xml.parent, size)
    with reader_pool(job, CsvExporter, size) as read, closing(job.map(read, batches)) as parts:
        for part in parts:
            append_part(database, part)


def _link_hosts_by_roid(database: sqlite3.Connection) -> None:
    """Replace the host's name with its ROID in each of its child rows, if the host has a ROID."""
    for table in TABLES:
        if table.kind is HOST and table.is_child:
            roid = f"(SELECT roid FROM host WHERE name = {table.name}.host)"
            database.execute(f"UPDATE {table.name} SET host = coalesce({roid}, host)")


def _create_indexes(database: sqlite3.Connection, progress: Progress) -> None:
    """Index each table's first column. One sort is faster than keeping an index in order for each row.

    The sort spills keys, which may be personal data, to SQLite's temporary folder. That setting belongs to
    the whole process, so another process does the work, with the database's own folder.
    """
    (file,) = database.execute("SELECT CAST(file AS BLOB) FROM pragma_database_list WHERE seq = 0").fetchone()
    path = Path(os.fsdecode(file))
    statements = [
        "PRAGMA temp_store_directory = '.'",
        "PRAGMA journal_mode = OFF",
        "PRAGMA synchronous = OFF",
        f"PRAGMA cache_size = -{CACHE_KIB}",
        "PRAGMA threads = 2",
        *(f"CREATE INDEX {table.name}_key ON {table.name} ({table.names[0]})" for table in TABLES),
    ]
    command = [sys.executable, "-P", "-S", "-c", _RUN_SQL, path.name, ";".join(statements)]
    with subprocess.Popen(command, cwd=path.parent, stderr=subprocess.PIPE, text=True) as process:
        try:
            while process.returncode is None:
                try:
                    _, error = process.communicate(timeout=ALIVE_SECONDS)
                except subprocess.TimeoutExpired:
                    progress(0)
        finally:
            process.kill()
    if process.returncode:
        reason = error.strip() or f"the process that makes its indexes ended with status {process.returncode}"
        raise sqlite3.OperationalError(reason)
