"""Replays a chain in two passes: note what its DIFFs and INCRs end, then copy all that is left."""

import sqlite3
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import compress
from typing import TypeVar

from rdexfer.model.csv_definitions import Definition
from rdexfer.model.namespaces import with_prefixes
from rdexfer.model.objects import CSV, EXTENSION, HEADER, POLICY, ObjectType
from rdexfer.progress import Progress
from rdexfer.reader.schemas import SchemaSet
from rdexfer.rebuild import csv_objects, xml_objects
from rdexfer.rebuild.chain import DepositFile
from rdexfer.rebuild.csv_objects import Relations
from rdexfer.rebuild.csv_reader import Row, read_rows
from rdexfer.rebuild.csv_writer import CsvWriter
from rdexfer.rebuild.header import Tally
from rdexfer.rebuild.loose_children import LooseChildren
from rdexfer.rebuild.tombstones import POSITIONS_PER_DEPOSIT, Batch, Tombstones, deletes_position
from rdexfer.rebuild.xml_objects import WHOLE, Element
from rdexfer.rebuild.xml_writer import XmlWriter
from rdexfer.text import printable

T = TypeVar("T")
_CHILD_ROWS = "child rows of "


class Replay:
    def __init__(
        self,
        chain: list[DepositFile],
        database: sqlite3.Connection,
        progress: Progress,
        schemas: SchemaSet | None = None,
        object_keys: Mapping[str, str] | None = None,
        lenient: bool = False,
    ) -> None:
        self._schemas, self._object_keys, self._lenient = schemas, object_keys or {}, lenient
        self.tally = Tally(chain[-1].envelope)
        self.header: Element | None = None  # the newest
        self.policies: list[Element] = []  # kept for the end of the file, where readers look for them
        self.extensions: dict[str, list[Element]] = {}  # of the root; by tag, from the newest that has it
        self.guesses: dict[str, None] = {}
        self._chain = chain
        self._format = chain[0].outline.format
        self._endings = Tombstones(database)
        self._loose = (
            LooseChildren(self._endings, database, self._guess) if self._format.loose_children else None
        )
        self._progress = progress
        self._relations = Relations(
            (each for deposit in chain for each in deposit.outline.definitions), self._format
        )

    def run(self, xml: XmlWriter, tables: CsvWriter) -> None:
        # The FULL ends nothing: RFC 8909 section 5.2 has its deletes ignored.
        for number, deposit in enumerate(self._chain[1:], 1):
            self._note_xml(number, deposit)
            self._note_csv(number, deposit)
        for number, deposit in enumerate(self._chain):
            self._copy_xml(number, deposit, xml, tables)
            self._copy_parents(number, deposit, tables)
        # Only now, since a loose child's fate may hang on a later version of its parent.
        for number, deposit in enumerate(self._chain):
            self._copy_children(number, deposit, tables)

    def _still_alive(self, _done: int) -> None:
        """For a file that the second pass reads again, so that each byte is reported once."""
        self._progress(0)

    def _note_xml(self, number: int, deposit: DepositFile) -> None:
        position = deletes_position(number) + 1
        for root in xml_objects.roots(deposit.xml, self._still_alive):
            xml_objects.record_deletes(root, self._endings, deletes_position(number))
            for contents in xml_objects.sections(root, self._format):
                for batch in xml_objects.batches(contents, position):
                    self._note_objects(number, batch)
                position += len(contents)

    def _note_csv(self, number: int, deposit: DepositFile) -> None:
        for definition in deposit.outline.definitions:
            if definition.deletes and (kind := self._relations.parent_kind(definition)):
                for rows in read_rows(deposit.xml.parent, definition, self._progress):
                    positions = [deletes_position(number)] * len(rows)
                    deletes = csv_objects.batch(kind, definition, rows, positions)
                    self._endings.delete(deletes)
                    if self._loose:
                        self._loose.note_parents(deletes, deleted=True)
        for _, batch in self._parent_rows(number, deposit, self._still_alive):
            self._note_objects(number, batch)
            if self._loose:
                self._loose.note_parents(batch, deleted=False)
        if self._loose:
            self._note_children(self._loose, number, deposit)

    def _note_children(self, loose: LooseChildren, number: int, deposit: DepositFile) -> None:
        for definition in deposit.outline.definitions:
            if self._relations.parent_kind(definition):
                continue
            if link := self._relations.link(definition):
                progress = self._progress if definition.deletes else self._still_alive
                for rows in read_rows(deposit.xml.parent, definition, progress):
                    loose.note_rows(definition, link, rows, deletes_position(number))
            elif definition.deletes:
                self._guess(f"the deletes of table {definition.name} name no parent, and were not applied")

    def _note_objects(self, number: int, batch: Batch[T]) -> None:
        if not xml_objects.is_standard(batch.kind):
            # A guessed key may not be unique, so objects of one deposit do not replace each other.
            batch = replace(batch, positions=[deletes_position(number)] * len(batch.items))
        self._endings.replace(batch)

    def _copy_xml(self, number: int, deposit: DepositFile, xml: XmlWriter, tables: CsvWriter) -> None:
        position = deletes_position(number) + 1
        for root in xml_objects.roots(deposit.xml, self._progress):
            for contents in xml_objects.sections(root, self._format):
                left_out, objects = [], 0
                for batch in xml_objects.batches(contents, position):
                    left_out += self._take_objects(batch)
                    objects += len(batch.items)
                size = len(contents)
                position += size
                if objects < size:
                    left_out += self._take_non_objects(contents, tables)
                for element in left_out:
                    contents.remove(element)
                xml.write_children(contents)
            extensions: dict[str, list[Element]] = {}
            for element in root.iterfind(f"{EXTENSION}/*") if self._format.wrapped else ():
                extensions.setdefault(element.tag, []).append(xml_objects.detached(element))
            self.extensions |= extensions

    def _take_objects(self, batch: Batch[Element]) -> list[Element]:
        """Those that are not to be copied where they stand."""
        ended = self._sift(batch)
        if batch.kind.xml_tag != POLICY:
            return [batch.items[index] for index in ended]
        self.policies += map(xml_objects.detached, _without(batch.items, ended))
        return batch.items

    def _take_non_objects(self, contents: Element, tables: CsvWriter) -> list[Element]:
        taken = [element for element in contents if xml_objects.kind_of(element) is None]
        for element in taken:
            if element.tag == HEADER:
                self.header = xml_objects.detached(element)
            elif element.tag != CSV:
                tables.declare(element)
        if contents.find(CSV) is not None and self._format.wrapped:
            tables.declare(contents)
        return taken

    def _copy_parents(self, number: int, deposit: DepositFile, tables: CsvWriter) -> None:
        links = {link for _, link in self._child_tables(deposit) if link}
        for definition, batch in self._parent_rows(number, deposit, self._progress):
            ended = self._sift(batch, counted=self._relations.is_counted(batch.kind))
            tables.append(definition, _without(batch.items, ended))
            if self._loose:
                self._loose.cascade(batch, ended)
                continue
            for kind, field in links:
                if ended and kind is batch.kind:
                    self._cascade(number, batch, field.name)

    def _cascade(self, number: int, parents: Batch[Row], link: str) -> None:
        """End the children of ended parents, which a delete may have named by another field than `link`."""
        ended = self._endings.ended(replace(parents, positions=_last_positions(number, parents.items)))
        values = parents.column(link)
        self._endings.add(
            (_CHILD_ROWS + parents.kind.xml_tag, link),
            ((values[index], deletes_position(number + 1)) for index in ended),
        )

    def _copy_children(self, number: int, deposit: DepositFile, tables: CsvWriter) -> None:
        for definition, link in self._child_tables(deposit):
            if link is None and number > 0:
                self._guess(f"table {definition.name} names no parent, so the rows of all deposits were kept")
            for rows in read_rows(deposit.xml.parent, definition, self._progress):
                ended: set[int] = set()
                if link and self._loose:
                    ended = self._loose.ended(definition, link, rows, _last_positions(number, rows))
                elif link:
                    kind, field = link
                    batch = csv_objects.batch(kind, definition, rows, _last_positions(number, rows), field)
                    ended = self._endings.ended(batch, _CHILD_ROWS + kind.xml_tag)
                tables.append(definition, _without(rows, ended))

    def _child_tables(self, deposit: DepositFile) -> list[tuple[Definition, csv_objects.Link | None]]:
        return [
            (definition, self._relations.link(definition))
            for definition in deposit.outline.definitions
            if not definition.deletes and self._relations.parent_kind(definition) is None
        ]

    def _parent_rows(
        self, number: int, deposit: DepositFile, progress: Progress
    ) -> Iterator[tuple[Definition, Batch[Row]]]:
        position = deletes_position(number) + POSITIONS_PER_DEPOSIT // 2  # after the XML objects
        for definition in deposit.outline.definitions:
            if not definition.deletes and (kind := self._relations.parent_kind(definition)):
                for rows in read_rows(deposit.xml.parent, definition, progress):
                    positions = range(position, position + len(rows))
                    yield definition, csv_objects.batch(kind, definition, rows, positions)
                    position += len(rows)

    def _sift(self, batch: Batch[T], counted: bool = True) -> set[int]:
        """The indexes of the objects that are ended. The others are counted."""
        ended = self._endings.ended(batch)
        if counted:
            self.tally.add(batch, ended)
        if ended and not xml_objects.is_standard(batch.kind):
            self._guess(_matched_by(batch.kind))
        return ended

    def _guess(self, note: str) -> None:
        self.guesses[printable(with_prefixes(note))] = None


def _matched_by(kind: ObjectType) -> str:
    key = "their whole content" if kind.key == (WHOLE,) else kind.key[0]
    return f"no standard defines {kind.name}; its objects were matched across deposits by {key}"


def _last_positions(number: int, rows: list[Row]) -> list[int]:
    """Positions that only a later deposit comes after."""
    return [deletes_position(number + 1) - 1] * len(rows)


def _without(items: list[T], ended: set[int]) -> list[T]:
    kept = bytearray(b"\1") * len(items)
    for index in ended:
        kept[index] = 0
    return list(compress(items, kept))
