"""Replays a chain in two passes: note what its DIFFs and INCRs delete or replace, then copy the rest."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, TypeVar

from rdexfer.model.csv_definitions import Definition
from rdexfer.model.findings import FatalFinding, Finding
from rdexfer.model.names import tld_in
from rdexfer.model.namespaces import with_prefixes
from rdexfer.model.objects import CSV, EXTENSION, HEADER, POLICY, ObjectType
from rdexfer.model.profile_objects import KEY, KeySource, ProfileType
from rdexfer.model.relations import ParentLink, check_has_key, property_columns
from rdexfer.progress import Progress
from rdexfer.reader.deposit_file import DepositFile
from rdexfer.reader.schemas import SchemaSet, load_schemas
from rdexfer.rebuild import csv_objects, xml_objects
from rdexfer.rebuild.csv_reader import Row, read_rows
from rdexfer.rebuild.csv_tables import ChainTables
from rdexfer.rebuild.csv_writer import CsvWriter
from rdexfer.rebuild.header import SPONSOR_FIELDS, Tally
from rdexfer.rebuild.loose_children import LooseChildren
from rdexfer.rebuild.tombstones import POSITIONS_PER_DEPOSIT, Batch, Tombstones, deletes_position
from rdexfer.rebuild.xml_fragments import Fragment, ReadXml
from rdexfer.rebuild.xml_objects import Element, Members, XmlObjects
from rdexfer.rebuild.xml_writer import XmlWriter
from rdexfer.text import printable

T = TypeVar("T")
MAX_GUESSES = 1000
_CHILD_ROWS = "child rows of "
_REMEMBER = "INSERT OR IGNORE INTO seen VALUES (?, ?, ?)"

# Returns the indexes of the objects in a batch that are not to be written.
Exclusion = Callable[[Batch[Any]], set[int]]


class Replay:
    """Applies a chain's DIFFs or INCR to its FULL, and writes the objects that remain.

    `schemas` and `object_keys` say what a profile's objects are, as they do for verifying. Where they leave
    that open, a `lenient` replay guesses and adds a note to `guesses`; any other raises `FatalFinding`. A
    replay without `schemas` is lenient. `tld` is for a format whose deposits do not name their TLD.

    `memory_mb` lowers the memory for the record of changes. With `exclude`, the result is a part of the
    registry, without the root's extensions and the CSV tables that belong to no object.
    """

    def __init__(
        self,
        chain: list[DepositFile],
        database: sqlite3.Connection,
        progress: Progress,
        schemas: SchemaSet | None = None,
        object_keys: Mapping[str, str] | None = None,
        lenient: bool = False,
        tld: str | None = None,
        memory_mb: int | None = None,
        exclude: Exclusion | None = None,
    ) -> None:
        self._exclude = exclude
        self._format = chain[0].outline.format
        self._lenient = lenient or schemas is None
        if schemas is None or schemas.format is not self._format:
            schemas = load_schemas(schemas.schemas if schemas else (), self._format)
        self.tally = Tally(chain[-1].envelope, schemas)
        self.header: Element | None = None  # the newest
        self.policies: list[Element] = []  # kept for the end of the file, where readers look for them
        self.extensions: dict[str, list[Element]] = {}  # of the root; by tag, from the newest that has it
        self.guesses: dict[str, None] = {}
        self._chain = chain
        self._database = database
        self._progress = progress
        tld = tld or chain[-1].envelope.tld or tld_in(chain[-1].xml.name)
        self._endings = Tombstones(database, tld, memory_mb)
        self._loose = (
            LooseChildren(self._endings, database, self._guess) if self._format.loose_children else None
        )
        # A draft's wrapper may declare its members locally, so a valid object can be of no known type.
        self._xml = XmlObjects(
            schemas, object_keys or {}, self._warn if self._format.wrapped else self._refuse
        )
        definitions = [deposit.outline.definitions for deposit in chain]
        self._tables = ChainTables(definitions, schemas, object_keys or {}, self._refuse)
        self._changed: set[str] = set()  # the profile types that a DIFF or INCR has objects or deletes of
        database.execute(
            "CREATE TABLE seen (kind, deposit, key, PRIMARY KEY (kind, deposit, key)) WITHOUT ROWID"
        )

    @property
    def is_partial(self) -> bool:
        """Whether objects are excluded, so that the header's counts are not expected to hold."""
        return self._exclude is not None

    @property
    def details(self) -> tuple[str, ...]:
        """The fields that most objects will be asked for, beside their keys."""
        return SPONSOR_FIELDS if self.tally.is_itemised or self.is_partial else ()

    def _excluded(self, batch: Batch[T]) -> set[int]:
        return self._exclude(batch) if self._exclude else set()

    def run(self, read: ReadXml, xml: XmlWriter, tables: CsvWriter) -> None:
        """Write the objects that remain, and fill in `header`, `policies`, `extensions` and `tally`."""
        # The FULL is skipped: RFC 8909 section 5.2 says that its deletes are ignored.
        for number, deposit in enumerate(self._chain[1:], 1):
            self._note_xml(number, read(deposit.xml, self._still_alive))
            self._note_csv(number, deposit)
        for number, deposit in enumerate(self._chain):
            self._copy_xml(number, read(deposit.xml, self._progress), xml, tables)
            self._copy_parents(number, deposit, tables)
        if self._loose:
            self._loose.cascade_namesakes()
        # Children come last, since a later version of a parent may decide whether they remain.
        for number, deposit in enumerate(self._chain):
            self._copy_children(number, deposit, tables)

    def _still_alive(self, _done: int) -> None:
        """Report no bytes, for a file that the second pass reads again and reports then."""
        self._progress(0)

    def _note_xml(self, number: int, fragments: Iterator[Fragment]) -> None:
        position = deletes_position(number) + 1
        for fragment in fragments:
            self._changed |= self._xml.record_deletes(fragment.root, self._endings, deletes_position(number))
            for section, members in fragment.sections:
                for batch in self._xml.batches(section, members, position):
                    self._note_objects(number, batch)
                position += len(members)

    def _note_csv(self, number: int, deposit: DepositFile) -> None:
        for definition in deposit.outline.definitions:
            if definition.deletes and (kind := self._tables.object_type(number, definition)):
                self._note_deletes(number, deposit, definition, kind)
        for _, batch in self._parent_rows(number, deposit, self._still_alive):
            self._note_objects(number, batch)
            if self._loose:
                self._loose.note_parents(batch, deleted=False)
        if self._loose:
            self._note_children(self._loose, number, deposit)

    def _note_deletes(self, number: int, deposit: DepositFile, table: Definition, kind: ObjectType) -> None:
        fields = kind.deleted_by
        if isinstance(kind, ProfileType) and not self._has_key(kind, table):
            shared = property_columns(table).keys() & kind.comparisons.keys()
            fields = (kind.field_for(shared),) if shared else ()
        for rows in read_rows(deposit.xml.parent, table, self._progress):
            deletes = csv_objects.batch(kind, table, rows, [deletes_position(number)] * len(rows))
            self._endings.delete(deletes, fields)
            if rows:
                self._changed.add(kind.name)
            if self._loose:
                self._loose.note_parents(deletes, deleted=True)

    def _has_key(self, kind: ProfileType, table: Definition) -> bool:
        try:
            check_has_key(kind, table)
        except FatalFinding as refusal:
            self._refuse(refusal.finding)
            return False
        return True

    def _note_children(self, loose: LooseChildren, number: int, deposit: DepositFile) -> None:
        for definition in deposit.outline.definitions:
            if self._tables.object_type(number, definition):
                continue
            if link := self._tables.link(number, definition):
                progress = self._progress if definition.deletes else self._still_alive
                for rows in read_rows(deposit.xml.parent, definition, progress):
                    loose.note_rows(definition, link, rows, deletes_position(number))
            elif definition.deletes:
                self._guess(f"the deletes of table {definition.name} name no parent, and were not applied")

    def _note_objects(self, number: int, batch: Batch[T]) -> None:
        if isinstance(batch.kind, ProfileType) and batch.items:
            self._changed.add(batch.kind.name)
            # The key may prove not to be unique, so objects of one deposit do not replace each other.
            batch = replace(batch, positions=[deletes_position(number)] * len(batch.items))
        self._endings.replace(batch)

    def _copy_xml(
        self, number: int, fragments: Iterator[Fragment], xml: XmlWriter, tables: CsvWriter
    ) -> None:
        position = deletes_position(number) + 1
        for fragment in fragments:
            for section, members in fragment.sections:
                left_out, objects = set[int](), 0
                for batch in self._xml.batches(section, members, position):
                    left_out.update(batch.positions[index] - position for index in self._take_objects(batch))
                    objects += len(batch.items)
                if objects < len(members):
                    left_out |= self._take_non_objects(section, members, tables)
                xml.write_members(section, members.text_without(left_out))
                position += len(members)
            extensions: dict[str, list[Element]] = {}
            for element in fragment.root.iterfind(f"{EXTENSION}/*") if self._format.wrapped else ():
                extensions.setdefault(element.tag, []).append(xml_objects.detached(element))
            if not self.is_partial:
                self.extensions |= extensions

    def _take_objects(self, batch: Batch[Any]) -> Iterable[int]:
        """Count a batch, and return the indexes of the objects that are not to be copied in their place."""
        ended = self._drop_superseded(batch)
        if batch.kind.xml_tag != POLICY:
            return ended
        self.policies += map(xml_objects.detached, _without(batch.items, ended))
        return range(len(batch.items))

    def _take_non_objects(self, section: Element, members: Members, tables: CsvWriter) -> set[int]:
        """Keep the header and the CSV definitions for later, and return their indexes among the members."""
        others = zip(members.others, section, strict=True)
        taken = {index: element for index, element in others if self._xml.type_of(element) is None}
        for element in taken.values():
            if element.tag == HEADER:
                self.header = xml_objects.detached(element)
            elif element.tag != CSV:
                tables.declare(element)
        if section.find(CSV) is not None and self._format.wrapped:
            tables.declare(section)
        return set(taken)

    def _copy_parents(self, number: int, deposit: DepositFile, tables: CsvWriter) -> None:
        links = {link for _, link in self._child_tables(number, deposit) if link}
        for definition, batch in self._parent_rows(number, deposit, self._progress):
            if isinstance(batch.kind, ProfileType):
                self._has_key(batch.kind, definition)
            ended = self._drop_superseded(batch)
            tables.append(definition, _without(batch.items, ended))
            if self._loose:
                self._loose.cascade(batch, ended)
            elif ended:
                for field in {csv_objects.link_field(link) for link in links if link.parent is batch.kind}:
                    self._cascade(number, batch.taken(sorted(ended)), field)

    def _cascade(self, number: int, parents: Batch[Row], link: str) -> None:
        """End the children of ended parents, which a delete may have named by another field than `link`."""
        values, positions = parents.column(link), _last_positions(number, parents.items)
        ended = self._endings.ended(replace(parents, positions=positions)) | self._excluded(parents)
        # Most were named by `link` itself. That ends their children already, and need not be kept twice.
        ended -= self._endings.named_later((parents.kind.xml_tag, link), values, positions)
        self._endings.add(
            (_CHILD_ROWS + parents.kind.xml_tag, link),
            ((values[index], deletes_position(number + 1)) for index in ended),
        )

    def _copy_children(self, number: int, deposit: DepositFile, tables: CsvWriter) -> None:
        for definition, link in self._child_tables(number, deposit):
            if link is None and self.is_partial:
                continue
            if link is None and number > 0:
                self._guess(f"table {definition.name} names no parent, so the rows of all deposits were kept")
            for rows in read_rows(deposit.xml.parent, definition, self._progress):
                ended: set[int] = set()
                if link and self._loose:
                    ended = self._loose.ended(definition, link, rows, _last_positions(number, rows))
                elif link:
                    batch = csv_objects.child_batch(link, definition, rows, _last_positions(number, rows))
                    ended = self._endings.ended(batch, _CHILD_ROWS + batch.kind.xml_tag)
                tables.append(definition, _without(rows, ended))

    def _child_tables(self, number: int, deposit: DepositFile) -> list[tuple[Definition, ParentLink | None]]:
        return [
            (definition, self._tables.link(number, definition))
            for definition in deposit.outline.definitions
            if not definition.deletes and self._tables.object_type(number, definition) is None
        ]

    def _parent_rows(
        self, number: int, deposit: DepositFile, progress: Progress
    ) -> Iterator[tuple[Definition, Batch[Row]]]:
        position = deletes_position(number) + POSITIONS_PER_DEPOSIT // 2  # after the XML objects
        for definition in deposit.outline.definitions:
            if not definition.deletes and (kind := self._tables.object_type(number, definition)):
                for rows in read_rows(deposit.xml.parent, definition, progress):
                    positions = range(position, position + len(rows))
                    yield definition, csv_objects.batch(kind, definition, rows, positions)
                    position += len(rows)

    def _drop_superseded(self, batch: Batch[T]) -> set[int]:
        """Return the indexes of the objects that are deleted or replaced later, and count the others."""
        kind = batch.kind
        if isinstance(kind, ProfileType):
            # A delete whose type is unknown has its namespace as its scope.
            ended = self._endings.ended(batch, kind.xml_uri)
            if batch.items and kind.name in self._changed:
                self._check_unique(kind, batch)
            if ended and kind.key_source is KeySource.GUESS:
                matched = f"its objects were matched across deposits by {kind.key_text}"
                self._guess(f"no standard defines {kind.title}; {matched}")
        else:
            ended = self._endings.ended(batch)
        ended |= self._excluded(batch)
        self.tally.add(batch, ended)
        return ended

    def _check_unique(self, kind: ProfileType, batch: Batch[T]) -> None:
        deposit = batch.positions[0] // POSITIONS_PER_DEPOSIT
        keys = [(kind.name, deposit, key) for key in batch.column(KEY) if key]
        if keys and self._database.executemany(_REMEMBER, keys).rowcount < len(keys):
            self._refuse(kind.repeated_key_finding())

    def _refuse(self, finding: Finding) -> None:
        if not self._lenient:
            raise FatalFinding(finding)
        self._warn(finding)

    def _warn(self, finding: Finding) -> None:
        self._guess(f"{finding.object}: {finding.message}")

    def _guess(self, note: str) -> None:
        note = printable(with_prefixes(note))
        if len(self.guesses) >= MAX_GUESSES and note not in self.guesses:
            note = f"there are more than {MAX_GUESSES:,} such warnings, and the rest are not listed"
        self.guesses[note] = None


def _last_positions(number: int, rows: list[Row]) -> list[int]:
    """Return positions that only a later deposit comes after."""
    return [deletes_position(number + 1) - 1] * len(rows)


def _without(items: list[T], ended: set[int]) -> list[T]:
    kept = bytearray(b"\1") * len(items)
    for index in ended:
        kept[index] = 0
    return list(compress(items, kept))
