"""Reads a configuration file, and says what is wrong with it in the file's own words."""

import difflib
import tomllib
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from rdexfer.config.sides import AgentConfig, Config, RegistryConfig
from rdexfer.errors import ConfigError
from rdexfer.text import printable


def load(path: Path) -> Config:
    """Read and check the configuration of either side. Raises `ConfigError`."""
    return parse(read_text(path), path)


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
    return validated(tables(text, path), path)


def validated(document: dict[str, Any], path: Path) -> Config:
    """Check parsed TOML, and raise one `ConfigError` that lists every problem."""
    if ("registry" in document) == ("agent" in document):
        raise ConfigError(f"{path}: expected exactly one of the tables [registry] and [agent]")
    model: type[Config] = RegistryConfig if "registry" in document else AgentConfig
    try:
        return model.model_validate(document, context={"folder": path.absolute().parent, "credentials": {}})
    except ValidationError as error:
        problems = (printable(_explain(model, dict(problem))) for problem in error.errors())
        raise ConfigError("\n".join(f"{path}: {problem}" for problem in problems)) from None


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


def _explain(model: type[BaseModel], problem: dict[str, Any]) -> str:
    """Describe one of pydantic's errors in terms of the file's keys."""
    location = [str(part) for part in problem["loc"] if part != "[key]"]
    key = ".".join(location)
    if problem["type"] == "extra_forbidden":
        near = difflib.get_close_matches(location[-1], _keys_at(model, location[:-1]), n=1)
        advice = f"; did you mean {near[0]}?" if near else ""
        return f"unknown key {key}{advice}"
    if problem["type"] == "missing":
        return f"{key} is missing"
    message = str(problem["msg"]).removeprefix("Value error, ").replace("valid tuple", "list in [brackets]")
    return f"{key}: {message}" if key else message


def _keys_at(model: type[BaseModel], location: list[str]) -> list[str]:
    """Return the keys of the table at `location`. Every table is a field of the top level."""
    if not location:
        return list(model.model_fields)
    annotation = model.model_fields[location[0]].annotation
    candidates = (annotation, *get_args(annotation))
    models = (c for c in candidates if isinstance(c, type) and issubclass(c, BaseModel))
    return [field.alias or key for table in models for key, field in table.model_fields.items()]
