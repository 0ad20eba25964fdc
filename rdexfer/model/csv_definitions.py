"""CSV file definitions (RFC 9022 section 4.6.2), as a deposit writes them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from lxml import etree

from rdexfer.model.formats import RFC, Format
from rdexfer.model.namespaces import URIS, tag, token, uri_of, with_prefixes
from rdexfer.model.objects import DELETES, ObjectType


@dataclass(frozen=True)
class CsvFile:
    """One file that a definition names, and how it is stored."""

    reference: str  # relative to the deposit's folder
    compression: str | None = None
    encoding: str = "UTF-8"
    cksum: str | None = None
    cksum_alg: str | None = None  # CRC32 when absent
    posix_cksum: bool = False  # `cksum` is "CRC size", as the command of that name gives it
    compressed_later: str = ""  # the suffix that it got if it was compressed along with the deposit's XML

    @property
    def stored_name(self) -> str:
        """The file's path in the deposit's folder."""
        return self.reference + self.compressed_later


@dataclass(frozen=True)
class CsvField:
    """One column. What is None here has the default that the field's schema gives."""

    tag: str
    type: str | None = None  # in lxml's form, where its prefix is known
    is_required: bool | None = None
    parent: bool | None = None
    attributes: tuple[tuple[str, str], ...] = ()  # all of them, as written

    def __str__(self) -> str:
        details = "".join(f" {name}={value}" for name, value in self.attributes if name in ("name", "index"))
        return with_prefixes(self.tag) + details


@dataclass(frozen=True)
class Definition:
    """The fields and the files of one CSV table."""

    name: str
    uri: str  # the namespace of the element around it, such as csvDomain's
    deletes: bool
    sep: str
    fields: tuple[CsvField, ...]
    files: tuple[CsvFile, ...]
    format: Format = RFC

    @property
    def kind(self) -> ObjectType | None:
        """The object type of its namespace, or None for a namespace that a profile adds."""
        return next((kind for kind in self.format.kinds if kind.csv_uri == self.uri), None)

    @property
    def label(self) -> str:
        """The name by which findings refer to this definition."""
        return f"CSV definition {self.name}" + (" (deletes)" if self.deletes else "")

    def column(self, field_tag: str | None) -> int | None:
        """Return the first column whose field has this tag, or None."""
        return next((index for index, field in enumerate(self.fields) if field.tag == field_tag), None)

    def in_format(self, format: Format) -> "Definition":
        """Return this definition as `format` reads it.

        A draft's <csvDelete> has no wrapper to show its object type, so there the table's name decides.
        """
        named = (kind.csv_uri for kind in format.kinds if format.loose_children and kind.table(self.name))
        uri = next(named, None) if self.uri in URIS.values() else None
        files = tuple(replace(file, posix_cksum=format.posix_cksum) for file in self.files)
        return replace(self, uri=uri or self.uri, files=files, format=format)


def read_definition(csv: etree._Element) -> Definition:
    """Read an `<rdeCsv:csv>` or `<rdeCsv:csvDelete>` element that is still in its deposit."""
    ancestors = [element.tag for element in csv.iterancestors()]
    return Definition(
        name=token(csv.get("name")),
        uri=uri_of(ancestors[0]),
        deletes=DELETES in ancestors,
        sep=csv.get("sep", _sep_element(csv)),
        fields=tuple(map(_read_field, csv.iterfind(f"{tag('rdeCsv:fields')}/*"))),
        files=tuple(map(_read_file, csv.iterfind(f"{tag('rdeCsv:files')}/{tag('rdeCsv:file')}"))),
    )


def type_name(written: str, namespaces: Mapping[str | None, str]) -> str:
    """Resolve a field's `type`. The RFC's schemas write `eppcom\\:roidType`, and built-in types bare."""
    prefix, _, local = token(written).replace("\\:", ":").rpartition(":")
    uri = (namespaces.get(prefix) or URIS.get(prefix)) if prefix else URIS["xs"]
    return f"{{{uri}}}{local}" if uri else f"{prefix}:{local}"


def boolean(written: str | None) -> bool | None:
    """Parse an `xs:boolean`. Return None for an absent attribute."""
    return None if written is None else token(written) in ("true", "1")


def _sep_element(csv: etree._Element) -> str:
    """Return the separator in a draft's <sep> element, or a comma if there is none.

    A lone tab or space is kept, although the element's type would collapse it to nothing.
    """
    written = csv.findtext(tag("rdeCsv:sep"), "")
    return written if written in ("\t", " ") else token(written) or ","


def _read_field(field: etree._Element) -> CsvField:
    written_type = field.get("type")
    return CsvField(
        tag=field.tag,
        type=None if written_type is None else type_name(written_type, field.nsmap),
        is_required=boolean(field.get("isRequired")),
        parent=boolean(field.get("parent")),
        attributes=tuple((str(name), str(value)) for name, value in field.items()),
    )


def _read_file(file: etree._Element) -> CsvFile:
    return CsvFile(
        reference=token(file.text),
        compression=token(file.get("compression")) or None,
        encoding=token(file.get("encoding")) or "UTF-8",
        cksum=None if file.get("cksum") is None else token(file.get("cksum")),
        cksum_alg=token(file.get("cksumAlg")) or None,
    )
