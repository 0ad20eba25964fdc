"""Brings the values of a batch into the form from which both models are written."""

import re

from rdexfer.model.objects import Comparison
from rdexfer.reader.batches import Column, Columns, ObjectBatch
from rdexfer.reader.records import tidy
from rdexfer.rebuild.conversion.losses import Losses

_CONTROLS = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # XML 1.0 section 2.2


def as_written(text: str | None) -> str:
    """Return `text` with all its whitespace. `clean` then treats each property by its type."""
    return text or ""


def clean(batch: ObjectBatch, losses: Losses) -> None:
    """Collapse the whitespace that means nothing, and remove the columns that have no value."""
    batch.columns = _cleaned(batch, batch.columns, list(range(len(batch))), losses)
    for rows in batch.tables.values():
        rows.columns = _cleaned(batch, rows.columns, rows.parents, losses)


def _cleaned(batch: ObjectBatch, columns: Columns, owners: list[int], losses: Losses) -> Columns:
    cleaned = {}
    for name, column in columns.items():
        property = batch.kind.by_name[name]
        together = "".join(filter(None, column))
        is_printable = together.isprintable()
        if not is_printable and _CONTROLS.search(together):
            having = (owner for owner, each in zip(owners, column, strict=True) if _has_controls(each))
            losses.add_objects(f"control characters in {name}", batch, having)
            column = [value and _CONTROLS.sub("", value) for value in column]
        if property.form is not Comparison.TEXT and (" " in together or not is_printable):
            column = [value and tidy(value) for value in column]
        if property.may_be_empty:
            if together or "" in column:
                cleaned[name] = column
        elif any(column):
            cleaned[name] = _without_empty(column)
    return cleaned


def _has_controls(value: str | None) -> bool:
    return bool(value and _CONTROLS.search(value))


def _without_empty(column: Column) -> Column:
    return [value or None for value in column] if not all(column) and "" in column else column
