"""Writes the pages of the manual that are made from the code. A test fails if they are out of date.

Usage: python -m tests.reference
"""

import json
import re
from collections import Counter
from datetime import date, time
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

import click
from pydantic import BaseModel

from rdexfer import cli
from rdexfer.cli import guidance
from rdexfer.config import AgentConfig, RegistryConfig, values
from rdexfer.model import explanations
from rdexfer.model.codes import all_codes
from tests.support import ROOT

SIDES = {"registry": RegistryConfig, "agent": AgentConfig}
SHARED_BY = 3  # an option that this many commands have is described once
_PLAIN_TYPES = {bool: "boolean", int: "integer", float: "number", str: "text"}
_PLAIN_TYPES |= {Path: "path", date: "date", time: "time"}
_CHECKED_TEXT = {values.fingerprint: "fingerprint", values.tld: "TLD", values.mail_address: "address"}


def _page(title, source, *blocks):
    notice = f"<!-- Made by `python -m tests.reference` from {source}. Do not edit. -->"
    return "\n\n".join([f"# {title}", notice, *filter(None, blocks)]) + "\n"


def _table(headings, rows):
    lines = ["| " + " | ".join(str(cell).replace("|", r"\|") for cell in row) + " |" for row in rows]
    return "\n".join([f"| {' | '.join(headings)} |", "|---" * len(headings) + "|", *lines])


def findings():
    """Return docs/findings.md."""
    blocks = [
        """\
A finding has a code, a severity, the object, the file, the line (XML) or row (CSV), and a message. An error
fails the deposit; a warning or an info does not. Twenty findings of each code are listed, and `total` in each
gives the true number. A TLD's `severities` can change a severity, except those marked `*`.

`rdexfer explain CODE` prints one entry, with the number that stands for the code in a notice to ICANN.
[Verification](verification.md) describes the checks. A case such as rde-07 is the one of
[ICANN's acceptance tests](rst.md#cases-and-codes) that the code fails under the profile `icann-rst`;
† marks a code that ends their run."""
    ]
    for topic in explanations.topics():
        rows = [_finding_row(all_codes()[name], text) for name, text in topic.explanations.items()]
        table = _table(("Code", "Severity", "Cause", "Remedy"), rows)
        blocks += [f"## {topic.title}", topic.introduction, table]
    return _page("Findings", "rdexfer/model/explanations.toml and codes.py", *blocks)


def _finding_row(code, text):
    severity = code.severity if code.adjustable else f"{code.severity}*"
    if case := (code.rst_alias or code).rst_case:
        severity += f", rde-{case:02}"
    if code.rst_critical:
        severity += "†"
    if code.rst_alias:
        severity += f" as `{code.rst_alias.name}`"
    cause = f"{text.cause}. Under `icann-rst`: {text.under_profile}" if text.under_profile else text.cause
    return f"`{code.name}`", severity, cause, text.remedy


def commands():
    """Return docs/reference.md."""
    leaves = {path: each for path, each in guidance.walk(cli.rdexfer) if not isinstance(each, click.Group)}
    uses = Counter(_option_row(option) for command in leaves.values() for option in _options(command))
    shared = {}  # where one flag has several meanings, only the most common is shared
    for (flag, meaning), count in uses.most_common():
        if count >= SHARED_BY:
            shared.setdefault(flag.strip("`").split()[0], (flag, meaning))
    blocks = [
        "`rdexfer COMMAND --help` also gives examples. See also [exit statuses](commands.md#exit-status).",
        "## Common options",
        "A command's entry names the common options that it takes, and then lists its own.",
        _table(("Option", "Meaning"), sorted(shared.values())),
    ]
    for title, names in guidance.GROUPS.items():
        blocks.append(f"## {title}")
        for name in names:
            for path, command in leaves.items():
                if path.split()[0] == name:
                    blocks += _command_entry(path, command, shared.values())
    return _page("Commands and options", "the help texts in rdexfer/cli", *blocks)


def _options(command):
    return [each for each in command.params if isinstance(each, click.Option) and not each.hidden]


def _option_row(option):
    context = click.Context(cli.rdexfer)
    flag = ", ".join([*option.opts, *option.secondary_opts])
    if not option.is_flag:
        flag += " " + option.make_metavar(context).removesuffix(" RANGE").strip()
    meaning = " ".join((option.help or "").split())
    if option.show_default:
        meaning += f" [default: {option.get_help_extra(context)['default']}]"
    return f"`{flag}`", meaning.strip()


def _command_entry(path, command, shared):
    """Return a command's heading, usage and description, and a list of its options that are not common."""
    context = click.Context(command)
    usage = [each.make_metavar(context) for each in command.params if isinstance(each, click.Argument)]
    own = []
    for option in _options(command):
        flag, meaning = row = _option_row(option)
        if option.required:
            usage.append(f"{option.opts[0]} {flag.strip('`').split()[-1]}")
        elif row in shared:
            usage.append(f"[{option.opts[0]}]")
        if row not in shared:
            own.append(f"- {flag}: {meaning}" if meaning else f"- {flag}")
    description = " ".join(command.help.replace("\b", "").split())
    return [f"### {path}", f"`{' '.join(['rdexfer', path, *usage])}`: {description}", "\n".join(own)]


def example_comments(side):
    """Return the comments of config/SIDE.toml by (table, key). The key None has the one above the table."""
    found, table, previous = {}, None, ""
    for line in (ROOT / "config" / f"{side}.toml").read_text().splitlines():
        if heading := re.match(r"#?\[(\w+)", line):
            table = "defaults" if heading[1] == "tlds" else heading[1]
            found.setdefault((table, None), previous.removeprefix("# "))
        elif setting := re.match(r"#?(\w+) = .*?(?: # (?:example\b[:;]? ?)?(.*))?$", line):
            found[table, setting[1]] = setting[2] or ""
        previous = line
    return found


def table_model(annotation):
    """Return the class of the table, or of each of the named tables, that a side's field holds."""
    candidates = annotation, *get_args(annotation)
    return next(each for each in candidates if isinstance(each, type) and issubclass(each, BaseModel))


def settings():
    """Return docs/settings.md."""
    comments = {side: example_comments(side) for side in SIDES}
    blocks = [
        """\
Every key of either side's configuration file. [Configuration](configuration.md) has the rules and short
examples. Relative paths start at the file. A password or passphrase is the first line of the file named."""
    ]
    tables = [table for each in comments.values() for table, key in each if key is None]
    for table in sorted(dict.fromkeys(tables), key=lambda name: name not in SIDES):
        sides = {side: each for side, each in comments.items() if (table, None) in each}
        annotation = SIDES[next(iter(sides))].model_fields[table].annotation
        heading = f"## [{table}.NAME]" if get_origin(annotation) is dict else f"## [{table}]"
        if len(sides) == 1 and table not in SIDES:
            heading += f", at the {next(iter(sides))}"
        rows = []
        for name, field in table_model(annotation).model_fields.items():
            key = field.alias or name
            meaning = _comment(sides, table, key)
            if not meaning:
                raise ValueError(f"{table}.{key} needs a comment in config/*.toml that says what it means")
            rows.append((f"`{key}`", _type_name(field.rebuild_annotation()), _default(field), meaning))
        blocks += [heading, _comment(sides, table, None), _table(("Key", "Type", "Default", "Meaning"), rows)]
    return _page("Settings", "rdexfer/config and the comments in config/*.toml", *blocks)


def _comment(sides, table, key):
    """Return the comment that the sides share, or else each side's own."""
    texts = {side: comments.get((table, key), "") for side, comments in sides.items()}
    if len(set(texts.values())) == 1:
        return next(iter(texts.values()))
    given = {side.title(): text for side, text in texts.items() if text}
    if len(given) == 1:
        return "{} only: {}".format(*given.popitem())
    return "<br>".join(f"{side}: {text}" for side, text in given.items())


def _type_name(annotation):
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        checks = (_CHECKED_TEXT.get(getattr(each, "func", None)) for each in arguments[1:])
        return next(filter(None, checks), None) or _type_name(arguments[0])
    if origin in (Union, UnionType):
        return " or ".join(_type_name(each) for each in arguments if each is not NoneType)
    if origin is Literal:
        return "weekday" if arguments == values.WEEKDAYS else ", ".join(f"`{each}`" for each in arguments)
    if origin is tuple:
        return f"list of {_type_name(arguments[0])}"
    return "table" if origin is dict else _PLAIN_TYPES[annotation]


def _default(field):
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    if default in (None, (), {}):
        return ""
    return f"`{default if isinstance(default, time) else json.dumps(default)}`"


PAGES = {"findings.md": findings, "reference.md": commands, "settings.md": settings}

if __name__ == "__main__":
    for name, write in PAGES.items():
        (ROOT / "docs" / name).write_text(write())
