"""The tables in DuckDB: files of rows that are loaded into it, and the records that follow from them."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

from rdexfer.verify.dataset import Dataset
from rdexfer.verify.sql import quoted, read_spool
from rdexfer.zone.rows import ZonePolicy

MAX_LINE_BYTES = 1024 * 1024

# The columns of the tables that `rows` fills. An empty value is NULL.
DEPOSIT_TABLES = {
    "names": ("name", "withheld"),  # domains and NNDNs, and why they have no records of their own
    "servers": ("name", "host"),
    "servers_by_roid": ("name", "roid"),
    "ds": ("name", "data"),
    "mirrors": ("name", "original"),
    "hosts": ("roid", "host"),
    "addresses": ("host", "given_by", "type", "data"),  # `given_by` is the domain that has a hostAttr
    "omissions": ("name", "reason", "value"),
}


def spool_deposit(folder: Path, batches: Iterable[Mapping[str, str]]) -> None:
    """Write the rows of each batch to a file for each table."""
    with ExitStack() as stack:
        files = {name: stack.enter_context((folder / name).open("wb")) for name in DEPOSIT_TABLES}
        for batch in batches:
            for name, lines in batch.items():
                files[name].write(lines.encode())


def create_view(db: Dataset, name: str, path: Path, columns: Iterable[str]) -> None:
    """Make a file of tab-separated values a view, so that its rows take no memory."""
    source = read_spool(path, dict.fromkeys(columns, "VARCHAR"), "\t", MAX_LINE_BYTES)
    db.execute(f"CREATE VIEW {name} AS FROM {source}")


def export_lines(db: Dataset, query: str, path: Path) -> None:
    """Write the only column of `query` to a file, exactly as it is."""
    options = "FORMAT csv, HEADER false, QUOTE '', ESCAPE '', COMPRESSION 'none'"
    db.execute(f"COPY ({query}) TO {quoted(str(path.absolute()))} ({options})")


def at_or_below(name: str, parent: str) -> str:
    """Return SQL for whether one name is at or below another, given SQL for both."""
    return f"ends_with('.' || {name}, '.' || {parent})"


def derive_records(db: Dataset, folder: Path, origin: str, policy: ZonePolicy) -> None:
    """Create `implied`, the deposit's records, and `left_out` and `without_glue` for its faults."""
    for name, columns in DEPOSIT_TABLES.items():
        create_view(db, name, folder / name, columns)
    in_domain = at_or_below("host", "name")
    needs_glue = f"ends_with(host, {quoted('.' + origin)})" if policy.wide_glue else in_domain
    db.execute(f"""
        CREATE VIEW own_servers AS
        FROM servers UNION ALL SELECT name, host FROM servers_by_roid JOIN hosts USING (roid);

        CREATE TABLE implied AS SELECT DISTINCT name AS owner, 'NS' AS type, host AS data FROM (
            FROM own_servers
            UNION ALL SELECT m.name, s.host FROM mirrors m JOIN own_servers s ON s.name = m.original);

        CREATE VIEW delegations AS SELECT owner AS name, data AS host FROM implied WHERE type = 'NS';

        -- One domain's hostAttr adds nothing to the addresses that the host's own domain gives.
        CREATE TABLE glue AS SELECT DISTINCT host, type, data FROM (
            SELECT *, given_by IS NULL OR {at_or_below("host", "given_by")} AS is_own FROM addresses
            SEMI JOIN (FROM delegations WHERE {needs_glue}) USING (host)
            QUALIFY is_own = max(is_own) OVER (PARTITION BY host));

        INSERT INTO implied SELECT DISTINCT name, 'DS', data FROM ds SEMI JOIN delegations USING (name);
        INSERT INTO implied FROM glue WHERE type IS NOT NULL;

        CREATE VIEW left_out AS FROM omissions
        UNION SELECT host, 'the address is not valid', data FROM glue WHERE type IS NULL
        UNION SELECT name, 'no host with a valid name has this ROID', roid
            FROM servers_by_roid ANTI JOIN hosts USING (roid);

        CREATE VIEW without_glue AS SELECT DISTINCT host FROM (FROM delegations WHERE {in_domain})
        ANTI JOIN (FROM glue WHERE type IS NOT NULL) USING (host);
    """)
