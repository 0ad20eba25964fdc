"""Compiles an element's model into one expression, with groups for the properties that are wanted.

Matching takes linear time, also when it fails. A schema's content models are deterministic, so a choice is
settled by the next tag, and every repeat and value is atomic. Groups are repeated as `(?>(?:X)*)` and not as
`(?:X)*+`, which matches wrongly before Python 3.11.5.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import permutations

from rdexfer.model.objects import XmlValue
from rdexfer.reader.patterns.content_model import ElementModel, ModelGroup, NotRegular, Particle
from rdexfer.reader.patterns.spelling import Scope, Spelling, WrittenTag
from rdexfer.reader.patterns.values import attribute_pattern, is_free_text, text_pattern
from rdexfer.reader.xml_records import PathNode

MAX_PATTERN_CHARACTERS = 300_000
MAX_ATTRIBUTES = 3  # in one tag. Every order of them is written out.
MAX_UNROLLED = 3  # the occurrences of an element that can each have groups of their own
SPACE = r"[ \t\r\n]"
_SPACES = SPACE + "*+"


@dataclass(frozen=True)
class TextGroup:
    """A group that is a property's value."""

    property: str
    may_have_references: bool
    may_have_padding: bool  # spaces at an end or side by side


@dataclass(frozen=True)
class TagGroup:
    """A group that has what a start tag holds after its name, if the element is there."""

    attributes: tuple[tuple[str, str, str | None], ...]  # each with its property and its default
    # The properties that say that the element is there, each with the attribute and value that it needs.
    presences: tuple[tuple[str, tuple[str, str] | None], ...]


@dataclass(frozen=True)
class RowsGroup:
    """A group that has a run of elements, each of which is a row of `table`. `plan` reads them."""

    table: str
    plan: "PatternPlan"


Group = TextGroup | TagGroup | RowsGroup | None  # None is the whole object


@dataclass(frozen=True)
class PatternPlan:
    """An expression, and what each of its groups holds."""

    pattern: re.Pattern[str]
    groups: tuple[Group, ...]
    may_wrap_start_tag: bool = False  # the object's own start tag may have a line break


@dataclass(frozen=True)
class _Expression:
    """A part of an expression, with its groups in order."""

    text: str
    groups: tuple[Group, ...] = ()

    def __add__(self, other: "_Expression | str") -> "_Expression":
        if isinstance(other, str):
            return _Expression(self.text + other, self.groups)
        if len(self.text) + len(other.text) > MAX_PATTERN_CHARACTERS:
            raise NotRegular
        return _Expression(self.text + other.text, self.groups + other.groups)

    def captured(self, group: Group) -> "_Expression":
        return _Expression(f"({self.text})", (group, *self.groups))

    def plan(self) -> PatternPlan:
        return PatternPlan(re.compile(self.text), self.groups)


_EMPTY = _Expression("")


def _one_of(choices: list[_Expression]) -> _Expression:
    if not choices:
        raise NotRegular
    if len(choices) == 1:
        return choices[0]
    joined = choices[0]
    for choice in choices[1:]:
        joined = joined + "|" + choice
    return _Expression("(?:") + joined + ")"


def compile_object(model: ElementModel, paths: PathNode, spelling: Spelling, scope: Scope) -> PatternPlan:
    """Return the plan for an object and the space after it, its first group. Raises `NotRegular`."""
    plan = _Compiler(spelling, checks_text=True).element(model, paths, scope).captured(None).plan()
    wraps = model.attributes or any("\n" in way.declarations for way in spelling.ways(model.tag, scope))
    return replace(plan, may_wrap_start_tag=bool(wraps))


class _Compiler:
    """Writes expressions. Without `checks_text` they are for text that has been matched once already."""

    def __init__(self, spelling: Spelling, checks_text: bool) -> None:
        self._spelling = spelling
        self._checks_text = checks_text

    def element(
        self,
        model: ElementModel,
        node: PathNode | None,
        scope: Scope,
        presences: tuple[tuple[str, tuple[str, str] | None], ...] = (),
    ) -> _Expression:
        """Return the expression for one element and the space after it. `node` says what to read from it."""
        node = node or PathNode()
        if node.whole:
            if node.whole.xml_value is not XmlValue.PRESENCE:
                raise NotRegular
            presences += ((node.whole.name, None),)
        if node.text and model.text is None:
            raise NotRegular
        ways = []
        for written in self._spelling.ways(model.tag, scope):
            rest_of_tag = _Expression(_rest_of_tag(model, written))
            if node.attributes or presences:
                rest_of_tag = rest_of_tag.captured(TagGroup(tuple(node.attributes), presences))
            try:
                body = self._body(model, node, written)
            except NotRegular:
                continue
            ways.append(_Expression("<" + re.escape(written.name)) + rest_of_tag + body)
        return _one_of(ways) + _SPACES

    def _body(self, model: ElementModel, node: PathNode, written: WrittenTag) -> _Expression:
        """Return the expression from the end of the start tag to the end of the element."""
        end_tag = f"</{re.escape(written.name)}>"
        if model.children is not None:
            children = self._particle(model.children, node, written.scope)
            return _Expression(">" + _SPACES) + children + end_tag
        if model.text is None:
            return _Expression(f"(?: ?/>|>{end_tag})")
        checked = text_pattern(model.text)
        text, no_text = _Expression(checked if self._checks_text else "[^<]*+"), _EMPTY
        if node.text:
            is_free = is_free_text(model.text)
            group = TextGroup(node.text, is_free, is_free and model.text.built_in != "token")
            text, no_text = text.captured(group), no_text.captured(group)
        with_text = _Expression(">") + text + end_tag
        if not re.match(checked + "<", "<"):
            return with_text
        return _one_of([no_text + "/>", with_text, no_text + " />"])

    def _particle(self, particle: Particle, parent: PathNode, scope: Scope) -> _Expression:
        try:
            if isinstance(particle.term, ElementModel):
                return self._occurrences(particle, particle.term, parent, scope)
            if particle.term is None:
                raise NotRegular
            group = _repeated(self._group(particle.term, parent, scope), particle)
            # A group may have several ways to be empty, which a failure later on must not try in turn.
            return group if group.groups else _Expression(f"(?>{group.text})")
        except NotRegular:
            if particle.min:
                raise
            return _EMPTY  # an object that has it is not recognised

    def _group(self, group: ModelGroup, parent: PathNode, scope: Scope) -> _Expression:
        if not group.is_choice:
            return sum((self._particle(member, parent, scope) for member in group.members), _EMPTY)
        choices = []
        for member in group.members:
            with suppress(NotRegular):
                choices.append(self._particle(replace(member, min=max(member.min, 1)), parent, scope))
        if any(member.min == 0 for member in group.members):
            choices.append(_EMPTY)  # last, or it would hide the others
        return _one_of(choices)

    def _occurrences(
        self, particle: Particle, model: ElementModel, parent: PathNode, scope: Scope
    ) -> _Expression:
        """Return the expression for all the occurrences of an element."""
        node = parent.children.get(model.tag)
        selected = {step: below for step, below in parent.selected.items() if step.tag == model.tag}
        if node is not None and node.table and not selected:
            plan = _Compiler(self._spelling, checks_text=False).element(model, node, scope).plan()
            run = _repeated(self.element(model, None, scope), particle).captured(RowsGroup(node.table, plan))
        elif not selected:
            run = _repeated(self.element(model, node, scope), particle)
        elif node is None and particle.max is not None and particle.max <= MAX_UNROLLED:
            presences = tuple(_presence(below, step.where) for step, below in selected.items() if step.where)
            by_position = {step.position: below for step, below in selected.items() if step.position}
            run = _EMPTY
            for position in range(particle.max, 0, -1):
                run = self.element(model, by_position.get(position), scope, presences) + run
                if position > particle.min:
                    run = _one_of([run, _EMPTY])
        else:
            raise NotRegular
        return _Expression(self._somewhere(particle, model, scope)) + run

    def _somewhere(self, particle: Particle, model: ElementModel, scope: Scope) -> str:
        """Return lookaheads for the attribute values that some occurrence of the element must have."""
        lookaheads = ""
        for attribute, value in particle.somewhere:
            any_one = self.element(model, None, scope).text
            wanted = f"[^>]*?{SPACE}{re.escape(attribute)}=[\"']{re.escape(value)}[\"']"
            lookaheads += f"(?=(?>(?:(?!{wanted}){any_one})*)(?={wanted}){any_one})"
        return lookaheads


def _presence(node: PathNode, where: tuple[str, str]) -> tuple[str, tuple[str, str]]:
    if node.whole is None or node != PathNode(whole=node.whole, is_plain=False):
        raise NotRegular
    if node.whole.xml_value is not XmlValue.PRESENCE:
        raise NotRegular
    return node.whole.name, where


def _repeated(once: _Expression, particle: Particle) -> _Expression:
    if particle.max == 1:
        return once if particle.min else _one_of([once, _EMPTY])
    if once.groups:
        raise NotRegular  # a group would keep only the last occurrence
    return _Expression(f"(?>(?:{once.text}){{{particle.min},{particle.max or ''}}})")


def _rest_of_tag(model: ElementModel, written: WrittenTag) -> str:
    """Return the expression for a start tag's attributes and declarations, in any order."""
    required = [re.escape(written.declarations)] if written.declarations else []
    optional: list[str] = []
    for attribute in model.attributes:
        try:
            value = attribute_pattern(attribute.type)
        except NotRegular:
            if attribute.is_required:
                raise
            continue
        pattern = f"""{SPACE}++{re.escape(attribute.name)}=(?:"{value}"|'{value}')"""
        (required if attribute.is_required else optional).append(pattern)
    if len(required) > MAX_ATTRIBUTES:
        raise NotRegular
    parts = required + [f"(?:{pattern}|)" for pattern in optional[: MAX_ATTRIBUTES - len(required)]]
    if len(parts) < 2:
        return "".join(parts)
    orders = "|".join("".join(order) for order in permutations(parts))
    return f"(?>(?:{orders})(?= ?/>|>))"
