"""Reads a deposit's envelope without its objects, by parsing only the fragments that can hold a part."""

import ctypes
import os
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath

from lxml import etree

from rdexfer.model import codes
from rdexfer.model.csv_definitions import CsvFile, Definition, read_definition
from rdexfer.model.envelope import Count, DepositType, Envelope, FormatName, normal_name, parse_date_time
from rdexfer.model.findings import FatalFinding
from rdexfer.model.formats import FORMATS, Format
from rdexfer.model.formats.recognition import FormatMarker, deciding, markers_in, recognise
from rdexfer.model.names import MAX_REVISION
from rdexfer.model.namespaces import tag, token
from rdexfer.model.objects import CONTENTS, CSV, CSV_DELETE, HEADER, POLICY
from rdexfer.model.policy import Policy, read_policy
from rdexfer.progress import Progress, no_progress
from rdexfer.reader.compressed import BadCompression, ExportFile, compression_of
from rdexfer.reader.xml_boundaries import NotADeposit, Unfinished
from rdexfer.reader.xml_split import XmlFragment, split_xml

__all__ = ["Manifest", "NotADeposit", "Unfinished", "read_envelope", "read_manifest"]

MAX_CSV_FILES = 10_000
MAX_NAME_CHARACTERS = 255  # eppcom:labelType

_INTEGER = re.compile(r"[+-]?0*[0-9]{1,19}")
# The C library's search is vectorised, and several times faster than bytes.find for a short name.
_strstr = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p, ctypes.c_char_p)(("strstr", ctypes.CDLL(None)))


@dataclass(frozen=True)
class Manifest:
    """The envelope, and what else a reader needs before the first object."""

    envelope: Envelope
    written_watermark: str
    written_tld: str | None
    menu: tuple[str, ...]
    definitions: tuple[Definition, ...]
    likely_policies: tuple[Policy, ...]  # those near the file's ends; others may be between objects
    formats: tuple[FormatName, ...]  # all that it may be in; the envelope has the first
    sign: FormatMarker | None  # what shows its format, whichever it is read in
    xml: Path
    xml_bytes: int  # about how long the XML is, decompressed

    @property
    def format(self) -> Format:
        return FORMATS[self.envelope.format]

    @property
    def misread(self) -> str | None:
        """Return why the deposit cannot be in the format that the caller named, or None if it can."""
        if self.sign is None or self.sign.format in self.formats:
            return None
        found = f"it has {self.sign.what}, as in {self.sign.format}"
        return f"the deposit is to be read in the format {self.envelope.format}, but {found}"

    def in_chain(self, formats: Collection[FormatName]) -> "Manifest":
        """Return this manifest with its possible formats narrowed to `formats`, those of its chain."""
        shared = tuple(name for name in self.formats if name in formats) or self.formats
        return replace(self, formats=shared, envelope=replace(self.envelope, format=shared[0]))


def read_envelope(xml: Path, progress: Progress = no_progress, format: FormatName | None = None) -> Envelope:
    """Read the envelope, unvalidated. Raises `Unfinished`, `NotADeposit` or another `FatalFinding`."""
    return read_manifest(xml, progress, format).envelope


def read_manifest(xml: Path, progress: Progress = no_progress, format: FormatName | None = None) -> Manifest:
    """Read the manifest of `xml`. Without a `format`, that is recognised from the deposit."""
    try:
        return _manifest(xml, _read_parts(xml, progress), format)
    except FatalFinding as fatal:
        if compression_of(xml) and not isinstance(fatal, BadCompression | Unfinished):
            # Damaged data may decompress to wrong XML long before a checksum fails. This raises if one does.
            ExportFile.of_xml(xml).plain_size(progress)
        raise


def _read_parts(xml: Path, progress: Progress) -> "_Parts":
    parts = _search(xml, (b"files",), progress)
    sign = deciding(parts.markers)
    if parts.header is None and parts.fragments > 2 and (sign is None or FORMATS[sign.format].has_header):
        # Searching costs time, and the header is nearly always at one end.
        parts = _search(xml, (b"files", b"header"), lambda _done: progress(0))
    return parts


@dataclass
class _Parts:
    """What the fragments parsed so far have shown."""

    fragments: int = 0
    xml_bytes: int = 0
    root: etree._Element | None = None
    header: etree._Element | None = None
    definitions: list[Definition] = field(default_factory=list)
    files: int = 0
    policies: dict[Policy, None] = field(default_factory=dict)
    markers: set[FormatMarker] = field(default_factory=set)

    def take(self, fragment: XmlFragment) -> None:
        root = fragment.parse()
        if fragment.first:
            self.root = root
        if self.header is None:
            self.markers |= markers_in(root)
            self.header = root.find(f"{CONTENTS}/{HEADER}")
        if fragment.first or fragment.last:
            self.policies |= dict.fromkeys(map(read_policy, root.iterfind(f"{CONTENTS}/{POLICY}")))
        for element in root.iter(CSV, CSV_DELETE):
            self.definitions.append(read_definition(element))
            self.files += len(self.definitions[-1].files) or 1
        if self.files > MAX_CSV_FILES:
            message = f"the deposit names more than {MAX_CSV_FILES} CSV files"
            raise FatalFinding(codes.CONTENT_LIMIT_EXCEEDED.finding(message, file=fragment.file))


def _search(xml: Path, names: tuple[bytes, ...], progress: Progress) -> _Parts:
    """Parse the first and last fragments, and each that has a tag with one of the local `names`."""

    def attempt(parts: _Parts, exact_from: int | None) -> _Parts:
        for fragment in split_xml(xml, exact_from=exact_from, count_lines=exact_from is not None):
            if fragment.first or fragment.last or any(_has_tag(fragment.data, name) for name in names):
                parts.take(fragment)
            parts.fragments += 1
            parts.xml_bytes += len(fragment.data)
            progress(fragment.size if exact_from is None else 0)
        return parts

    quick = _Parts()
    try:
        return attempt(quick, None)
    except FatalFinding as fatal:
        if isinstance(fatal, BadCompression):
            raise
    try:
        return attempt(_Parts(), quick.fragments)
    except FatalFinding as fatal:
        if isinstance(fatal, Unfinished) or quick.fragments == 0:
            raise
    # The fragment that failed may have started at a wrong guess, since those before it were not parsed.
    return attempt(_Parts(), 0)


def _has_tag(data: bytes, name: bytes) -> bool:
    """Return whether `data` may have such an element. It misses none: XML cannot escape a name."""
    # strstr stops at a NUL, which the parser will refuse.
    if b"\0" in data:
        return True
    return bool(_strstr(data, name) and (_strstr(data, b":" + name) or _strstr(data, b"<" + name)))


def _manifest(xml: Path, parts: _Parts, format: FormatName | None) -> Manifest:
    root, header = parts.root, parts.header
    assert root is not None, "the first fragment is always parsed"

    def unreadable(message: str) -> FatalFinding:
        return FatalFinding(codes.SCHEMA_VALIDATION_ERROR.finding(message, object="deposit", file=xml.name))

    type_, id_, resend = token(root.get("type")), token(root.get("id")), root.get("resend")
    written_watermark = token(root.findtext(tag("rde:watermark")))
    if type_ not in tuple(DepositType):
        raise unreadable(f"the type is {type_[:40]!r}, expected FULL, DIFF or INCR")
    if not id_:
        raise unreadable("the deposit has no id")
    if resend is not None and not (
        _INTEGER.fullmatch(token(resend)[:64]) and 0 <= _number(resend) <= MAX_REVISION
    ):
        raise unreadable(f"resend is {resend[:40]!r}, expected a number from 0 to {MAX_REVISION}")
    if not written_watermark:
        raise unreadable("the deposit has no watermark")
    if (watermark := parse_date_time(written_watermark)) is None:
        raise unreadable(f"the watermark {written_watermark[:40]!r} is a date not in RFC 3339 form")

    written_tld = None if header is None else token(header.findtext(tag("rdeHeader:tld"))) or None
    files = dict.fromkeys(file.reference for definition in parts.definitions for file in definition.files)
    for reference in files:
        _check_reference(xml, reference)
    sign = deciding(parts.markers)
    formats = (format,) if format else recognise(root, sign, has_csv=bool(parts.definitions))
    envelope = Envelope(
        type=DepositType(type_),
        id=id_,
        prev_id=token(root.get("prevId")) or None,
        resend=None if resend is None else _number(resend),
        watermark=watermark,
        tld=_name(written_tld),
        counts=() if header is None else _counts(header),
        csv_files=tuple(files),
        format=formats[0],
        repository=None if header is None else _repository(header),
    )
    menu = tuple(token(uri.text) for uri in root.iterfind(f"{tag('rde:rdeMenu')}/{tag('rde:objURI')}"))
    definitions = tuple(
        replace(each, files=tuple(_as_stored(xml, file) for file in each.files)).in_format(
            FORMATS[formats[0]]
        )
        for each in parts.definitions
    )
    policies = tuple(parts.policies)
    return Manifest(
        envelope,
        written_watermark,
        written_tld,
        menu,
        definitions,
        policies,
        formats,
        sign,
        xml,
        parts.xml_bytes,
    )


def _as_stored(xml: Path, file: CsvFile) -> CsvFile:
    """Return `file` with the suffix that it has got if it was compressed along with the XML."""
    stored = ExportFile.of_csv(xml, file.reference)
    if stored.compression is None:
        return file
    _check_reference(xml, file.reference + stored.path.suffix)
    return file if file.compression else replace(file, compressed_later=stored.path.suffix)


def _repository(header: etree._Element) -> str | None:
    """Return the type and identifier of the repository, in the form in which two are compared."""
    for name in ("tld", "registrar", "ppsp", "reseller"):
        identifier = token(header.findtext(tag(f"rdeHeader:{name}")))[:MAX_NAME_CHARACTERS]
        if name == "tld":
            identifier = normal_name(identifier)
        elif name == "registrar":  # a positiveInteger
            identifier = identifier.lstrip("+0")
        if identifier:
            return f"{name} {identifier}"
    return None


def _counts(header: etree._Element) -> tuple[Count, ...]:
    """Return the header's counts. One that is not a number is left to schema validation."""
    return tuple(
        Count(
            token(count.get("uri")),
            _number(text),
            _name(count.get("rcdn")),
            token(count.get("registrarId")) or None,
        )
        for count in header.iterfind(tag("rdeHeader:count"))
        if _INTEGER.fullmatch(text := token(count.text)[:64])
    )


def _number(text: str) -> int:
    return int(token(text)[:64])


def _name(written: str | None) -> str | None:
    return normal_name(token(written)[:MAX_NAME_CHARACTERS]) or None


def _check_reference(xml: Path, reference: str) -> None:
    """Reject a CSV file name that is not a usable path inside the deposit's folder."""
    path, folder = PurePosixPath(reference), os.path.realpath(xml.parent)
    if not path.parts:
        cause = "names no file"
    elif len(reference.encode()) > 1024 or any(len(part.encode()) > 255 for part in path.parts):
        cause = "is too long for a file name"
    elif path.is_absolute() or ".." in path.parts:
        cause = "leaves the deposit's folder"
    elif not Path(os.path.realpath(xml.parent / path)).is_relative_to(folder):
        cause = "leaves the deposit's folder by a symbolic link"
    else:
        return
    message = f"the CSV reference {reference[:300]!r} {cause}"
    raise FatalFinding(codes.UNSAFE_CSV_REFERENCE.finding(message, file=xml.name))
