"""Lists the export folders, and tells by their names which files look like deposits."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from rdexfer.config import RegistryConfig

_DATE = re.compile(r"(?<![0-9])[0-9]{4}-?[0-9]{2}-?[0-9]{2}(?![0-9])")
_TYPE = re.compile(r"(?<![a-z])(?:full|diff|incr|thin|brda|thick|deposit|escrow)(?![a-z])", re.I)
_PACKED = re.compile(
    r"(?P<stem>.+?)(?P<xml>\.xml)?"
    r"(?P<suffix>(?:\.(?:zip|zstd?|lz[4o]?|lzma|z|7z|br|rar|tar|tgz|gz|gzip|bz2|xz|gpg|pgp|ryde))+)",
    re.I | re.S,
)
_TEMPORARY = re.compile(r"\..+\.xml(?:\..+)?|.+\.xml[.~].*", re.I | re.S)


@dataclass
class ExportListing:
    """What is in the export folders. Paths are strings, since there may be very many."""

    files: list[str] = field(default_factory=list)
    linked_folders: list[str] = field(default_factory=list)  # symbolic links to folders that are not listed
    errors: list[OSError] = field(default_factory=list)  # of the folders that could not be read


def list_folders(config: RegistryConfig) -> ExportListing:
    """List every folder that holds exports. Hidden folders and links to folders are not entered."""
    roots = [config.registry.export_dir]
    made = config.made_thin_dir if config.made_thin_dir.is_dir() else None
    for extra in config.registry.thin_dir, made:
        # A link is listed in its own right, since the walk from above does not follow it.
        if extra is not None and (extra.is_symlink() or not extra.is_relative_to(roots[0])):
            roots.append(extra)
    listing = ExportListing()
    for root in roots:
        for folder, subfolders, names in os.walk(root, onerror=listing.errors.append):
            subfolders[:] = (name for name in subfolders if not name.startswith(".") and name != "lost+found")
            prefix = os.path.join(folder, "")
            listing.files += (prefix + name for name in sorted(names))
            for link in filter(os.path.islink, (prefix + name for name in subfolders)):
                if not any(Path(link).resolve().is_relative_to(other.resolve()) for other in roots):
                    listing.linked_folders.append(link)
    return listing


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


def packed_deposit(name: str) -> tuple[str, str] | None:
    """Return the stem and the suffix of a name such as `deposit.xml.zst` or `x_2024-01-07_full.zip`."""
    packed = _PACKED.fullmatch(name)
    if packed is None or name.startswith(".") or packed["stem"].lower().endswith(".csv"):
        return None
    return (packed["stem"], packed["suffix"]) if packed["xml"] or is_named_like_deposit(name) else None


def is_temporary(name: str) -> bool:
    """Tell whether a name is that of a deposit's XML, but hidden or with an ending such as `.part`."""
    is_companion = name.lower().endswith((".sig", ".asc", ".md5", ".sha1", ".sha256", ".done", ".ok"))
    return not is_companion and _TEMPORARY.fullmatch(name) is not None
