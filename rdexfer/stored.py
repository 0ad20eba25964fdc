"""JSON documents that outlive a release. Each says what it is, and in which version."""

import hashlib
import json
import re
from functools import cache
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from rdexfer.errors import BadDeposit, ConfigError
from rdexfer.text import printable


class Unreadable(BadDeposit):
    """The document is damaged, or is something else."""


class NewerFormat(ConfigError):
    """The document was written by a later release."""


# A checksum is the second line, and covers all the others: `sed 2d FILE | sha256sum` gives it.
_CHECKSUM = re.compile(rb'\{\n "checksum": "([0-9a-f]{64})",\n')


def dump(kind: str, version: int, body: dict[str, Any], *, checksum: bool = False) -> bytes:
    """Return `body` as a JSON document that states its kind, its version and, if asked, its checksum."""
    data = json.dumps({"format": f"rdexfer-{kind}", "version": version, **body}, indent=1).encode() + b"\n"
    if not checksum:
        return data
    return b'{\n "checksum": "%s",\n%s' % (hashlib.sha256(data).hexdigest().encode(), data[2:])


def has_valid_checksum(data: bytes) -> bool:
    """Return whether the document carries a checksum, and matches it."""
    line = _CHECKSUM.match(data)
    return line is not None and hashlib.sha256(b"{\n" + data[line.end() :]).hexdigest().encode() == line[1]


def load(
    kind: str, version: int, data: bytes, origin: str, *, checksum_since: int | None = None
) -> dict[str, Any]:
    """Return the body of a document of this `kind`, no newer than `version`. `origin` names it in errors.

    From format version `checksum_since` on, the document must carry a checksum.
    """
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise Unreadable(f"{origin} is not valid JSON: {error}") from error
    if not isinstance(document, dict) or document.pop("format", None) != f"rdexfer-{kind}":
        raise Unreadable(f"{origin} is not an rdexfer {kind}")
    found = document.pop("version", None)
    if type(found) is not int or found < 1:
        raise Unreadable(f"{origin} has no format version")
    # The checksum comes first, since the damage may be in the version.
    if checksum_since is not None and (found >= checksum_since or "checksum" in document):
        if not has_valid_checksum(data):
            raise Unreadable(f"{origin} does not match its checksum")
        document.pop("checksum")
    if found > version:
        raise NewerFormat(
            f"{origin} has format version {found}; this release reads up to {version}. Upgrade rdexfer"
        )
    return document


T = TypeVar("T")


@cache
def _adapter(model: type[T]) -> TypeAdapter[T]:
    return TypeAdapter(model)


def fields_of(value: object) -> dict[str, Any]:
    """Return the fields of a dataclass as JSON values."""
    fields: dict[str, Any] = _adapter(type(value)).dump_python(value, mode="json")  # type: ignore[arg-type]
    return fields


def from_fields(model: type[T], fields: object, origin: str) -> T:
    """Make a dataclass from JSON values, checking the type of each."""
    try:
        return _adapter(model).validate_python(fields)  # type: ignore[arg-type,no-any-return]
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"]))
        raise Unreadable(printable(f"{origin} is faulty at {where}: {problem['msg']}")) from None
