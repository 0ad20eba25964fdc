"""The tables that hold one deposit's rows in the dataset."""

from bisect import bisect_right
from dataclasses import dataclass, field
from enum import StrEnum

from rdexfer.model.relations import ParentLink

MANY = "\x1d"  # between the values of a field that has several; XML cannot hold it


class Role(StrEnum):
    """What the rows of a table stand for."""

    OBJECT = "object"
    CHILD = "child"  # a row of a child CSV file; its key is its parent's
    DELETE = "delete"  # names an object by one of its fields
    CHILD_DELETE = "child delete"  # names child rows, where they come and go by themselves


@dataclass
class DatasetTable:
    """Rows of this deposit. Each has a key, a model ("xml" or "csv"), a line if XML, and `fields`."""

    number: int
    kind: str  # the name of an `ObjectType`, or the namespace of child rows that have no parent table
    role: Role
    name: str  # of the CSV file definition, for children
    fields: tuple[str, ...]
    link: ParentLink | None  # for children whose parents are to be checked: what their key is
    key_field: str | None = None  # a field that always equals the key, and so is not stored
    models: set[str] = field(default_factory=set)
    rows: int = 0
    filled: set[str] = field(default_factory=set)  # the fields that have a value in some row
    files: list[tuple[int, str]] = field(default_factory=list)  # each file's first rowid, and its name

    def __str__(self) -> str:
        return f"t{self.number}"

    def column_definitions(self) -> str:
        """Return SQL for the columns. Storing a value costs as much as reading it, so some are computed."""
        if self.role is Role.CHILD:
            origin = "model VARCHAR AS ('csv'), line BIGINT AS (NULL)"
        else:
            origin = "model ENUM ('csv', 'xml'), line BIGINT"
        fields = (f"{name} VARCHAR" + (" AS (key)" if name == self.key_field else "") for name in self.fields)
        return ", ".join(("key VARCHAR", origin, "doubts VARCHAR", *fields))

    def stores(self, column: str) -> bool:
        """Return whether `column` is stored, and so can be written."""
        return column != self.key_field and not (self.role is Role.CHILD and column in ("model", "line"))

    def place(self, rowid: int, line: int | None) -> tuple[str, int]:
        """Return the file of a row, and its line of XML or its row number in a CSV file."""
        first, file = self.files[bisect_right(self.files, rowid, key=lambda entry: entry[0]) - 1]
        return file, line or rowid - first + 1
