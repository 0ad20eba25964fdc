"""Describes the public interface as lines of text, one fact in each. Run it at a release to record them.

Usage: python -m tests.released.interface tests/released/vN/interface.json

A later version may add facts, but must keep every one that was recorded. Demands on the user go the
other way: an option, key or parameter that was not required may not become so. No fact names an
internal module or class.
"""

import dataclasses
import enum
import inspect
import json
import re
import sys
import tempfile
from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints
from unittest import mock

import click
import httpx
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

from rdexfer import api, cli
from rdexfer.config import AgentConfig, RegistryConfig
from rdexfer.model.codes import all_codes
from tests.support import free_port
from tests.support.openpgp import Keys
from tests.support.world import World, flip_byte, rdexfer, spoil

ROUTES = ("/", "/day?tld=example&date=2024-01-07", "/style.css", "/metrics", "/healthz", "/readyz")
_JSON_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string", list: "array", dict: "object"}
_KEY_THAT_IS_DATA = re.compile(r"\d{4}-\d\d-\d\d|urn:.*|RDE_.*")


@dataclasses.dataclass
class Description:
    """One part of the interface."""

    offers: set = dataclasses.field(default_factory=set)
    # What the user must give to each command, table or callable.
    requires: dict = dataclasses.field(default_factory=dict)

    def to_json(self):
        return {"offers": sorted(self.offers), "requires": self.requires}


def breaks(released, today):
    """Return each way in which the description `today` breaks `released`, which is its recorded form."""
    found = [f"gone or changed: {fact}" for fact in released["offers"] if fact not in today.offers]
    for owner, required in released["requires"].items():
        new = set(today.requires.get(owner, ())) - set(required)
        found += [f"newly required: {owner} {name}" for name in sorted(new)]
    return found


def _text(value):
    return json.dumps(value, default=lambda v: dict(v) if isinstance(v, Mapping) else str(v))


def _commands(command=cli.rdexfer, name="rdexfer"):
    yield name, command
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from _commands(subcommand, f"{name} {word}")


def commands():
    """Describe every command, argument and option."""
    found = Description()
    for name, command in _commands():
        found.offers.add(name)
        required = found.requires[name] = []
        arguments = [p for p in command.params if isinstance(p, click.Argument)]
        for parameter in command.params:
            info = parameter.to_info_dict()
            if parameter in arguments:
                label = f"argument {arguments.index(parameter) + 1}"
            else:
                label = max(parameter.opts, key=len)
                spellings = {*parameter.opts, *parameter.secondary_opts} - {label}
                found.offers |= {f"{name} {label}: also {spelling}" for spelling in spellings}
            facts = [
                "a flag" if info.get("is_flag") else "takes a value",
                f"default {_text(info['default'])}",
            ]
            facts.append("many" if parameter.multiple or parameter.nargs == -1 else "once")
            facts += [f"choice {choice}" for choice in info["type"].get("choices", ())]
            if info["type"].get("case_sensitive") is False:
                facts.append("in any case")
            found.offers |= {f"{name} {label}: {fact}" for fact in facts}
            if parameter.required:
                required.append(label)
    found.offers |= {f"rdexfer: help is {name}" for name in cli.rdexfer.context_settings["help_option_names"]}
    return found


def _types_in(annotation):
    yield annotation
    for argument in get_args(annotation):
        yield from _types_in(argument)


def _is_subclass(value, base):
    return inspect.isclass(value) and issubclass(value, base)


def _choices(annotation):
    for part in _types_in(annotation):
        if get_origin(part) is Literal:
            yield from get_args(part)
        elif _is_subclass(part, enum.Enum):
            yield from (member.value for member in part)


def _describe_table(model, table, found):
    required = found.requires[table] = []
    for name, field in model.model_fields.items():
        name = field.alias or name
        key = f"{table}.{name}"
        found.offers.add(key)
        if field.is_required():
            required.append(name)
        if inner := next((t for t in _types_in(field.annotation) if _is_subclass(t, BaseModel)), None):
            _describe_table(inner, f"{key}.NAME" if get_origin(field.annotation) is dict else key, found)
            continue
        found.offers |= {f"{key}: choice {choice}" for choice in _choices(field.annotation)}
        if not field.is_required():
            found.offers.add(f"{key}: default {_text(field.get_default(call_default_factory=True))}")


def configuration():
    """Describe every key of both sides' configuration files."""
    found = Description()
    _describe_table(RegistryConfig, "(registry)", found)
    _describe_table(AgentConfig, "(agent)", found)
    return found


def finding_codes():
    """Describe every finding code: its default severity, and whether a configuration may change that."""
    found = Description()
    for name, code in all_codes().items():
        found.offers.add(f"{name}: {code.severity.value}")
        if code.adjustable:
            found.offers.add(f"{name}: adjustable")
    return found


def _default_text(value):
    if callable(value):
        return "a function"
    if dataclasses.is_dataclass(value):
        return "the defaults" if value == type(value)() else repr(value)
    return _text(value)


def _describe_call(name, function, found):
    required = found.requires[name] = []
    factories = {}
    if dataclasses.is_dataclass(function):
        factories = {f.name: f.default_factory for f in dataclasses.fields(function)}
    for position, parameter in enumerate(inspect.signature(function).parameters.values(), 1):
        label = f"{name}({parameter.name})"
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            found.offers.add(f"{label}: by name")
        if parameter.kind is not parameter.KEYWORD_ONLY:
            found.offers.add(f"{label}: position {position}")
        if parameter.default is parameter.empty:
            required.append(parameter.name)
        else:
            factory = factories.get(parameter.name)
            default = factory() if callable(factory) else parameter.default
            found.offers.add(f"{label}: default {_default_text(default)}")


def _describe_fields(name, cls, found):
    """Also describe the records inside a field, whose classes may have no public name."""
    annotations = get_type_hints(cls)
    for field in dataclasses.fields(cls):
        found.offers.add(f"{name}.{field.name}: a field")
        for inner in _types_in(annotations[field.name]):
            if inspect.isclass(inner) and dataclasses.is_dataclass(inner):
                _describe_fields(f"{name}.{field.name}", inner, found)


def _describe_class(name, cls, found):
    for base in cls.__mro__[1:-1]:
        if base.__module__ == "builtins":
            found.offers.add(f"{name}: is a {base.__name__}")
    bases = (other for other in api.__all__ if getattr(api, other) in cls.__mro__[1:])
    found.offers |= {f"{name}: is a {base}" for base in bases}
    if issubclass(cls, enum.Enum):
        found.offers |= {f"{name}.{member.name}: {_text(member.value)}" for member in cls}
        return
    if issubclass(cls, Exception):
        found.offers.add(f"{name}.exit_status: {cls.exit_status}")
        return
    _describe_call(name, cls, found)
    if dataclasses.is_dataclass(cls):
        _describe_fields(name, cls, found)
        found.offers.add(f"{name}: {'frozen' if cls.__dataclass_params__.frozen else 'mutable'}")
    for member, value in inspect.getmembers(cls):
        if isinstance(value, property) and not member.startswith("_"):
            found.offers.add(f"{name}.{member}: a property")
        elif inspect.isroutine(value) and not member.startswith("_"):
            found.offers.add(f"{name}.{member}: a method")
            _describe_call(f"{name}.{member}", value, found)


def python_api():
    """Describe the names, signatures, fields and exceptions of `rdexfer.api`."""
    found = Description()
    for name in api.__all__:
        found.offers.add(name)
        value = getattr(api, name)
        (_describe_class if inspect.isclass(value) else _describe_call)(name, value, found)
    return found


def _walk(value, path, types):
    types[path].add(_JSON_TYPES.get(type(value)))
    if isinstance(value, list):
        for item in value:
            _walk(item, f"{path}[]", types)
    elif isinstance(value, dict):
        for key, item in value.items():
            _walk(item, f"{path}.{'*' if _KEY_THAT_IS_DATA.fullmatch(key) else key}", types)


def _json_documents(world):
    """Yield each command's name and output, in a history that leaves no list empty."""
    registry, agent = world.registry, world.agent
    agent.configure(stores={"second": {"folder": "second"}})
    full, diff, second_full, bad = world.days("FULL", "DIFF", "FULL", "DIFF")
    spoil(bad)
    registry.run(1)
    registry.command("registry", "send-anyway", "example", "2024-01-10", "--reason", "agreed")
    registry.run()
    yield "status (registry)", registry.status()  # while a receipt is awaited
    agent.run(1)
    registry.run(1)
    registry.command("registry", "resend", "example", "2024-01-09")
    world.destination(folder=full / "not-a-folder")
    (world.inbox / "stray.txt").write_text("x")
    (world.inbox / "example_2024-01-11_diff_S1_R0.ryde").write_text("x")
    period = "--from", "2024-01-09", "--to", "2024-01-10"
    agent.command("archive", "hold", "example", "--reason", "order 17", *period)

    yield "verify", rdexfer("verify", "--json", full, diff).json
    yield "verify", rdexfer("verify", "--json", second_full, bad, expect=1).json
    spoil(bad_full := world.staged("FULL")[0])
    for chain in [bad_full], [second_full, bad]:
        done = rdexfer("verify", "--json", "--profile", "icann-rst", *chain, expect=1)
        yield "verify --profile", done.json
    for side in registry, agent:
        side.run(None)
        yield f"status ({side.name})", side.status()
        yield f"check ({side.name})", side.command("check", "--json", expect=None).json
    yield "archive list", agent.command("archive", "list", "--json").json
    with mock.patch("rdexfer.clock.now", return_value=datetime.now(UTC) + timedelta(days=800)):
        yield "archive prune", agent.command("archive", "prune", "--json", "--dry-run", "--trust-clock").json
    for store, days in (world.archive, ("07", "08")), (agent.folder / "second", ("08",)):
        for day in days:
            flip_byte(next(store.rglob(f"example_2024-01-{day}_*.ryde")))
    yield "archive scrub", agent.command("archive", "scrub", "--json", expect=1).json


def json_output(world):
    """Describe the keys and value types that each command writes with --json. Any value may be null."""
    types, run = defaultdict(set), set()
    for name, document in _json_documents(world):
        run.add("rdexfer " + re.split(r" [-(]", name)[0])
        _walk(document, f"{name} $", types)
    with_json = {name for name, command in _commands() if any("--json" in p.opts for p in command.params)}
    found = Description({f"{name} --json" for name in with_json & run})
    for path, seen in types.items():
        found.offers.add(path)
        if seen := sorted(seen - {None}):
            found.offers.add(f"{path}: {' or '.join(seen)}")
    return found


def http(world):
    """Describe the routes and the metrics of both running daemons."""
    found = Description()
    for side in world.registry, world.agent:
        side.configure(metrics={"port": (port := free_port())})
        side.start()
        with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as client:
            for method in "GET", "HEAD":
                for route in ROUTES:
                    answer = client.request(method, route)
                    media_type = answer.headers["Content-Type"].partition(";")[0]
                    found.offers.add(f"({side.name}) {method} {route}: {answer.status_code} {media_type}")
            for family in text_string_to_metric_families(client.get("/metrics").text):
                for sample in family.samples:
                    labels = ", ".join(sorted(sample.labels))
                    found.offers.add(f"({side.name}) {sample.name}{{{labels}}}: {family.type}")
    return found


STATIC_PARTS = commands, configuration, finding_codes, python_api
RUNNING_PARTS = json_output, http  # each needs a World of its own


def main(out):
    parts = {describe.__name__: describe().to_json() for describe in STATIC_PARTS}
    with tempfile.TemporaryDirectory() as work, closing(Keys(Path(work))) as keys:
        for describe in RUNNING_PARTS:
            with World(Path(work, describe.__name__), keys) as world:
                parts[describe.__name__] = describe(world).to_json()
    out.write_text(json.dumps(parts, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
