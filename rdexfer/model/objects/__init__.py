"""The objects that a deposit contains, described once for the XML model and the CSV model.

`table` has the object types of RFC 9022 section 5, and `types` the records that it is made of. The verifier's
references and uniqueness rules, the readers of records and the SQLite export are all derived from them.
"""

from rdexfer.model.namespaces import tag
from rdexfer.model.objects.table import (
    CONTACT,
    DOMAIN,
    EPP_PARAMS,
    HOST,
    IDN_TABLE,
    NNDN,
    OBJECT_TYPES,
    REGISTRAR,
)
from rdexfer.model.objects.types import (
    Comparison,
    CsvTable,
    Field,
    ForeignKey,
    ObjectType,
    Property,
    XmlValue,
)

__all__ = [
    "CONTACT",
    "CONTENTS",
    "CSV",
    "CSV_DELETE",
    "DELETES",
    "DEPOSIT",
    "DOMAIN",
    "EPP_PARAMS",
    "EXTENSION",
    "HEADER",
    "HOST",
    "IDN_TABLE",
    "NNDN",
    "OBJECT_TYPES",
    "POLICY",
    "REGISTRAR",
    "Comparison",
    "CsvTable",
    "Field",
    "ForeignKey",
    "ObjectType",
    "Property",
    "XmlValue",
]

# The elements of a deposit that are around or between its objects
DEPOSIT = tag("rde:deposit")
DELETES = tag("rde:deletes")
CONTENTS = tag("rde:contents")
EXTENSION = tag("rde:extension")
CSV = tag("rdeCsv:csv")
CSV_DELETE = tag("rdeCsv:csvDelete")
HEADER = tag("rdeHeader:header")
POLICY = tag("rdePolicy:policy")
