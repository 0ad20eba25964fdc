"""Writes the rebuilt deposit's XML: the envelope of a FULL around objects from any deposit."""

import re
from collections.abc import Iterable
from typing import BinaryIO

from lxml import etree

from rdexfer.deposit.kinds import CONTENTS, DEPOSIT
from rdexfer.deposit.namespaces import tag
from rdexfer.deposit.survey import Outline

Element = etree._Element
_TAG_NAME = re.compile(rb"<[^\s/>]+")


def serialize(element: Element) -> bytes:
    """With every namespace in scope declared, since values such as `xsi:type` may use any."""
    return etree.tostring(element, encoding="utf-8", with_tail=False)


class XmlWriter:
    """The root takes the namespaces around the first object, so that the FULL's are copied as they are."""

    def __init__(self, out: BinaryIO, last: Outline, menu: Iterable[str]) -> None:
        self._out = out
        self._last = last
        self._menu = menu
        self._namespaces: dict[str | None, str] = {}
        self._closing = b""

    def write_children(self, contents: Element) -> None:
        if len(contents) == 0:
            return
        if not self._closing:
            self._open(contents.nsmap)
        namespaces = contents.nsmap
        if namespaces.items() <= self._namespaces.items() and namespaces.get(None) == self._default:
            whole = serialize(contents)
            # libxml2 escapes ">" in attribute values, so the first one ends the start tag.
            self._out.write(memoryview(whole)[whole.index(b">") + 1 : whole.rindex(b"<")])
        else:
            for element in contents:
                self.write(element)

    def write(self, element: Element) -> None:
        if not self._closing:
            self._open(element.nsmap)
        text = serialize(element)
        if self._default and None not in element.nsmap:
            text = _TAG_NAME.sub(rb'\g<0> xmlns=""', text, count=1)  # or it would fall into ours
        self._out.write(text + b"\n")

    def close(self) -> None:
        if not self._closing:
            self._open({})
        self._out.write(self._closing)

    @property
    def _default(self) -> str | None:
        return self._namespaces.get(None)

    def _open(self, namespaces: dict[str | None, str]) -> None:
        declared = {prefix: uri for prefix, uri in namespaces.items() if uri}
        root = etree.Element(DEPOSIT, {"type": "FULL", "id": self._last.envelope.id}, declared)  # type: ignore[arg-type]
        etree.SubElement(root, tag("rde:watermark")).text = self._last.written_watermark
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
