"""Lists the export folders, and tells by their names which files look like deposits."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from itertools import islice
from pathlib import Path

from rdexfer.config import RegistryConfig

_DATE = re.compile(r"(?<![0-9])[0-9]{4}-?[0-9]{2}-?[0-9]{2}(?![0-9])")
_TYPE = re.compile(r"(?<![a-z])(?:full|diff|incr|thin|brda|thick|deposit|escrow)(?![a-z])", re.I)
_CHAIN_TYPE = re.compile(r"(?<![a-z])(?:full|diff|incr)(?![a-z])")
_PACKED = re.compile(
    r"(?P<stem>.+?)(?P<xml>\.xml)?"
    r"(?P<suffix>(?:\.(?:zip|zstd?|lz[4o]?|lzma|z|7z|br|rar|tar|tgz|gz|gzip|bz2|xz|gpg|pgp|ryde))+)",
    re.I | re.S,
)
_CSV = re.compile(r".*\.csv(?:\.(?:gz|bz2|xz|zip|zstd?))?", re.I | re.S)
_TEMPORARY_ENDINGS = ".part", ".partial", ".filepart", ".tmp", ".temp", ".new", ".bak", ".old", ".orig", "~"
_COMPANION_ENDINGS = ".sig", ".asc", ".md5", ".sha1", ".sha256", ".done", ".ok"
_TEMPORARY = re.compile(r"\..+\.xml(?:\..+)?|.+\.xml[.~].*", re.I | re.S)

MAX_HIDDEN_NAMES = 1000  # for each hidden folder, which may hold snapshots of all the rest


@dataclass
class ExportListing:
    """What is in the export folders. Paths are strings, since there may be very many."""

    files: list[str] = field(default_factory=list)
    hidden_files: list[str] = field(default_factory=list)  # in folders whose names start with a dot
    linked_folders: list[str] = field(default_factory=list)  # symbolic links to folders that are not listed
    errors: list[OSError] = field(default_factory=list)  # of the folders that could not be read


def list_folders(config: RegistryConfig) -> ExportListing:
    """List every folder that holds exports. Links to folders are not followed."""
    roots = [config.registry.export_dir]
    made = config.made_thin_dir if config.made_thin_dir.is_dir() else None
    for extra in config.registry.thin_dir, made:
        # A link is listed in its own right, since the walk from above does not follow it.
        if extra is not None and (extra.is_symlink() or not extra.is_relative_to(roots[0])):
            roots.append(extra)
    listing = ExportListing()
    for root in roots:
        for folder, subfolders, names in os.walk(root, onerror=listing.errors.append):
            for hidden in (Path(folder, name) for name in subfolders if name.startswith(".")):
                if not hidden.is_symlink() and not config.registry.state_dir.is_relative_to(hidden):
                    listing.hidden_files += _first_files_below(hidden)
            subfolders[:] = (name for name in subfolders if not name.startswith(".") and name != "lost+found")
            prefix = os.path.join(folder, "")
            listing.files += (prefix + name for name in sorted(names))
            for link in filter(os.path.islink, (prefix + name for name in subfolders)):
                if not any(Path(link).resolve().is_relative_to(other.resolve()) for other in roots):
                    listing.linked_folders.append(link)
    return listing


def _first_files_below(folder: Path) -> Iterator[str]:
    """Yield the paths of the files in a folder and its subfolders, up to `MAX_HIDDEN_NAMES` of both."""
    left = MAX_HIDDEN_NAMES
    for parent, _, names in os.walk(folder):
        yield from islice((os.path.join(parent, name) for name in sorted(names)), left)
        left -= len(names) + 1
        if left <= 0:
            return


def names_below(folder: str) -> Iterator[str]:
    """Yield the names of the files in a folder and its subfolders."""
    for _, _, names in os.walk(folder):
        yield from names


def date_in(name: str) -> date | None:
    """Return the first date in a file's name."""
    for text in _DATE.findall(name):
        with suppress(ValueError):
            return date.fromisoformat(text)
    return None


def is_named_like_deposit(name: str) -> bool:
    """Tell whether a file's name has a date and a word such as `full`."""
    return _TYPE.search(name) is not None and date_in(name) is not None


def chain_types_in(name: str) -> set[str]:
    """Return those of the words `full`, `diff` and `incr` that a file's name has."""
    return set(_CHAIN_TYPE.findall(name.lower()))


def packed_deposit(name: str) -> tuple[str, str] | None:
    """Return the stem and the suffix of a name such as `deposit.xml.zst` or `x_2024-01-07_full.zip`."""
    packed = _PACKED.fullmatch(name)
    if packed is None or name.startswith(".") or packed["stem"].lower().endswith(".csv"):
        return None
    return (packed["stem"], packed["suffix"]) if packed["xml"] or is_named_like_deposit(name) else None


def is_temporary(name: str) -> bool:
    """Tell whether a name is that of a deposit's XML, but hidden or with an ending such as `.part`."""
    return not name.lower().endswith(_COMPANION_ENDINGS) and _TEMPORARY.fullmatch(name) is not None


def has_temporary_name(name: str) -> bool:
    """Tell whether a name of any kind is hidden, or has an ending such as `.part`."""
    return name.startswith(".") or name.lower().endswith(_TEMPORARY_ENDINGS)


def is_companion(name: str) -> bool:
    """Tell whether a name is that of a CSV file, a signature or a checksum, which are never deposits."""
    return name.lower().endswith(_COMPANION_ENDINGS) or _CSV.fullmatch(name) is not None
