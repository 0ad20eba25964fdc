"""A layer: one deposit's identifiers, references and deletes, in a Parquet file that never changes.

Parquet finds its footer from the end and its data from the start, so a record of our own fits between:

    data | facts as JSON | their length | version | CRC32 of all other bytes | footer | its length | "PAR1"
"""

import json
import os
import struct
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

from isal.isal_zlib import crc32

from rdexfer.durable import durable_write, make_dirs
from rdexfer.errors import Retryable
from rdexfer.model.envelope import DepositType, FormatName
from rdexfer.model.policy import Policy

VERSION = b"rdexfer layer 2\n"

_NUMBER = struct.Struct("<I")
_CHUNK_BYTES = 1024 * 1024


class DamagedLayer(Retryable):
    """The layer must be made again from its deposit."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"the dataset layer {path} {cause}")
        self.path = path


@dataclass(frozen=True)
class LayerMetadata:
    """What later deposits need to know, beside the rows."""

    type: DepositType
    id: str
    watermark: datetime
    tld: str | None
    policies: tuple[Policy, ...]  # all those in force
    had_epp_params: bool  # in this deposit or any before it
    filled: tuple[str, ...]  # "kind.field" for each field that has a value in some row
    formats: tuple[FormatName, ...]  # all that its chain may be in
    repository: str | None  # as in `Envelope`


@dataclass(frozen=True)
class Layer:
    """A layer file that has been checked, and its metadata."""

    path: Path
    facts: LayerMetadata


def layer_is_usable(layer: Path) -> bool:
    """Return whether a layer is present, intact and of this format version."""
    try:
        read_layer(layer)
    except DamagedLayer:
        return False
    return True


def write_layer(path: Path, parquet: Path, facts: LayerMetadata) -> None:
    """Write the rows in `parquet` to `path`, with their metadata and a checksum."""
    text = json.dumps(asdict(facts) | {"watermark": facts.watermark.isoformat()}).encode()
    record = text + _NUMBER.pack(len(text)) + VERSION
    make_dirs(path.parent)
    with open(parquet, "rb") as source, durable_write(path, 0o600) as out:
        footer_start, footer = _footer(source)
        crc = 0
        for chunk in _chunks(source, footer_start):
            crc = crc32(chunk, crc)
            out.write(chunk)
        out.write(record + _NUMBER.pack(crc32(record + footer, crc)) + footer)


def read_layer(path: Path) -> Layer:
    """Check a layer and read its metadata. Raises `DamagedLayer`."""
    try:
        with open(path, "rb") as file:
            data = json.loads(_checked_record(file))
    except FileNotFoundError:
        raise DamagedLayer(path, "is missing") from None
    except ValueError as error:
        raise DamagedLayer(path, str(error)) from None
    data["type"] = DepositType(data["type"])
    data["watermark"] = datetime.fromisoformat(data["watermark"])
    data["filled"], data["formats"] = tuple(data["filled"]), tuple(data["formats"])
    data["policies"] = tuple(
        Policy(**policy | {"namespaces": tuple(map(tuple, policy["namespaces"]))})
        for policy in data["policies"]
    )
    return Layer(path, LayerMetadata(**data))


def _checked_record(file: BinaryIO) -> bytes:
    footer_start, footer = _footer(file)
    crc_start = footer_start - _NUMBER.size
    length_start = crc_start - len(VERSION) - _NUMBER.size
    if _read(file, crc_start - len(VERSION), len(VERSION)) != VERSION:
        raise ValueError("is damaged, or of another version")
    crc = 0
    for chunk in _chunks(file, crc_start):
        crc = crc32(chunk, crc)
    if crc32(footer, crc) != _number(file, crc_start):
        raise ValueError("does not match its checksum")
    length = _number(file, length_start)
    return _read(file, length_start - length, length)


def _footer(file: BinaryIO) -> tuple[int, bytes]:
    size = file.seek(0, os.SEEK_END)
    if _read(file, size - 4, 4) != b"PAR1":
        raise ValueError("is cut short")
    start = size - 8 - _number(file, size - 8)
    return start, _read(file, start, size - start)


def _number(file: BinaryIO, position: int) -> int:
    return int(_NUMBER.unpack(_read(file, position, _NUMBER.size))[0])


def _read(file: BinaryIO, position: int, length: int) -> bytes:
    if position < 0:
        raise ValueError("is cut short")
    file.seek(position)
    return file.read(length)


def _chunks(file: BinaryIO, end: int) -> Iterator[bytes]:
    return (_read(file, start, min(_CHUNK_BYTES, end - start)) for start in range(0, end, _CHUNK_BYTES))
