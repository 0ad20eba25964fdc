"""Reads a configuration file, and reports each problem with its key and line."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError

from rdexfer.config.lines import key_lines, line_of
from rdexfer.config.sides import AgentConfig, Config, RegistryConfig
from rdexfer.errors import ConfigError
from rdexfer.text import printable


def load(path: Path) -> Config:
    """Read and check the configuration of either side. Raises `ConfigError`."""
    return parse(read_text(path), path)


def load_without_tlds(path: Path) -> Config:
    """Load the configuration without its TLDs, whose destination may not be there before `trust`."""
    text = read_text(path)
    return validated({key: table for key, table in tables(text, path).items() if key != "tlds"}, path, text)


def read_text(path: Path) -> str:
    try:
        return path.read_bytes().decode("utf-8-sig")
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise ConfigError(f"{path}: not UTF-8 at byte {error.start}; save it as UTF-8") from error


def tables(text: str, path: Path) -> dict[str, Any]:
    """Parse TOML without checking its keys."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: not valid TOML: {error}") from error


def parse(text: str, path: Path) -> Config:
    """Return the configuration that `text` would be if it were the file at `path`."""
    return validated(tables(text, path), path, text)


def validated(document: dict[str, Any], path: Path, text: str = "") -> Config:
    """Check parsed TOML, and raise one `ConfigError` that lists every problem, with its line in `text`."""
    if ("registry" in document) == ("agent" in document):
        raise ConfigError(f"{path}: expected exactly one of the tables [registry] and [agent]")
    model: type[Config] = RegistryConfig if "registry" in document else AgentConfig
    try:
        return model.model_validate(document, context={"folder": path.absolute().parent, "credentials": {}})
    except ValidationError as error:
        lines, messages = key_lines(text), []
        for problem in error.errors():
            key, message = _explain(model, dict(problem), text)
            line = line_of(key, lines)
            place = f"{path}: line {line}" if line else str(path)
            messages.append(f"{place}: {printable(message)}")
        raise ConfigError("\n".join(messages)) from None


def load_registry(path: Path) -> RegistryConfig:
    config = load(path)
    if not isinstance(config, RegistryConfig):
        raise ConfigError(f"{path} configures an agent; this command needs a registry's file")
    return config


def load_agent(path: Path) -> AgentConfig:
    config = load(path)
    if not isinstance(config, AgentConfig):
        raise ConfigError(f"{path} configures a registry; this command needs an agent's file")
    return config


def _explain(model: type[Config], problem: dict[str, Any], text: str) -> tuple[str, str]:
    """Return the dotted key that one of pydantic's errors is about, and the error in the file's terms."""
    location = [str(part) for part in problem["loc"] if part != "[key]"]
    key = ".".join(location)
    if problem["type"] == "extra_forbidden":
        advice = _advice(model, location, _commented_heading_over(key, text))
        return key, f"unknown key {key}{advice}"
    if problem["type"] == "missing":
        return key, f"{key} is missing"
    message = str(problem["msg"]).removeprefix("Value error, ").replace("valid tuple", "list in [brackets]")
    if key:
        return key, f"{key}: {message}"
    return message.partition(" ")[0].removesuffix(":"), message  # a rule across tables starts with its key


def _commented_heading_over(key: str, text: str) -> tuple[str, int] | None:
    """Return the table and line of the nearest heading above `key`, if that heading is commented out."""
    above = text.split("\n")[: key_lines(text).get(key, 0)]
    for number, line in reversed(list(enumerate(above, 1))):
        if heading := re.match(r"\s*(#?)\s*\[(\w+)[^]]*]", line):
            return (heading[2], number) if heading[1] else None
    return None


def _advice(model: type[Config], location: list[str], commented: tuple[str, int] | None) -> str:
    """Say which table an unknown key belongs in, or else which key may have been meant."""
    name = location[-1]
    other, owner = (AgentConfig, "an agent") if model is RegistryConfig else (RegistryConfig, "a registry")
    if len(location) == 1 and name in other.model_fields:
        return f"; only {owner} has this table"
    known_here = _keys_of(model, location[0]) if len(location) > 1 else list(model.model_fields)
    near = difflib.get_close_matches(name, known_here, n=1)
    if headings := _tables_with(model, name):
        if commented and commented[0] in model.model_fields and name in _keys_of(model, commented[0]):
            return f"; it belongs in {headings}: uncomment the heading on line {commented[1]}"
        return f"; it belongs in {headings}" + (f", or did you mean {near[0]}?" if near else "")
    if headings := _tables_with(other, name):
        return f"; only {owner} has this setting, in {headings}"
    anywhere = [key for table in model.model_fields for key in _keys_of(model, table)]
    nearest = difflib.get_close_matches(name, anywhere, n=1, cutoff=0.85)
    if nearest and nearest[0] not in known_here and not difflib.get_close_matches(name, near, cutoff=0.85):
        return f"; did you mean {nearest[0]}, which belongs in {_tables_with(model, nearest[0])}?"
    return f"; did you mean {near[0]}?" if near else ""


def _tables_with(model: type[BaseModel], key: str) -> str:
    """Return the headings of the tables that have `key`, joined by "or"."""
    return " or ".join(
        f"[{table}.NAME]" if get_origin(field.annotation) is dict else f"[{table}]"
        for table, field in model.model_fields.items()
        if key in _keys_of(model, table)
    )


def _keys_of(model: type[BaseModel], table: str) -> list[str]:
    """Return the keys of a table. Every table is a field of the top level."""
    annotation = model.model_fields[table].annotation
    candidates = (annotation, *get_args(annotation))
    sections = (c for c in candidates if isinstance(c, type) and issubclass(c, BaseModel))
    return [field.alias or key for section in sections for key, field in section.model_fields.items()]
