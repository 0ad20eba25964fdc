"""Applies the value rules to objects of the XML model.

Every property that is read takes time, and most deposits give no cause to look at statuses or postal
addresses. So those details are read only once a fragment has shown a sign that they matter.
"""

import re
from collections.abc import Iterator, Mapping
from itertools import filterfalse

from rdexfer.model import codes
from rdexfer.model.findings import Findings
from rdexfer.model.formats import Format
from rdexfer.model.objects import CONTACT, REGISTRAR, Property
from rdexfer.model.value_rules import REPEATED_POSTAL_TYPE, value_rules
from rdexfer.reader.batches import ObjectBatch
from rdexfer.reader.records import Selection
from rdexfer.reader.xml_batches import ParsedFragment
from rdexfer.verify.batch_rules import ExtraRules, Fault, add_faults, faults_of, with_repeats

# The table of properties has a registrar's two addresses side by side, so it cannot show a repeated type.
_REGISTRAR_POSTAL_TYPE = Property("postalType", "rdeRegistrar:postalInfo/@type", None, many=True)
_POSTAL_TYPE_ROWS = {CONTACT.name: "contactPostal", REGISTRAR.name: "postalType"}

# A postalInfo that is not plainly "loc", and has before its end a character outside US-ASCII, a character
# reference, or a comment or the like that could hide that end. The group is that sign. It is optional,
# so that the search goes on from where it stopped and reads no text twice.
_MAYBE_NOT_ASCII = re.compile(
    r"""postalInfo\s++(?!type=["']loc["'])(?:[\0-%'-;=-\x7f]++|&(?!#)|<(?![!?]|/(?:[\w.-]++:)?postalInfo))*"""
    r"([^\0-\x7f]|&#|<[!?])?"
)


class XmlValueChecks:
    """The value rules for one deposit, without those that `extra` replaces."""

    def __init__(self, format: Format, is_thin: bool, extra: ExtraRules | None) -> None:
        self._format = format
        self._rules = [
            rule
            for rule in value_rules(format, is_thin=is_thin)
            if not (extra and extra.replaces(rule.code, rule.kind, rule.name))
        ]
        self._with_postal_types = [
            kind
            for kind in _POSTAL_TYPE_ROWS
            if not (extra and extra.replaces(codes.POSTAL_TYPE_REPEATED, kind, "postalType"))
        ]

    def selection(self, *, with_details: bool) -> Selection:
        """Return the properties that the rules read."""
        wanted = {(CONTACT.name, "postalType")}
        for rule in self._rules:
            if with_details or (rule.code, rule.kind) != (codes.INT_FORM_NOT_ASCII, CONTACT.name):
                wanted.update((rule.kind, name) for name in rule.reads)
            if with_details and rule.only_if_allocated:
                wanted.add((rule.kind, "status"))
        selection = {
            kind.name: [each for each in self._format.properties(kind) if (kind.name, each.name) in wanted]
            for kind in self._format.kinds
        }
        selection[REGISTRAR.name].append(_REGISTRAR_POSTAL_TYPE)
        return selection

    def needs_details(self, parsed: ParsedFragment, batches: Mapping[str, ObjectBatch]) -> bool:
        """Return whether the findings for a fragment could depend on the details."""
        for rule in self._rules:
            if (
                rule.only_if_allocated
                and rule.kind in batches
                and not all(batches[rule.kind].column(rule.name))
            ):
                return True
        if CONTACT.name not in batches:
            return False
        texts = [parsed.piece.data.decode(errors="replace")]
        for objects in parsed.recognised.values():
            if objects.batch.kind.name == CONTACT.name:
                texts += filterfalse(str.isascii, objects.sources)
                texts += [source for source in objects.sources if "#" in source]
        return any(any(_MAYBE_NOT_ASCII.findall(text)) for text in texts)

    def check(self, batches: Mapping[str, ObjectBatch], findings: Findings) -> None:
        """Add the findings for the objects of one fragment."""
        add_faults(findings, ((batch, self._faults(batch)) for batch in batches.values()))

    def _faults(self, batch: ObjectBatch) -> Iterator[Fault]:
        kind = batch.kind.name
        for rule in self._rules:
            if rule.kind == kind:
                yield from faults_of(rule, batch)
        if kind in self._with_postal_types and (rows := batch.tables.get(_POSTAL_TYPE_ROWS[kind])):
            for position in with_repeats(rows, "postalType"):
                yield position, codes.POSTAL_TYPE_REPEATED, REPEATED_POSTAL_TYPE
