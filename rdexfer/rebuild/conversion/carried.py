"""What both directions of a conversion share: reading the source's XML, the menu and the header."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from lxml import etree

from rdexfer.model import codes
from rdexfer.model.counts import standard_uri
from rdexfer.model.envelope import Count
from rdexfer.model.objects import CONTACT, CSV, OBJECT_TYPES, POLICY
from rdexfer.model.policy import read_policy
from rdexfer.reader.manifest import Manifest
from rdexfer.reader.schemas import load_schemas
from rdexfer.reader.xml_split import XmlFragment, read_fragments
from rdexfer.rebuild.conversion.losses import Losses
from rdexfer.rebuild.header import set_counts
from rdexfer.rebuild.state import Model, RegistryState
from rdexfer.rebuild.xml_writer import XmlWriter
from rdexfer.text import printable
from rdexfer.verify.policies import Unsupported, compile_policy

Element = etree._Element
CONVERTIBLE = tuple(kind for kind in OBJECT_TYPES if kind.csv_uri)
_KINDS_BY_URI = {uri: kind for kind in CONVERTIBLE for uri in (kind.xml_uri, kind.csv_uri)}


@dataclass
class Conversion:
    """One conversion under way: its source, its result, and its losses and warnings so far."""

    state: RegistryState
    model: Model  # of the result
    xml: Path  # the result
    losses: Losses = field(default_factory=Losses)
    made_up: Losses = field(default_factory=Losses)  # required values that the source does not have
    warnings: list[str] = field(default_factory=list)
    header: Element | None = None
    extensions: list[Element] = field(default_factory=list)  # of the root element
    left_out: set[str] = field(default_factory=set)  # the namespaces of a profile's objects
    totals: Counter[str] = field(default_factory=Counter)  # by namespace, where they were counted anew

    def menu(self) -> list[str]:
        """Return the source's menu for the new model."""
        uris = (self._uri(uri) for uri in self.state.manifest.menu if uri not in self.left_out)
        return list(dict.fromkeys((*uris, *self.totals)))

    def drops_policy(self, member: Element) -> bool:
        """Return whether `member` is a policy that binds nothing, and warn if so.

        The verifier does not enforce a thin registry's policy about contacts whose prefix is not declared.
        The result may declare that prefix, and would then fail.
        """
        if member.tag != POLICY:
            return False
        policy, claims = read_policy(member), self.state.manifest.envelope.counts
        is_thin = not any(claim.value and _KINDS_BY_URI.get(claim.uri) is CONTACT for claim in claims)
        with suppress(Unsupported):
            rule = compile_policy(policy, load_schemas(self.state.options.schemas), thin=is_thin)
            if rule.code is codes.POLICY_ASKS_FOR_CONTACTS:
                reason = "its prefix is not declared and the registry has no contacts"
                self.warnings.append(
                    printable(f"the policy that requires {policy.element} is left out, since {reason}")
                )
                return True
        return False

    def finish(self, writer: XmlWriter) -> None:
        """Write the header, with its counts for the new model, and end the file."""
        if self.header is not None:
            set_counts(self.header, self._counts(self.state.manifest))
            writer.write(self.header)
        writer.close(self.extensions)

    def _counts(self, source: Manifest) -> list[Count]:
        values: dict[Count, int] = {}
        for claim in dict.fromkeys(source.envelope.counts):
            if claim.uri not in self.left_out:
                subject = replace(claim, uri=self._uri(claim.uri), value=0)
                values[subject] = values.get(subject, 0) + claim.value
        counted = {subject.uri for subject in values}
        for uri, total in self.totals.items():
            if Count(uri, 0) in values or uri not in counted:
                values[Count(uri, 0)] = total
        return [replace(subject, value=value) for subject, value in values.items()]

    def _uri(self, uri: str) -> str:
        return standard_uri(_KINDS_BY_URI[uri], self.model) if uri in _KINDS_BY_URI else uri


def sections(state: RegistryState) -> Iterator[Element]:
    """Yield the children of the source's root, such as `<contents>`, a fragment at a time."""
    with closing(read_fragments(state.full.xml, _parsed)) as roots:
        for root in roots:
            state.progress(0)
            yield from root


def _parsed(piece: XmlFragment) -> Element:
    return piece.parse(keep_blanks=True)


def has_definitions(member: Element) -> bool:
    """Return whether a member of `<contents>` is one such as `<csvDomain:contents>`."""
    return member.find(CSV) is not None
