"""SQL for child rows that outlive a change to their parent, and are deleted singly (`Format.loose_children`).

A row's key is its table's name and a digest for each field of `child_rows.row_key`. A field that is not in
its definition is a run of "_", so a later row's key is a LIKE pattern for the rows that it supersedes.
"""

from collections.abc import Iterable

ROW_KEY = "row_key"
_ANY = "'" + "_" * 32 + "'"


def row_key_of(table: str, values: Iterable[str | None]) -> str:
    """Return SQL for a row's key. `values` has SQL for each field, or None for an undefined one."""
    digests = (_ANY if value is None else f"md5(coalesce({value}, ''))" for value in values)
    return " || ".join((f"'{table} '", *digests))


def live_rows(layers: str, own: str) -> str:
    """Return SQL for the base's child rows that no later row supersedes, and whose parent is not deleted."""
    return f"""
        WITH every AS (FROM {layers} UNION ALL BY NAME {own}),
        deleted AS (
            SELECT kind, key, layer FROM every WHERE role = 'delete'
            UNION ALL SELECT o.kind, o.key, d.layer FROM every o JOIN every d
            ON d.role = 'delete' AND o.role = 'object' AND d.kind = o.kind AND d.roid = o.roid
            AND d.layer > o.layer),
        later AS (SELECT kind, key, layer, {ROW_KEY} FROM every WHERE layer > 0 AND {ROW_KEY} IS NOT NULL)
        SELECT r.* FROM (FROM {layers} WHERE role = 'child') r
        ANTI JOIN deleted d ON d.kind = r.kind AND d.key = r.key AND d.layer > r.layer
        ANTI JOIN later s ON s.kind = r.kind AND s.key = r.key AND s.layer > r.layer
            AND replace(r.{ROW_KEY}, {_ANY}, md5('')) LIKE s.{ROW_KEY}
    """
