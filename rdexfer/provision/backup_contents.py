"""Finds the files that a side's backup must have, from the values of its configuration."""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import date
from fnmatch import fnmatch
from pathlib import Path

from pydantic import BaseModel

from rdexfer.config import Config, RegistryConfig, loading
from rdexfer.durable import TEMPORARY_PREFIX
from rdexfer.errors import ConfigError
from rdexfer.model.namespaces import URIS, tag
from rdexfer.reader import schemas
from rdexfer.registry import journal

# Places that no setting names. A setting's name is its path in the file, such as "openpgp.home".
CONFIG_FOLDER = "folder"
JOURNAL = "journal"
HOME = "openpgp.home"

# GnuPG's sockets, locks and other files that belong to a running process.
_TRANSIENT = ("S.*", ".#lk*", "*.lock", "random_seed", "pubring.db-*", f"{TEMPORARY_PREFIX}*")
_PUBLIC_FILES = ("*.card", "*.asc", "*.pub")


@dataclass(frozen=True)
class Wanted:
    """A file to save. It belongs at `relative` from `place`, wherever the configuration puts that."""

    place: str
    relative: str
    source: Path


def state_place(config: Config) -> str:
    """Return the name of the setting that gives the state folder."""
    return f"{config.side}.state_dir"


def is_folder(setting: str) -> bool:
    """Tell by its name whether a setting is a folder. Every other path in a configuration is a file."""
    return setting.endswith(("_dir", ".folder", ".inbox", ".home"))


def named_paths(value: object, setting: str = "") -> Iterator[tuple[str, Path]]:
    """Yield each path at any depth of a configuration, with the name of its setting."""
    if isinstance(value, Path):
        yield setting, value
    elif isinstance(value, BaseModel):
        yield from named_paths({name: getattr(value, name) for name in type(value).model_fields}, setting)
    elif isinstance(value, dict | tuple | list):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        for key, item in items:
            yield from named_paths(item, f"{setting}.{key}".removeprefix("."))


def places(config: Config, text: str, path: Path) -> dict[str, Path]:
    """Return where each place is, if `text` is the file at `path`. A credential is at its configured path."""
    folder = Path(os.path.abspath(path.parent))
    credentials: dict[Path, Path] = {}
    context = {"folder": folder, "credentials": credentials}
    type(config).model_validate(loading.tables(text, path), context=context)
    found = {setting: credentials.get(file, file) for setting, file in named_paths(config)}
    found[CONFIG_FOLDER] = folder
    if isinstance(config, RegistryConfig):
        # Its name depends on the state folder's path, which may be another after a recovery.
        found[JOURNAL] = journal.file_of(config, "tld", date.min).parents[1]
    return found


def configured_files(
    config: Config, path: Path, at: dict[str, Path], warnings: list[str]
) -> Iterator[Wanted]:
    """Yield the configuration, the files that it names, the public files beside it, and the OpenPGP home."""
    yield Wanted(CONFIG_FOLDER, path.name, path)
    for setting, file in named_paths(config):
        if is_folder(setting):
            continue
        yield Wanted(setting, ".", file)
        if (public := file.with_name(f"{file.name}.pub")).is_file():
            yield Wanted(setting, f"../{public.name}", public)
        if setting.split(".")[-2] == "schemas":
            for linked in _linked_schemas(file.resolve(), set(), warnings):
                yield Wanted(setting, os.path.relpath(linked, file.resolve()), linked)
    for pattern in _PUBLIC_FILES:
        yield from (Wanted(CONFIG_FOLDER, file.name, file) for file in sorted(path.parent.glob(pattern)))
    folders = [folder for setting, folder in at.items() if is_folder(setting) or setting == JOURNAL]
    yield from tree(HOME, at[HOME], at[HOME], without=folders)
    if JOURNAL in at and at[JOURNAL].exists():
        yield from tree(JOURNAL, at[JOURNAL], at[JOURNAL])


def tree(place: str, root: Path, folder: Path, without: Collection[Path] = ()) -> Iterator[Wanted]:
    """Yield the non-transient files below `folder`, which is in `root`, the folder of `place`."""
    for path in sorted(folder.iterdir()):
        if path in without or path.is_socket() or any(fnmatch(path.name, each) for each in _TRANSIENT):
            continue
        if path.is_dir():
            yield from tree(place, root, path, without)
        else:
            yield Wanted(place, str(path.relative_to(root)), path)


def _linked_schemas(path: Path, seen: set[Path], warnings: list[str]) -> Iterator[Path]:
    """Yield the local files that a schema imports or includes, at any depth."""
    seen.add(path)
    try:
        root = schemas.parse_schema(path)
    except SyntaxError as error:
        raise ConfigError(f"cannot tell what the profile schema {path} imports: {error}") from None
    for link in root.iterchildren(*map(tag, ("xs:import", "xs:include", "xs:redefine"))):
        linked = schemas.linked_file(path, link)
        if linked is None or linked in seen:
            continue
        # An import may name a file that never existed, if the standard or another schema has the namespace.
        if link.tag != tag("xs:import") or linked.exists():
            yield linked
            yield from _linked_schemas(linked, seen, warnings)
        elif link.get("namespace") not in URIS.values():
            warnings.append(f"the profile schema {path} imports {linked}, which is missing")
