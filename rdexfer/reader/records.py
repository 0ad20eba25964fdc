"""An object as a record of its properties, which is the same for both models.

`xml_records` reads them, and `ObjectBatch.records` gives them for either model. The properties are those of
the table in `model.objects`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from rdexfer.model.namespaces import token
from rdexfer.model.objects import ObjectType, Property

RecordRow = dict[str, str]  # values by the names of their properties
Selection = Mapping[str, Sequence[Property]]  # the properties to read, by the name of the object type


@dataclass(slots=True)
class Record:
    """The values of one object. They may be personal data.

    A property that the object does not have, or that was not read, is left out. An empty CSV field is "".
    """

    kind: ObjectType
    model: Literal["xml", "csv"]
    values: RecordRow  # the properties of the parent row
    # By the child table's name. A property that repeats without a table has rows under its own name.
    rows: dict[str, list[RecordRow]]
    file: str
    line: int

    def one(self, name: str) -> str:
        """Return the value of a property of the parent row, or "" if there is none."""
        return self.values.get(name, "")

    def all(self, name: str) -> list[str]:
        """Return the value of a property in each of its child rows, with "" where a row has none."""
        return [row.get(name, "") for row in self.rows.get(self.kind.by_name[name].table or name, ())]


def tidy(text: str | None) -> str:
    """Return `token(text)`, without its cost for the usual value that has no whitespace."""
    return text if text and " " not in text and text.isprintable() else token(text)


def trim(text: str | None) -> str:
    """Return `text` without the XML whitespace around it."""
    return text.strip(" \t\r\n") if text else ""
