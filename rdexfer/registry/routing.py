"""Decides an export's TLD and type, and whether it has a destination."""

import os
from pathlib import Path

from rdexfer.config import RegistryConfig
from rdexfer.model.envelope import Envelope
from rdexfer.model.names import bulk_type_in
from rdexfer.reader.compressed import export_stem


def tld_of(config: RegistryConfig, xml: Path, envelope: Envelope) -> str | None:
    """Return the header's TLD, or else the TLD in the file's or folder's name, or else the only TLD."""
    return tld_in_path(config, xml) if envelope.tld is None else envelope.tld


def tld_in_path(config: RegistryConfig, xml: Path) -> str | None:
    """Return the configured TLD that begins the file's name or is its folder's, or else the only TLD."""
    stem = export_stem(xml) or xml.stem
    hints = (stem.partition("_")[0].lower(), xml.parent.name.lower())
    only = config.tld_names[0] if len(config.tld_names) == 1 else None
    return next((hint for hint in hints if hint in config.tlds), only)


def type_of(config: RegistryConfig, xml: Path, envelope: Envelope) -> str:
    """Return the type for the file name. Only its name or folder tells a bulk data file from a FULL."""
    return bulk_type_in_path(config, xml, tld_of(config, xml, envelope)) or envelope.type.lower()


def bulk_type_in_path(config: RegistryConfig, path: Path, tld: str | None) -> str | None:
    """Return the type of bulk data file that a file's name or folder shows, if any."""
    if named := bulk_type_in(path.name, tld):
        return named
    for folder in config.registry.thin_dir, config.made_thin_dir:
        if folder is not None and str(path).startswith(os.path.join(folder, "")):
            return "thin"
    return None


def why_unroutable(config: RegistryConfig, xml: Path, tld: str | None, type: str) -> str | None:
    """Return why the export cannot be sent anywhere, or None if it can."""
    if not str(xml).isprintable():
        return "the path has control characters, or is not UTF-8; rename it"
    if tld is None:
        return "the deposit names no TLD; begin the file's name with it, as in example_2024-01-07.xml"
    if tld not in config.tlds:
        return f"the deposit is for the TLD {tld}, and the configuration has no [tlds.{tld}]"
    if type.startswith("thick"):
        return (
            "it is named as one registrar's thick file, which the daemon never sends; use `rdexfer seal`, "
            "and move it. If it is an escrow deposit, take the word thick out of its name"
        )
    if not config.destinations_of(tld, type):
        return f"[tlds.{tld}] has no {'thin_' if type == 'thin' else ''}destinations"
    return None
