"""Writes the rebuilt deposit's XML: the envelope of a FULL around objects from any deposit."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import BinaryIO

from lxml import etree

from rdexfer.model.formats.draft_2011 import ID_PREFIX
from rdexfer.model.namespaces import local_name, tag
from rdexfer.model.objects import CONTENTS, DEPOSIT, EXTENSION
from rdexfer.reader.manifest import Manifest

Element = etree._Element
_TAG_NAME = re.compile(rb"<[^\s/>]+")


def serialize(element: Element) -> bytes:
    """Return `element` with every namespace in scope declared, since an `xsi:type` may use any."""
    return etree.tostring(element, encoding="utf-8", with_tail=False)


def member_texts(section: Element) -> list[bytes]:
    """Return each child of `section` as a line or more of text, which relies on the section's namespaces.

    Text between the children is dropped. The section must have no comments, and is left with some.
    """
    if len(section) == 0:
        return []
    for child in list(section):
        child.tail = "\n"
        child.addprevious(etree.Comment(""))
    whole = serialize(section)
    return whole[: whole.rindex(b"<")].split(b"<!---->")[1:]


def parse_members(section: Element, text: bytes) -> Element:
    """Return an element like `section`, whose children are the members in `text`."""
    start_tag, end_tag = _tags(serialize(section))
    return etree.fromstring(b"".join((start_tag, text, end_tag)))


def _tags(element: bytes) -> tuple[bytes, bytes]:
    """Return the start tag and the end tag of a serialized element, even an empty one."""
    # libxml2 escapes ">" in attribute values, so the first one ends the start tag.
    start_tag = element[: element.index(b">")].removesuffix(b"/")
    return start_tag + b">", b"</%s>" % start_tag[1:].split(maxsplit=1)[0]


class XmlWriter:
    """Writes a FULL deposit, object by object.

    Unless `open` is called first, the root takes the namespaces around the first object, so that the FULL's
    are copied as they are.
    """

    def __init__(self, out: BinaryIO, last: Manifest, menu: Collection[str]) -> None:
        self._out = out
        self._last = last
        self._menu = menu
        self._namespaces: dict[str | None, str] = {}
        self._closing = b""
        self._wrapper = b"", b""  # the start and end tags of the one that is open

    def write_children(self, section: Element) -> None:
        """Write the members of a <contents> element, or of a wrapper."""
        self.write_members(section, b"".join(member_texts(section)))

    def write_members(self, section: Element, text: bytes) -> None:
        """Write members of a <contents> element or of a wrapper. `text` relies on its namespaces."""
        if not text:
            return
        if section.tag != CONTENTS:
            # A wrapper's fragments are joined, since many wrappers are slow to read.
            start_tag, end_tag = _tags(self._standalone(section))
            self._enter(start_tag, end_tag + b"\n")
            self._out.write(text)
            return
        namespaces = section.nsmap
        if not self._closing:
            self.open(namespaces)
        if namespaces.items() <= self._namespaces.items() and namespaces.get(None) == self._default:
            self.write_markup(text)
        else:
            for element in parse_members(section, text):
                self.write(element)

    def write(self, element: Element) -> None:
        """Write one element, with the namespaces that it has in scope."""
        text = self._standalone(element)
        self._enter(b"", b"")
        self._out.write(text + b"\n")

    def write_markup(self, objects: bytes) -> None:
        """Write objects that use only the prefixes which were given to `open`."""
        self._enter(b"", b"")
        self._out.write(objects)

    def _enter(self, start_tag: bytes, end_tag: bytes) -> None:
        if (start_tag, end_tag) != self._wrapper:
            self._out.write(self._wrapper[1] + start_tag)
            self._wrapper = start_tag, end_tag

    def _standalone(self, element: Element) -> bytes:
        if not self._closing:
            self.open(element.nsmap)
        text = serialize(element)
        if self._default and None not in element.nsmap:
            text = _TAG_NAME.sub(rb'\g<0> xmlns=""', text, count=1)  # else the root's default would apply
        return text

    def close(self, extensions: Iterable[Element]) -> None:
        """End the contents, and write the root's `extensions` and its end tag."""
        if not self._closing:
            self.open({})
        self._enter(b"", b"")
        end_of_contents, end_of_deposit = self._closing.split(b">", 1)
        self._out.write(end_of_contents + b">")
        if extensions := list(extensions):
            name = (
                end_of_contents.removeprefix(b"</").removesuffix(b"contents") + local_name(EXTENSION).encode()
            )
            self._out.write(b"\n<%s>" % name)
            for element in extensions:
                self.write(element)
            self._out.write(b"</%s>" % name)
        self._out.write(end_of_deposit)

    @property
    def _default(self) -> str | None:
        return self._namespaces.get(None)

    def open(self, namespaces: Mapping[str | None, str] | Mapping[str, str]) -> None:
        """Write the envelope up to the first object, with `namespaces` declared on the root."""
        declared = {prefix: uri for prefix, uri in namespaces.items() if uri}
        id_ = self._last.envelope.id
        if prefix := ID_PREFIX.match(id_):
            id_ = f"FULL-{id_[prefix.end() :]}"
        root = etree.Element(DEPOSIT, {"type": "FULL", "id": id_}, declared)  # type: ignore[arg-type]
        etree.SubElement(root, tag("rde:watermark")).text = self._last.written_watermark
        if self._menu or self._last.format.has_header:
            menu = etree.SubElement(root, tag("rde:rdeMenu"))
            etree.SubElement(menu, tag("rde:version")).text = "1.0"
            for uri in self._menu:
                etree.SubElement(menu, tag("rde:objURI")).text = uri
        contents = etree.SubElement(root, CONTENTS)
        etree.indent(root, space="")
        contents.append(etree.Comment("objects"))
        opening, self._closing = serialize(root).split(b"<!--objects-->")
        self._namespaces = root.nsmap
        self._out.write(b'<?xml version="1.0" encoding="UTF-8"?>\n' + opening + b"\n")
        self._closing += b"\n"
